//! The consent flow.
