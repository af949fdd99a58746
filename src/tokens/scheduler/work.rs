//! What the scheduler is given, and what it asks for.

use std::time::Duration;

use crate::model::{LeaseRequest, TokenNeed, TokenSlot};
use crate::tokens::Failure;

pub type TicketId = u64;
pub type RunId = u64;

#[derive(Clone, Copy)]
pub struct Limits {
    pub concurrency: usize,
    pub waiters: usize,
    /// How long a caller waits.
    pub wait: Duration,
    pub max_retry_after: Duration,
}

impl Limits {
    /// The most runs that one grant, or one app's own credentials, may have at once.
    pub(super) fn share(self) -> usize {
        (self.concurrency * 3 / 4).max(1)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Work {
    pub app: usize,
    pub slot: TokenSlot,
    pub need: TokenNeed,
}

impl Work {
    /// Whether one request can serve all who ask for this.
    pub(super) fn is_shared(&self) -> bool {
        !matches!(self.need, TokenNeed::Forced | TokenNeed::Code)
    }
}

/// Who wants a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// An early refresh of a token in use.
    Refresh {
        expires_at: i64,
    },
    Caller,
    /// A warm-up, or work whose callers have left.
    Background,
    /// A keep-alive, a recheck or an unfinished import.
    KeepAlive,
}

pub enum Action<T> {
    /// End it with `finish` or `defer`.
    Start(Run),
    Fail(TicketId, Failure),
    /// A planned refresh is due.
    Refresh(T),
}

#[derive(Clone, Debug)]
pub struct Run {
    pub id: RunId,
    pub ticket: TicketId,
    pub app: usize,
    pub request: LeaseRequest,
    pub waited_ms: i64,
}
