//! Stored times, which can lie far ahead after the clock has gone back.

use std::time::Duration;

use crate::base::millis;

/// A transaction's `now` is that of its start, so another's later write can be this far ahead of it.
pub const CLOCK_SLACK_MS: i64 = 10_000;

/// The time left until `at`, which was at most `max` ahead when it was stored. If it is further off now, it has passed.
pub fn time_until(at: i64, max: Duration, now: i64) -> Duration {
    let left = at.saturating_sub(now);
    Duration::from_millis(if (0..=millis(max) + CLOCK_SLACK_MS).contains(&left) {
        left.unsigned_abs()
    } else {
        0
    })
}
