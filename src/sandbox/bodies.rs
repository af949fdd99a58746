//! The bodies of the latest API calls, for a test to read back.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

use super::log::{Log, Numbered, Page};

const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_TOTAL_BYTES: usize = 32 << 20;

#[derive(Clone, Serialize)]
pub(super) struct RequestBody {
    /// The `seq` of its entry among the calls.
    pub(super) call: u64,
    pub(super) method: String,
    pub(super) path: String,
    pub(super) employer: Option<String>,
    pub(super) content_type: Option<String>,
    #[serde(flatten)]
    pub(super) content: Captured,
}

#[derive(Clone, Serialize)]
pub(super) struct Captured {
    body: Arc<str>,
    /// The body was not UTF-8, and is given in base64.
    base64: bool,
    /// As it arrived.
    bytes: usize,
    truncated: bool,
}

impl Captured {
    pub(super) fn new(whole: &[u8]) -> Self {
        let (body, base64) = match str::from_utf8(whole) {
            Ok(text) => (text[..text.floor_char_boundary(MAX_BODY_BYTES)].into(), false),
            Err(_) => (BASE64_STANDARD.encode(&whole[..whole.len().min(MAX_BODY_BYTES)]).into(), true),
        };
        Self { body, base64, bytes: whole.len(), truncated: whole.len() > MAX_BODY_BYTES }
    }
}

#[derive(Default)]
pub(super) struct Bodies {
    log: Log<RequestBody>,
    bytes: usize,
}

impl Bodies {
    pub(super) fn push(&mut self, entry: RequestBody) {
        self.bytes += entry.content.body.len();
        while (self.bytes > MAX_TOTAL_BYTES || self.log.is_full())
            && let Some(oldest) = self.log.pop_oldest()
        {
            self.bytes -= oldest.content.body.len();
        }
        self.log.push(entry);
    }

    pub(super) fn after(&self, seq: u64) -> Page<Numbered<RequestBody>> {
        self.log.after(seq)
    }

    pub(super) fn clear(&mut self) {
        self.log.clear();
        self.bytes = 0;
    }
}
