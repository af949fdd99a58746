//! The flow in real Chromium.
