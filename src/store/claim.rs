//! Takes and renews the lease for a token request.
//!
//! One transaction reads the state again, takes the lease and, by the same row, records that a request began.

use std::time::Duration;

use super::db::Tx;
use super::lookup::SlotState;
use super::tables::{grants, leases, meta};
use super::{Result, Store};
use crate::base::Moment;
use crate::model::{Cause, Claim, GrantHealth, GrantState, Lease, NextStep, TokenNeed, TokenSlot};

/// How long background work stands back for a waiting caller. Well above the time between its claims.
const CALLER_PRIORITY: Duration = Duration::from_millis(500);

impl Store {
    pub fn lease_time(&self) -> Duration {
        self.lease
    }

    /// Whether any process has seen Indeed replace one of this app's refresh tokens.
    pub async fn has_seen_rotation(&self, app: &str) -> Result<bool> {
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let seen = meta::has_seen_rotation(&mut tx, app).await?;
        tx.commit(seen).await
    }

    /// Tries to begin a token request. The caller must be this process's only claimant of that lease.
    ///
    /// An `urgent` claim that finds the lease taken makes other processes' background work stand back.
    pub async fn claim(
        &self,
        slot: &TokenSlot,
        lanes: usize,
        need: TokenNeed,
        urgent: bool,
    ) -> Result<Claim> {
        self.check_up()?;
        let mut tx = self.db.write().await?;
        tx.lock(&slot.source.name()).await?;
        let claim = match self.slot_state(&mut tx, slot.source.clone(), slot.employer.as_ref()).await? {
            Some(state) => self.claim_in(&mut tx, state, lanes, need, urgent).await?,
            None => Claim::Needless,
        };
        tx.commit(claim).await
    }

    async fn claim_in(
        &self,
        tx: &mut Tx,
        state: SlotState,
        lanes: usize,
        need: TokenNeed,
        urgent: bool,
    ) -> Result<Claim> {
        let SlotState { candidate, grant, .. } = state;
        match candidate.next_step(need, Moment::now()) {
            NextStep::Use(token) => return Ok(Claim::Ready(token.clone())),
            NextStep::Skip(refusal) => return Ok(Claim::Refused(refusal.clone())),
            NextStep::Request => {}
        }
        let mut lease = Lease {
            name: Lease::name_for(&candidate.slot, lanes),
            slot: candidate.slot,
            need,
            refresh_token: None,
            token_version: 0,
            employers_fingerprint: 0,
            replaced_at: candidate.token.and_then(|token| token.replaced_at),
            expires_at: tx.to_moment(tx.after(self.lease)),
        };
        let Some(grant) = grant else {
            return Ok(if self.take(tx, &lease.name, None).await? {
                Claim::Held(lease)
            } else {
                Claim::Busy
            });
        };
        let needless = match need {
            TokenNeed::Due => !grant.health.due_in(tx.now).is_zero(),
            TokenNeed::Import => grant.health.state != GrantState::Importing,
            _ => false,
        };
        if needless {
            return Ok(Claim::Needless);
        }
        let held_back = !urgent && grant.wanted_until > tx.now;
        if held_back || (lanes > 1 && meta::has_seen_rotation(tx, &grant.app).await?) {
            return Ok(Claim::Busy);
        }
        if !self.take(tx, &lease.name, Some(&grant)).await? {
            if urgent && grant.wanted_until < tx.after(CALLER_PRIORITY / 2) {
                grants::set_wanted_until(tx, &grant.id, tx.after(CALLER_PRIORITY)).await?;
            }
            return Ok(Claim::Busy);
        }
        lease.refresh_token = Some(grant.refresh_token(&self.keys())?);
        (lease.token_version, lease.employers_fingerprint) =
            (grant.token_version, grant.employers_fingerprint);
        Ok(Claim::Held(lease))
    }

    async fn take(&self, tx: &mut Tx, name: &str, grant: Option<&grants::Status>) -> Result<bool> {
        // A row of our own is left from a claim whose commit we never heard of. Nothing was sent for it.
        if let Some(holder) = leases::holder(tx, name).await?.filter(|holder| holder.owner != self.owner) {
            if holder.expires_at > tx.now {
                return Ok(false);
            }
            if let Some(grant) = grant {
                // A lease also runs out during an outage, while its holder has a new refresh token in memory
                // and is trying to save it. Spending the old one then could end the grant. So the holder gets
                // half a lease more, from a write that proves that it could save, with no outage in between.
                if !holder.in_grace {
                    leases::set_end(tx, name, &holder.owner, tx.after(self.lease / 2), true).await?;
                    return Ok(false);
                }
                if self.health.steady_for() < self.lease / 2 {
                    return Ok(false);
                }
                tracing::warn!(grant = %grant.id, "taking over the lease of a process that died or froze in an exchange");
                let health =
                    GrantHealth { unanswered: Some(Cause::ExchangeInterrupted), ..grant.health.clone() };
                grants::set_health(tx, &grant.id, &health).await?;
            }
        }
        leases::take(tx, name, &self.owner, tx.after(self.lease)).await?;
        Ok(true)
    }

    /// Extends the lease, and returns its new end if it is still ours.
    pub async fn renew(&self, lease: &Lease) -> Result<Option<Moment>> {
        let mut tx = self.db.save().await?;
        tx.lock(&lease.slot.source.name()).await?;
        let until = tx.after(self.lease);
        let is_ours = leases::set_end(&mut tx, &lease.name, &self.owner, until, false).await?;
        let until = is_ours.then(|| tx.to_moment(until));
        tx.commit(until).await
    }
}
