//! The right to make a token request for a grant, which one process holds at a time.

use super::choice::StoredRefusal;
use super::token::{AccessToken, TokenNeed, TokenSlot, TokenSource};
use crate::base::{Moment, Secret, fingerprint};

pub struct Lease {
    pub name: String,
    pub slot: TokenSlot,
    pub need: TokenNeed,
    /// Absent for an app's own credentials.
    pub refresh_token: Option<Secret>,
    /// Rises whenever the stored refresh token changes.
    pub token_version: i64,
    /// Of the list of employers that was last stored.
    pub employers_fingerprint: i64,
    /// When a token in this slot was last replaced after a rejection.
    pub replaced_at: Option<Moment>,
    pub expires_at: Moment,
}

impl Lease {
    /// The name of the lease that guards `slot` when a grant may have `lanes` requests at once.
    ///
    /// An employer always maps to the same lane, so each token is still fetched only once.
    pub fn name_for(slot: &TokenSlot, lanes: usize) -> String {
        match &slot.source {
            TokenSource::App(_) => format!("{}/{}", slot.source.name(), slot.employer_key()),
            TokenSource::Grant(id) if slot.employer.is_none() => format!("{id}/0"),
            TokenSource::Grant(id) => {
                format!("{id}/{}", fingerprint([slot.employer_key()]) as u64 % lanes as u64)
            }
        }
    }
}

/// What came of a try at a lease.
pub enum Claim {
    Held(Lease),
    /// Another process got the token meanwhile.
    Ready(AccessToken),
    Refused(StoredRefusal),
    /// Another process holds the lease.
    Busy,
    /// The grant is gone, or the work is no longer due.
    Needless,
}

/// What came of saving a token request's result.
pub enum SaveOutcome {
    /// With the refusal that now stands for this slot, if any.
    Saved(Option<StoredRefusal>),
    /// The grant was deleted, or has a newer refresh token. Nothing was written.
    Superseded,
}
