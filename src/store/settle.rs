//! Saves what an exchange brought and gives its lease back, in one transaction.
//!
//! The write depends on the refresh token's version, not on the lease. So a holder that comes back late
//! still saves, but never over a newer consent and never into a deleted grant. Saving twice is harmless.

use std::time::Duration;

use super::events::EventKind;
use super::grants::{Cause, GrantState, refresh_place};
use super::leases::{Lease, Want};
use super::lookup::{AccessToken, Block, Slot};
use super::sql::{Row, Tx};
use super::{Result, Store};
use crate::base::{GrantId, Secret};

const HOUR: Duration = Duration::from_secs(3600);

/// An error of Indeed's, already made safe to store and show.
#[derive(Clone, Debug)]
pub struct Fault {
    pub message: String,
    pub convid: Option<String>,
}

#[derive(Debug)]
pub enum Verdict {
    Issued(AccessToken),
    /// Only the employer was refused. The token is the one without an employer that proved it.
    EmployerDenied(Fault, AccessToken),
    /// `invalid_grant` without an employer.
    Dead(Fault),
    /// Any other refusal of the grant.
    Failing(Fault),
    /// Nothing was learnt about the grant. `unanswered` if Indeed may have acted on the request.
    Undecided {
        fault: Fault,
        unanswered: bool,
    },
}

impl Verdict {
    pub fn fault(&self) -> Option<&Fault> {
        match self {
            Self::Issued(_) => None,
            Self::EmployerDenied(fault, _)
            | Self::Dead(fault)
            | Self::Failing(fault)
            | Self::Undecided { fault, .. } => Some(fault),
        }
    }
}

#[derive(Debug)]
pub struct Settlement {
    pub verdict: Verdict,
    /// A refresh token that differs from the one spent.
    pub rotated: Option<Secret>,
    /// See `App::credentials_mark`.
    pub credentials: i64,
}

pub enum Settled {
    /// With the verdict that now blocks this slot, if any.
    Saved(Option<Block>),
    /// The grant was deleted, or has a newer refresh token. Nothing was written.
    Superseded,
}

/// How long a verdict stands after it was given `refusals` times in a row.
fn recheck_after(first: Duration, most: Duration, refusals: i64) -> Duration {
    first.saturating_mul(1 << (refusals - 1).clamp(0, 20)).min(most)
}

impl Store {
    pub async fn settle(&self, lease: &Lease, settlement: &Settlement) -> Result<Settled> {
        let mut tx = self.pools.write().await?;
        tx.lock(&lease.slot.source.name()).await?;
        let release = "DELETE FROM broker_leases WHERE name = $1 AND owner = $2";
        let in_time = tx.run(release, args![&lease.name, &self.owner]).await? == 1;

        let mut block = None;
        if let Some(id) = lease.slot.source.grant() {
            let sql = "SELECT app, state, refusals, unanswered, refreshed_at FROM broker_grants \
                       WHERE id = $1 AND token_version = $2";
            let Some(grant) = tx.row(sql, args![id, lease.token_version]).await? else {
                return tx.finish(Settled::Superseded).await;
            };
            if let Some(token) = &settlement.rotated {
                self.save_rotation(&mut tx, id, &grant.get::<String>("app")?, token).await?;
            }
            block = self.judge(&mut tx, id, &grant, settlement, in_time).await?;
        }
        let block = self.fill_slot(&mut tx, lease, &settlement.verdict).await?.or(block);
        if let (Some(id), Some(Block::EmployerDenied { error })) = (lease.slot.source.grant(), &block) {
            let detail = format!("{}: {error}", lease.slot.employer_column());
            self.record(&mut tx, id, EventKind::EmployerDenied, &detail).await?;
        }
        tx.finish(Settled::Saved(block)).await
    }

    async fn save_rotation(&self, tx: &mut Tx, id: &GrantId, app: &str, token: &Secret) -> Result<()> {
        let sealed = self.keys.load().seal(&refresh_place(id), token.expose().as_bytes());
        let sql = "UPDATE broker_grants SET refresh_token = $2, token_version = token_version + 1, refreshed_at = $3 \
                   WHERE id = $1";
        tx.run(sql, args![id, &sealed, tx.now]).await?;
        let sql = "INSERT INTO broker_meta (name, value) VALUES ($1, 1) ON CONFLICT (name) DO NOTHING";
        tx.run(sql, args![&format!("rotates/{app}")]).await.map(drop)
    }

    /// Writes what the verdict says about the grant as a whole.
    async fn judge(
        &self,
        tx: &mut Tx,
        id: &GrantId,
        grant: &Row,
        settlement: &Settlement,
        in_time: bool,
    ) -> Result<Option<Block>> {
        let before: GrantState = grant.parse("state")?;
        let refusals = grant.get::<i64>("refusals")? + 1;
        let unanswered: Option<Cause> = grant.parse_optional("unanswered")?;
        let (fault, state, wait) = match &settlement.verdict {
            Verdict::Issued(_) | Verdict::EmployerDenied(..) => {
                // After a takeover our token was spent twice, which may yet end the grant: keep that note.
                self.mark_healthy(tx, id, before, unanswered.filter(|_| !in_time)).await?;
                return Ok(None);
            }
            Verdict::Undecided { fault, unanswered: lost } => {
                let unanswered = unanswered.or(lost.then_some(Cause::ReplyLost));
                note_fault(tx, id, fault).await?;
                // Keeps the background work from trying again at once. Callers are not held up by this.
                let sql = "UPDATE broker_grants SET unanswered = $2, \
                           due_at = CASE WHEN due_at < $3 THEN $3 ELSE due_at END WHERE id = $1";
                let pause = Duration::from_secs(if before == GrantState::Failing { 5 } else { 60 });
                tx.run(sql, args![id, unanswered.map(Cause::as_str), tx.after(pause)]).await?;
                return Ok(None);
            }
            Verdict::Dead(fault) => {
                let refusals = if before == GrantState::ConsentRequired { refusals } else { 1 };
                (fault, GrantState::ConsentRequired, (refusals, recheck_after(HOUR, 24 * HOUR, refusals)))
            }
            Verdict::Failing(fault) => (
                fault,
                GrantState::Failing,
                (refusals, recheck_after(Duration::from_secs(1), HOUR, refusals)),
            ),
        };
        let ((refusals, retry_in), cause) = (wait, unanswered.unwrap_or(Cause::Revoked));
        let dead = state == GrantState::ConsentRequired;
        let after = if before == GrantState::Importing { before } else { state };
        note_fault(tx, id, fault).await?;
        tx.run(
            "UPDATE broker_grants SET state = $2, cause = $3, refusals = $4, due_at = $5, refused_credentials = $6 \
             WHERE id = $1",
            args![id, after.as_str(), dead.then_some(cause.as_str()), refusals, tx.after(retry_in), settlement.credentials],
        )
        .await?;
        if after != before {
            let (kind, detail) = match dead {
                true => (EventKind::ConsentRequired, format!("{} Last, {}", cause.explain(), fault.message)),
                false => (EventKind::Failing, fault.message.clone()),
            };
            self.record(tx, id, kind, &detail).await?;
            self.announce(tx, id, &[]).await?;
        }
        Ok(Some(match dead {
            true => Block::ConsentRequired(cause),
            false => Block::Failing { error: fault.message.clone(), retry_in },
        }))
    }

    async fn mark_healthy(
        &self,
        tx: &mut Tx,
        id: &GrantId,
        before: GrantState,
        unanswered: Option<Cause>,
    ) -> Result<()> {
        let (state, due_in) = match before {
            // An import that never learns its user is taken up again in the background.
            GrantState::Importing => (before, super::imports::RESUME_AFTER),
            _ => (GrantState::Active, self.keep_alive),
        };
        tx.run(
            "UPDATE broker_grants SET state = $2, refreshed_at = $3, due_at = $4, refusals = 0, cause = NULL, \
             unanswered = $5 WHERE id = $1",
            args![id, state.as_str(), tx.now, tx.after(due_in), unanswered.map(Cause::as_str)],
        )
        .await?;
        if state != before {
            self.record(tx, id, EventKind::Recovered, "Indeed accepts the refresh token again.").await?;
            self.announce(tx, id, &[]).await?;
        }
        Ok(())
    }

    /// Writes what the verdict says about this one token.
    async fn fill_slot(&self, tx: &mut Tx, lease: &Lease, verdict: &Verdict) -> Result<Option<Block>> {
        let (slot, source) = (&lease.slot, lease.slot.source.name());
        let here = args![&source, slot.employer_column()];
        match verdict {
            Verdict::Issued(token) => {
                self.put_token(tx, slot, token).await?;
                if lease.want == Want::Forced {
                    tx.run("DELETE FROM broker_denials WHERE source = $1", args![&source]).await?;
                } else {
                    tx.run("DELETE FROM broker_denials WHERE source = $1 AND employer_id = $2", here).await?;
                }
                Ok(None)
            }
            Verdict::EmployerDenied(fault, token) => {
                self.put_token(tx, &Slot { employer: None, ..slot.clone() }, token).await?;
                let sql = "SELECT refusals AS n FROM broker_denials WHERE source = $1 AND employer_id = $2";
                let refusals = tx.number(sql, here).await? + 1;
                let retry_at = tx.after(recheck_after(Duration::from_secs(30), HOUR, refusals));
                tx.run(
                    "INSERT INTO broker_denials (source, employer_id, refusals, retry_at, error) VALUES ($1, $2, $3, $4, $5) \
                     ON CONFLICT (source, employer_id) DO UPDATE SET refusals = $3, retry_at = $4, error = $5",
                    args![&source, slot.employer_column(), refusals, retry_at, &fault.message],
                )
                .await?;
                Ok(Some(Block::EmployerDenied { error: fault.message.clone() }))
            }
            _ => Ok(None),
        }
    }

    /// Makes verdicts that were given under other client credentials due for a recheck now.
    pub async fn recheck_refused(&self, app: &str, credentials: i64) -> Result<()> {
        let mut tx = self.pools.write().await?;
        let sql = "UPDATE broker_grants SET due_at = $3 WHERE state IN ('failing', 'consent_required') AND app = $1 \
                   AND refused_credentials <> $2 AND due_at > $3";
        tx.run(sql, args![app, credentials, tx.now]).await?;
        tx.finish(()).await
    }
}

async fn note_fault(tx: &mut Tx, id: &GrantId, fault: &Fault) -> Result<()> {
    let sql = "UPDATE broker_grants SET error = $2, error_convid = $3, error_at = $4 WHERE id = $1";
    tx.run(sql, args![id, &fault.message, &fault.convid, tx.now]).await.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rechecks_double_up_to_their_cap() {
        let hours = [0, 1, 2, 3, 6, i64::MAX].map(|n| recheck_after(HOUR, 24 * HOUR, n).as_secs() / 3600);
        assert_eq!(hours, [1, 1, 2, 4, 24, 24]);
    }
}
