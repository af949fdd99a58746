//! The right to make an exchange, held by one process at a time.
//!
//! One transaction reads the state again, takes the lease and, by the same row, records that an exchange
//! began. [`Store::settle`] ends it.

use std::time::Duration;

use super::grants::{Cause, GrantState, refresh_place};
use super::lookup::{AccessToken, Block, Slot, Source, Standing, grant_query};
use super::sql::{Row, Tx};
use super::{Result, Store};
use crate::base::{Moment, Secret, fingerprint};

/// How long background work stands back for a waiting caller. Well above the time between its claims.
const RIGHT_OF_WAY: Duration = Duration::from_millis(500);

/// Why an exchange is wanted, which decides what makes it needless.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    /// Any valid token.
    Any,
    /// A token other than this one, which is near its end.
    After(i64),
    /// A token other than this one, which Indeed rejected, unless one was replaced within the interval.
    Instead(i64, Duration),
    /// Any valid token, if the grant is still a pending import.
    Import,
    /// A keep-alive or recheck, if it is still due.
    Due,
    /// An exchange, whatever is stored.
    Forced,
}

impl Want {
    /// The serial of the token that is to be replaced.
    pub fn unwanted(self) -> Option<i64> {
        match self {
            Self::After(serial) | Self::Instead(serial, _) => Some(serial),
            Self::Any | Self::Import | Self::Due | Self::Forced => None,
        }
    }

    pub fn accepts(self, token: &AccessToken) -> bool {
        match self {
            Self::Any | Self::Import => true,
            Self::After(serial) => token.serial != serial,
            Self::Instead(serial, interval) => {
                token.serial != serial
                    || token.replaced_at.is_some_and(|at| !at.plus(interval).has_passed(Moment::now()))
            }
            Self::Due | Self::Forced => false,
        }
    }
}

pub enum Claim {
    Held(Lease),
    /// Another process got the token meanwhile.
    Ready(AccessToken),
    Blocked(Block),
    /// Another process holds the lease.
    Busy,
    /// The grant is gone, or the work is no longer due.
    Needless,
}

pub struct Lease {
    pub(super) name: String,
    pub slot: Slot,
    pub want: Want,
    /// Absent for an app's own credentials.
    pub refresh_token: Option<Secret>,
    pub(super) token_version: i64,
    pub employers_mark: i64,
    /// When a token in this slot was last replaced after a rejection.
    pub replaced_at: Option<Moment>,
    pub expires_at: Moment,
}

impl Slot {
    /// The lease that guards this slot when a grant may have `lanes` exchanges at once.
    ///
    /// An employer always maps to the same lane, so each token is still fetched only once.
    pub fn lease_name(&self, lanes: usize) -> String {
        match &self.source {
            Source::App(_) => format!("{}/{}", self.source.name(), self.employer_column()),
            Source::Grant(id) if self.employer.is_none() => format!("{id}/0"),
            Source::Grant(id) => {
                format!("{id}/{}", fingerprint([self.employer_column()]) as u64 % lanes as u64)
            }
        }
    }
}

impl Store {
    pub fn lease_time(&self) -> Duration {
        self.lease
    }

    /// Whether any process has seen Indeed replace one of this app's refresh tokens.
    pub async fn has_seen_rotation(&self, app: &str) -> Result<bool> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let seen = rotation_seen(&mut tx, app).await?;
        tx.finish(seen).await
    }

    /// Tries to begin an exchange. The caller must be this process's only claimant of that lease.
    ///
    /// An `urgent` claim that finds the lease taken makes other processes' background work stand back.
    pub async fn claim(&self, slot: &Slot, lanes: usize, want: Want, urgent: bool) -> Result<Claim> {
        self.check_up()?;
        let mut tx = self.pools.write().await?;
        tx.lock(&slot.source.name()).await?;
        let claim = self.claim_in(&mut tx, slot, lanes, want, urgent).await?;
        tx.finish(claim).await
    }

    async fn claim_in(
        &self,
        tx: &mut Tx,
        slot: &Slot,
        lanes: usize,
        want: Want,
        urgent: bool,
    ) -> Result<Claim> {
        let Some((standing, grant)) = self.read_again(tx, slot).await? else { return Ok(Claim::Needless) };
        let replaced_at = standing.token.as_ref().and_then(|token| token.replaced_at);
        if let Some(token) = standing.token.filter(|token| want.accepts(token)) {
            return Ok(Claim::Ready(token));
        }
        if let Some(block) = standing.block.filter(|_| want != Want::Forced) {
            return Ok(Claim::Blocked(block));
        }
        let mut lease = Lease {
            name: slot.lease_name(lanes),
            slot: slot.clone(),
            want,
            refresh_token: None,
            token_version: 0,
            employers_mark: 0,
            replaced_at,
            expires_at: tx.to_moment(tx.after(self.lease)),
        };
        if let (Some(id), Some(row)) = (slot.source.grant(), grant) {
            let needless = match want {
                Want::Due => row.get::<i64>("due_at")? > tx.now,
                Want::Import => row.parse::<GrantState>("state")? != GrantState::Importing,
                _ => false,
            };
            if needless {
                return Ok(Claim::Needless);
            }
            let wanted_until: i64 = row.get("wanted_until")?;
            let held_back = !urgent && wanted_until > tx.now;
            if held_back || (lanes > 1 && rotation_seen(tx, &row.get::<String>("app")?).await?) {
                return Ok(Claim::Busy);
            }
            if !self.take(tx, &lease).await? {
                if urgent && wanted_until < tx.after(RIGHT_OF_WAY / 2) {
                    let sql = "UPDATE broker_grants SET wanted_until = $2 WHERE id = $1";
                    tx.run(sql, args![id, tx.after(RIGHT_OF_WAY)]).await?;
                }
                return Ok(Claim::Busy);
            }
            let sealed: Vec<u8> = row.get("refresh_token")?;
            lease.refresh_token = Some(self.keys.load().open_secret(&refresh_place(id), &sealed)?);
            lease.token_version = row.get("token_version")?;
            lease.employers_mark = row.get("employers_mark")?;
        } else if !self.take(tx, &lease).await? {
            return Ok(Claim::Busy);
        }
        Ok(Claim::Held(lease))
    }

    async fn read_again(&self, tx: &mut Tx, slot: &Slot) -> Result<Option<(Standing, Option<Row>)>> {
        let Source::Grant(id) = &slot.source else {
            return Ok(Some((self.app_standing_in(tx, slot.clone()).await?, None)));
        };
        let row = tx.row(&grant_query("WHERE g.id = $2"), args![slot.employer_column(), id]).await?;
        row.map(|row| Ok((self.standing_in(tx, &row, slot.clone())?, Some(row)))).transpose()
    }

    async fn take(&self, tx: &mut Tx, lease: &Lease) -> Result<bool> {
        let held = tx
            .row("SELECT owner, expires_at, last_call FROM broker_leases WHERE name = $1", args![&lease.name])
            .await?;
        // A row of our own is left from a claim whose commit we never heard of. Nothing was sent for it.
        if let Some(held) =
            held.filter(|held| held.get::<String>("owner").is_ok_and(|owner| owner != self.owner))
        {
            if held.get::<i64>("expires_at")? > tx.now {
                return Ok(false);
            }
            if let Some(id) = lease.slot.source.grant() {
                // A lease also runs out during an outage, while its holder has a new refresh token in memory
                // and is trying to save it. Spending the old one then could end the grant. So the holder gets
                // half a lease more, from a write that proves that it could save, with no outage in between.
                if !held.flag("last_call")? {
                    let sql = "UPDATE broker_leases SET last_call = 1, expires_at = $2 WHERE name = $1";
                    tx.run(sql, args![&lease.name, tx.after(self.lease / 2)]).await?;
                    return Ok(false);
                }
                if self.health.steady_for() < self.lease / 2 {
                    return Ok(false);
                }
                tracing::warn!(grant = %id, "taking over the lease of a process that died or froze in an exchange");
                let sql = "UPDATE broker_grants SET unanswered = $2 WHERE id = $1";
                tx.run(sql, args![id, Cause::ExchangeInterrupted.as_str()]).await?;
            }
        }
        let sql = "INSERT INTO broker_leases (name, owner, started_at, expires_at) VALUES ($1, $2, $3, $4) \
                   ON CONFLICT (name) DO UPDATE SET owner = $2, started_at = $3, expires_at = $4, last_call = 0";
        tx.run(sql, args![&lease.name, &self.owner, tx.now, tx.after(self.lease)]).await?;
        Ok(true)
    }

    /// Extends the lease, and returns its new end if it is still ours.
    pub async fn renew(&self, lease: &Lease) -> Result<Option<Moment>> {
        let mut tx = self.pools.write().await?;
        tx.lock(&lease.slot.source.name()).await?;
        let until = tx.after(self.lease);
        let sql = "UPDATE broker_leases SET expires_at = $3, last_call = 0 WHERE name = $1 AND owner = $2";
        let ours = tx.run(sql, args![&lease.name, &self.owner, until]).await? == 1;
        let until = ours.then(|| tx.to_moment(until));
        tx.finish(until).await
    }
}

async fn rotation_seen(tx: &mut Tx, app: &str) -> Result<bool> {
    let sql = "SELECT value AS n FROM broker_meta WHERE name = $1";
    Ok(tx.number(sql, args![&format!("rotates/{app}")]).await? == 1)
}
