//! Counts each client's requests in windows of one second.

use std::collections::HashMap;

#[derive(Default)]
pub(super) struct Throttle {
    /// When each client's window opened, and its requests since.
    windows: HashMap<String, (i64, u32)>,
}

impl Throttle {
    /// A limit of 0 admits everything.
    pub(super) fn admit(&mut self, client: &str, limit: u32, now_ms: i64) -> bool {
        if limit == 0 {
            return true;
        }
        let (opened_ms, count) = self.windows.entry(client.to_owned()).or_insert((now_ms, 0));
        if !(0..1000).contains(&(now_ms - *opened_ms)) {
            (*opened_ms, *count) = (now_ms, 0);
        }
        *count = count.saturating_add(1);
        *count <= limit
    }
}
