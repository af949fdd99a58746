//! Time, read from two clocks at once.
//!
//! The monotonic clock stands still while a machine is suspended, and the wall clock can be set back.
//! A deadline has passed as soon as either says so.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static WALL_OFFSET_MS: AtomicI64 = AtomicI64::new(0);

/// A point in time on both clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    mono_us: i64,
    wall_ms: i64,
}

impl Moment {
    pub fn now() -> Self {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { mono_us: micros(START.elapsed()), wall_ms: millis(wall) + wall_offset_ms() }
    }

    #[cfg(test)]
    pub fn at(mono_ms: i64, wall_ms: i64) -> Self {
        Self { mono_us: mono_ms * 1000, wall_ms }
    }

    pub fn plus_ms(self, ms: i64) -> Self {
        Self {
            mono_us: self.mono_us.saturating_add(ms.saturating_mul(1000)),
            wall_ms: self.wall_ms.saturating_add(ms),
        }
    }

    pub fn plus(self, duration: Duration) -> Self {
        self.plus_ms(millis(duration))
    }

    pub fn has_passed(self, now: Self) -> bool {
        now.mono_us >= self.mono_us || now.wall_ms >= self.wall_ms
    }

    /// Milliseconds from `now` to this moment, by the clock that gets there first. Negative once passed.
    pub fn ms_after(self, now: Self) -> i64 {
        (self.mono_us.saturating_sub(now.mono_us) / 1000).min(self.wall_ms.saturating_sub(now.wall_ms))
    }

    /// The time left until this moment, or zero.
    pub fn remaining(self) -> Duration {
        Duration::from_millis(self.ms_after(Self::now()).try_into().unwrap_or(0))
    }

    /// Monotonic time since `earlier`, for measuring.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros((self.mono_us - earlier.mono_us).try_into().unwrap_or(0))
    }

    pub fn unix_ms(self) -> i64 {
        self.wall_ms
    }
}

/// Milliseconds that never go back. They jump ahead with the wall clock, as after a suspension.
pub struct Timeline {
    read_at: Moment,
    skipped_ms: i64,
}

impl Timeline {
    pub fn new() -> Self {
        Self { read_at: Moment::now(), skipped_ms: 0 }
    }

    pub fn now(&mut self) -> i64 {
        let now = Moment::now();
        let ahead_ms = now.wall_ms - self.read_at.wall_ms - millis(now.since(self.read_at));
        self.skipped_ms += if ahead_ms >= 500 { ahead_ms } else { 0 };
        self.read_at = now;
        self.last()
    }

    /// What [`Timeline::now`] last returned.
    pub fn last(&self) -> i64 {
        self.read_at.mono_us / 1000 + self.skipped_ms
    }
}

pub fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

/// A Unix time in milliseconds as `2026-01-31T12:00:00Z`.
pub fn rfc3339(unix_ms: i64) -> String {
    const END_OF_YEAR_9999: u64 = 253_402_300_799_000;
    let ms = u64::try_from(unix_ms).unwrap_or(0).min(END_OF_YEAR_9999);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms)).to_string()
}

/// How far a test has moved the wall clock. Always zero in a release build.
pub fn wall_offset_ms() -> i64 {
    if cfg!(debug_assertions) { WALL_OFFSET_MS.load(Ordering::Relaxed) } else { 0 }
}

/// In a debug build, moves the wall clock by the seconds written in `$INDEED_BROKER_TEST_CLOCK_FILE`.
pub fn follow_test_clock() {
    let Some(path) = std::env::var_os("INDEED_BROKER_TEST_CLOCK_FILE").filter(|_| cfg!(debug_assertions))
    else {
        return;
    };
    let apply = move || {
        let seconds = std::fs::read_to_string(&path).ok().and_then(|text| text.trim().parse::<i32>().ok());
        if let Some(seconds) = seconds {
            let ms = i64::from(seconds) * 1000;
            if WALL_OFFSET_MS.swap(ms, Ordering::Relaxed) != ms {
                tracing::warn!(seconds, "the test clock moved");
            }
        }
    };
    apply();
    std::thread::spawn(move || {
        loop {
            std::thread::sleep(Duration::from_millis(20));
            apply();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn either_clock_ends_a_deadline() {
        let start = Moment { mono_us: 0, wall_ms: 1_000_000 };
        let deadline = start.plus_ms(500);
        assert!(!deadline.has_passed(start.plus_ms(499)));
        assert!(deadline.has_passed(Moment { wall_ms: 1_000_500, ..start }), "suspended");
        assert!(deadline.has_passed(Moment { mono_us: 500_000, wall_ms: 0 }), "wall clock set back");
    }
}
