//! The sandbox's clock: the machine's, plus an offset that tests can move.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{SystemTime, UNIX_EPOCH};

/// Keeps the clock between 1970 and any year that a date header can name.
const MAX_OFFSET_MS: i64 = 50 * 365 * 86_400_000;

#[derive(Default)]
pub(super) struct Clock {
    offset_ms: AtomicI64,
}

impl Clock {
    /// Milliseconds since 1970, as the sandbox sees them.
    pub(super) fn now_ms(&self) -> i64 {
        machine_ms() + self.offset_ms()
    }

    pub(super) fn offset_ms(&self) -> i64 {
        self.offset_ms.load(Ordering::Relaxed)
    }

    pub(super) fn advance(&self, seconds: i64) -> Result<(), String> {
        let moved = |offset: i64| {
            let offset = offset.checked_add(seconds.checked_mul(1000)?)?;
            (-MAX_OFFSET_MS..=MAX_OFFSET_MS).contains(&offset).then_some(offset)
        };
        match self.offset_ms.fetch_update(Ordering::Relaxed, Ordering::Relaxed, moved) {
            Ok(_) => Ok(()),
            Err(_) => Err("the clock moves at most 50 years from the machine's".into()),
        }
    }
}

/// Milliseconds since 1970 on the machine. The record uses these, so a test can compare them with its own.
pub(super) fn machine_ms() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as i64)
}
