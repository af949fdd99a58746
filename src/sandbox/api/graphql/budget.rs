//! Bounds the work and memory of one HTTP request, be it a batch. Everything is counted in bytes.

use std::cell::Cell;

use serde_json::Value;

use super::error::Error;

const MAX_BYTES: usize = 64 << 20;
/// What a token, a selection or a JSON value counts as, besides its text.
pub(super) const NODE_BYTES: usize = 64;

#[derive(Default)]
pub(super) struct Budget {
    spent: Cell<usize>,
}

impl Budget {
    /// Once it has failed, it always does.
    pub(super) fn spend(&self, bytes: usize) -> Result<(), Error> {
        self.spent.set(self.spent.get().saturating_add(bytes));
        self.check()
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        if self.spent.get() <= MAX_BYTES {
            return Ok(());
        }
        let why = format!(
            "The request needs more than {} MiB for its arguments and results. Ask for less at once.",
            MAX_BYTES >> 20
        );
        Err(Error::new("QUERY_TOO_COMPLEX", why))
    }
}

pub(super) fn size(value: &Value) -> usize {
    NODE_BYTES
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(size).sum(),
            Value::Object(fields) => fields.iter().map(|(name, value)| name.len() + size(value)).sum(),
            _ => 0,
        }
}
