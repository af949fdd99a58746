//! Logs, metrics and traces. None of them may block a call or hold a secret.

pub mod access;
pub mod logs;
pub mod metrics;
mod sink;
pub mod traces;
