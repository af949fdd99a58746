//! What tells of a change: a grant's history, webhook messages, and the announcements that replicas read.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::ids::{EmployerId, UserId};

named_enum! {
    /// What happened to a grant.
    EventKind {
        Connected = "connected",
        Imported = "imported",
        Failing = "failing",
        ConsentRequired = "consent_required",
        Recovered = "recovered",
        EmployerDenied = "employer_denied",
        EmployersChanged = "employers_changed",
        TokenHandedOut = "token_handed_out",
        Deleted = "deleted",
    }
}

impl EventKind {
    pub fn has_webhook(self) -> bool {
        !matches!(self, Self::TokenHandedOut | Self::EmployerDenied)
    }
}

pub struct Event {
    /// Rises with each event of the grant.
    pub sequence: i64,
    pub at: i64,
    pub kind: EventKind,
    pub detail: String,
}

pub struct WebhookMessage {
    pub id: String,
    pub body: String,
    /// How many tries have failed.
    pub attempts: i64,
    pub age: Duration,
}

/// What becomes of a message after a try.
pub enum DeliveryOutcome {
    Remove,
    RetryIn(Duration),
}

/// An announcement to every replica.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Change {
    /// Calls for this user or these employers may now be served differently.
    Grant { app: String, user: UserId, employers: Vec<EmployerId> },
    /// `keys rotate` asks which key each replica encrypts with.
    #[serde(rename = "roll_call")]
    KeyReportRequest,
    /// Changes were missed, or are of a kind that this version does not know.
    #[serde(other)]
    Unknown,
}

/// How far a replica has read. After a failover or a restore the same number can belong to another change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChangePosition {
    pub seq: i64,
    /// When that change was made. Absent if its row was already cleaned up.
    pub at: Option<i64>,
}

pub struct ChangeBatch {
    pub changes: Vec<Change>,
    pub position: ChangePosition,
    pub more: bool,
}
