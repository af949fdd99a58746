//! Stores in released formats.
