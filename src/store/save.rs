//! Saves what a token request brought and gives its lease back, in one transaction.
//!
//! The write depends on the refresh token's version, not on the lease. So a holder that comes back late
//! still saves, but never over a newer consent and never into a deleted grant. Saving twice is harmless.

use super::db::Tx;
use super::tables::{access_tokens, denials, grants, leases, meta};
use super::{Result, Store, changes};
use crate::model::{
    Denial, EventKind, GrantHealth, GrantState, Lease, SaveOutcome, StoredRefusal, TokenNeed, TokenOutcome,
    TokenResult, TokenSlot,
};

impl Store {
    pub async fn save_result(&self, lease: &Lease, result: &TokenResult) -> Result<SaveOutcome> {
        let mut tx = self.db.save().await?;
        tx.lock(&lease.slot.source.name()).await?;
        let held_lease = leases::release(&mut tx, &lease.name, &self.owner).await?;

        let mut refusal = None;
        if let Some(id) = lease.slot.source.grant() {
            let stored = grants::status(&mut tx, id).await?;
            let Some(grant) = stored.filter(|grant| grant.token_version == lease.token_version) else {
                // This may be our own earlier try, whose commit has not reached a standby. Only a write waits for it.
                meta::write_clock(&mut tx).await?;
                return tx.commit(SaveOutcome::Superseded).await;
            };
            if let Some(token) = &result.rotated {
                grants::set_refresh_token(&mut tx, &self.keys(), id, token).await?;
                meta::note_rotation(&mut tx, &grant.app).await?;
            }
            let health = grant.health.after(result, held_lease, self.keep_alive, tx.now);
            self.save_health(&mut tx, &grant, &health).await?;
            refusal = StoredRefusal::of_outcome(&result.outcome, &health, tx.now);
        }
        let denial = self.fill_slot(&mut tx, lease, &result.outcome).await?;
        tx.commit(SaveOutcome::Saved(denial.or(refusal))).await
    }

    /// A new state is also recorded and announced.
    pub(super) async fn save_health(
        &self,
        tx: &mut Tx,
        grant: &grants::Status,
        health: &GrantHealth,
    ) -> Result<()> {
        grants::set_health(tx, &grant.id, health).await?;
        let (kind, detail) = match (health.state, health.cause) {
            (state, _) if state == grant.health.state => return Ok(()),
            (GrantState::Active, _) => {
                (EventKind::Recovered, "Indeed accepts the refresh token again.".into())
            }
            (_, Some(cause)) => {
                (EventKind::ConsentRequired, format!("{} Last, {}", cause.explain(), health.error_message()))
            }
            (_, None) => (EventKind::Failing, health.error_message()),
        };
        self.record(tx, &grant.id, kind, &detail).await?;
        changes::announce(tx, &grant.id, &[]).await
    }

    /// Writes what the outcome says about this one token.
    async fn fill_slot(
        &self,
        tx: &mut Tx,
        lease: &Lease,
        outcome: &TokenOutcome,
    ) -> Result<Option<StoredRefusal>> {
        let slot = &lease.slot;
        match outcome {
            TokenOutcome::Issued(token) => {
                access_tokens::put(tx, &self.keys(), slot, token).await?;
                match lease.need {
                    TokenNeed::Forced => denials::delete_of_source(tx, &slot.source).await?,
                    _ => denials::delete(tx, slot).await?,
                }
                Ok(None)
            }
            TokenOutcome::EmployerDenied(error, token) => {
                access_tokens::put(tx, &self.keys(), &TokenSlot { employer: None, ..slot.clone() }, token)
                    .await?;
                let denial = Denial::after(denials::get(tx, slot).await?.as_ref(), &error.message, tx.now);
                denials::put(tx, slot, &denial).await?;
                if let Some(id) = slot.source.grant() {
                    let detail = format!("{}: {}", slot.employer_key(), denial.error);
                    self.record(tx, id, EventKind::EmployerDenied, &detail).await?;
                }
                Ok(Some(StoredRefusal::EmployerDenied { error: denial.error }))
            }
            _ => Ok(None),
        }
    }
}
