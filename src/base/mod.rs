//! The small types that every other module speaks in.

mod clock;
pub mod coding;
pub mod files;
mod secret;
pub mod text;
pub mod tls;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use clock::{Moment, Timeline, follow_test_clock, millis, rfc3339, wall_offset_ms};
pub use secret::{Secret, fingerprint, random_bytes, random_text};

/// What the broker calls itself to Indeed. Its CDN refuses some libraries' default names.
pub const USER_AGENT: &str = concat!("indeed-broker/", env!("CARGO_PKG_VERSION"));

/// The hosts that Indeed's clients have as constants: for APIs and tokens, and for sign-in.
pub const INDEED_HOSTS: [&str; 2] = ["apis.indeed.com", "secure.indeed.com"];

/// Locks `mutex`. No critical section in this crate leaves its data half changed, so poison is ignored.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
