//! Days and timestamps as Indeed's APIs write them. The sandbox's days are in UTC.

use std::fmt;
use std::time::{Duration, UNIX_EPOCH};

const DAY_MS: i64 = 86_400_000;

/// Days since 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Day(pub(super) i64);

impl Day {
    pub(super) fn of(ms: i64) -> Self {
        Self(ms.div_euclid(DAY_MS))
    }

    /// Reads `YYYY-MM-DD`.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let time =
            humantime::parse_rfc3339(&format!("{text}T00:00:00Z")).ok().filter(|_| text.len() == 10)?;
        Some(Self::of(time.duration_since(UNIX_EPOCH).ok()?.as_millis() as i64))
    }

    pub(super) fn plus(self, days: i64) -> Self {
        Self(self.0 + days)
    }

    /// The month as `MMyyyy`.
    pub(super) fn month(self) -> String {
        let text = self.to_string();
        format!("{}{}", &text[5..7], &text[..4])
    }
}

impl fmt::Display for Day {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&timestamp(self.0 * DAY_MS)[..10])
    }
}

/// RFC 3339, to the second.
pub(super) fn timestamp(ms: i64) -> String {
    const END_OF_9999_MS: i64 = 253_402_300_799_000;
    let time = UNIX_EPOCH + Duration::from_millis(ms.clamp(0, END_OF_9999_MS) as u64);
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Whether `text` begins with a date and a time of day. Indeed's own examples leave the seconds out.
pub(super) fn is_timestamp(text: &str) -> bool {
    let minute = text.get(..16).filter(|minute| minute.is_ascii());
    minute.is_some_and(|minute| humantime::parse_rfc3339(&format!("{minute}:00Z")).is_ok())
}
