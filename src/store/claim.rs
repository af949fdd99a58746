//! Takes and renews the lease for a token request.
//!
//! One transaction reads the state again, takes the lease and, by the same row, records that a request began.

use std::time::Duration;

use super::db::{Tx, damage};
use super::lookup::SlotState;
use super::tables::{grants, keys, leases, meta};
use super::{Error, Result, Store};
use crate::base::{Moment, Secret};
use crate::model::{
    CLOCK_SLACK_MS, Cause, Claim, GrantHealth, GrantState, IndeedError, Lease, NextStep, StoredRefusal,
    TokenNeed, TokenOutcome, TokenResult, TokenSlot, time_until,
};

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
        let held_back = !urgent && !time_until(grant.wanted_until, CALLER_PRIORITY, tx.now).is_zero();
        if held_back || (lanes > 1 && meta::has_seen_rotation(tx, &grant.app).await?) {
            return Ok(Claim::Busy);
        }
        lease.refresh_token = match self.refresh_token_of(tx, &grant).await? {
            Some(token) => Some(token),
            None => return self.mark_damaged(tx, &grant).await.map(Claim::Refused),
        };
        if !self.take(tx, &lease.name, Some(&grant)).await? {
            if urgent && time_until(grant.wanted_until, CALLER_PRIORITY, tx.now) < CALLER_PRIORITY / 2 {
                grants::set_wanted_until(tx, &grant.id, tx.after(CALLER_PRIORITY)).await?;
            }
            return Ok(Claim::Busy);
        }
        (lease.token_version, lease.employers_fingerprint) =
            (grant.token_version, grant.employers_fingerprint);
        Ok(Claim::Held(lease))
    }

    /// `None` if it is damaged. A value under a key that the store knows is not: this replica only lacks the key.
    async fn refresh_token_of(&self, tx: &mut Tx, grant: &grants::Status) -> Result<Option<Secret>> {
        match grant.refresh_token(&self.keys()) {
            Err(Error::WrongKey(id)) if keys::all(tx).await?.contains(&id) => Err(Error::WrongKey(id)),
            opened => Ok(opened.ok()),
        }
    }

    /// The grant turns `failing`, which tells operators and lets other grants serve its employers.
    async fn mark_damaged(&self, tx: &mut Tx, grant: &grants::Status) -> Result<StoredRefusal> {
        damage::report(&format!("the refresh token of {} cannot be decrypted", grant.id));
        let message =
            "its stored refresh token is damaged. Restore a backup, or have the customer connect again";
        let outcome = TokenOutcome::Refused(IndeedError { message: message.into(), convid: None });
        let health = grant.health.after(
            &TokenResult { outcome, rotated: None, credentials: 0 },
            true,
            self.keep_alive,
            tx.now,
        );
        self.save_health(tx, grant, &health).await?;
        Ok(StoredRefusal::Failing { error: message.into(), retry_in: health.due_in(tx.now) })
    }

    async fn take(&self, tx: &mut Tx, name: &str, grant: Option<&grants::Status>) -> Result<bool> {
        // A row of our own is left from a claim whose commit we never heard of. Nothing was sent for it.
        if let Some(holder) = leases::holder(tx, name).await?.filter(|holder| holder.owner != self.owner) {
            if holder.expires_at > tx.now {
                // The clock has gone back. A holder that lives renews within this time.
                if holder.expires_at > tx.after(self.lease) + CLOCK_SLACK_MS {
                    leases::set_end(tx, name, &holder.owner, tx.after(self.lease), false).await?;
                }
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
                if self.db.health.steady_for() < self.lease / 2 {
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
        let mut tx = self.db.renewal(self.lease / 4).await?;
        tx.lock(&lease.slot.source.name()).await?;
        let until = tx.after(self.lease);
        let is_ours = leases::set_end(&mut tx, &lease.name, &self.owner, until, false).await?;
        let until = is_ours.then(|| tx.to_moment(until));
        tx.commit(until).await
    }
}
