//! Puts a backup's grants into a store that may be serving. A grant that is newer there is left alone.

use super::backup::{Backup, SavedGrant};
use super::connect::lock_user;
use super::employers::{Listing, apply_listing, set_enabled};
use super::events::EventKind;
use super::grants::{Cause, refresh_place};
use super::lookup::forget_tokens;
use super::sql::Tx;
use super::{Result, Store};
use crate::base::{Employer, EmployerId, GrantId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restored {
    Added,
    /// The store's grant was older than the backup's.
    Updated,
    /// The store's grant is as new or newer.
    Kept,
    /// It was deleted from this store, and stays so.
    Deleted,
}

impl Store {
    pub async fn restore_rotations(&self, backup: &Backup) -> Result<()> {
        let mut tx = self.pools.write().await?;
        for name in &backup.rotations {
            tx.run(
                "INSERT INTO broker_meta (name, value) VALUES ($1, 1) ON CONFLICT (name) DO NOTHING",
                args![name],
            )
            .await?;
        }
        tx.finish(()).await
    }

    pub async fn restore_grant(&self, saved: &SavedGrant, even_if_deleted: bool) -> Result<Restored> {
        let mut tx = self.pools.write().await?;
        if let Some(user) = &saved.user {
            lock_user(&mut tx, &saved.app, user).await?;
        }
        let (id, outcome) = place_for(&mut tx, saved).await?;
        let outcome = match outcome {
            Restored::Kept => return tx.finish(outcome).await,
            Restored::Deleted if !even_if_deleted => return tx.finish(outcome).await,
            Restored::Deleted => Restored::Added,
            other => other,
        };
        self.write_grant(&mut tx, &id, saved).await?;
        let gone = write_employers(&mut tx, &id, saved).await?;
        for (digest, employers) in &saved.imports {
            let sql = "INSERT INTO broker_imports (digest, grant_id, employers) VALUES ($1, $2, $3) ON CONFLICT (digest) DO NOTHING";
            tx.run(sql, args![digest, &id, employers]).await?;
        }
        // A move to a new store carries the history over, and is no news for a webhook.
        if tx.number("SELECT count(*) AS n FROM broker_events WHERE grant_id = $1", args![&id]).await? == 0 {
            for (seq, at, kind, detail) in &saved.events {
                let sql =
                    "INSERT INTO broker_events (grant_id, seq, at, kind, detail) VALUES ($1, $2, $3, $4, $5)";
                tx.run(sql, args![&id, *seq, *at, kind, detail]).await?;
            }
        } else {
            self.record(&mut tx, &id, EventKind::Imported, "Restored from a backup.").await?;
        }
        self.announce(&mut tx, &id, &gone).await?;
        tx.finish(outcome).await
    }

    async fn write_grant(&self, tx: &mut Tx, id: &GrantId, saved: &SavedGrant) -> Result<()> {
        let sealed = self.keys.load().seal(&refresh_place(id), saved.refresh_token.as_bytes());
        forget_tokens(tx, id).await?;
        // The version starts at the time, so that no exchange begun before a deletion can match it.
        tx.run(
            "INSERT INTO broker_grants AS g (id, app, user_id, email, email_verified, scopes, reference, all_employers, \
             state, cause, unanswered, refresh_token, created_at, consented_at, refreshed_at, due_at, token_version) \
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16, $17) \
             ON CONFLICT (id) DO UPDATE SET user_id = $3, email = $4, email_verified = $5, scopes = $6, reference = $7, \
             all_employers = $8, state = $9, cause = $10, unanswered = $11, refresh_token = $12, consented_at = $14, \
             refreshed_at = $15, due_at = $16, refusals = 0, token_version = g.token_version + 1",
            args![
                id,
                &saved.app,
                saved.user.as_ref().map(|user| user.as_str()),
                &saved.email,
                saved.email_verified,
                &saved.scopes,
                &saved.reference,
                saved.all_employers,
                saved.state.as_str(),
                saved.cause.map(Cause::as_str),
                saved.unanswered.map(Cause::as_str),
                &sealed,
                saved.created_at,
                saved.consented_at,
                saved.refreshed_at,
                saved.due_at,
                tx.now,
            ],
        )
        .await
        .map(drop)
    }
}

/// Finds and locks the row that `saved` belongs in, and says what restoring it would be.
async fn place_for(tx: &mut Tx, saved: &SavedGrant) -> Result<(GrantId, Restored)> {
    let user = saved.user.as_ref().map(|user| user.as_str());
    let same_user = tx
        .row("SELECT id FROM broker_grants WHERE app = $1 AND user_id = $2", args![&saved.app, user])
        .await?;
    let mut id = same_user.map(|row| row.parse("id")).transpose()?.unwrap_or_else(|| saved.id.clone());
    if let (None, Some((digest, _))) = (user, saved.imports.first()) {
        // An import that was unfinished then may since have joined another grant.
        let finished = tx.row("SELECT grant_id FROM broker_imports WHERE digest = $1", args![digest]).await?;
        id = finished.map(|row| row.parse("grant_id")).transpose()?.unwrap_or(id);
    }
    tx.lock(id.as_str()).await?;
    let outcome = match tx.row("SELECT refreshed_at FROM broker_grants WHERE id = $1", args![&id]).await? {
        Some(stored) => {
            // An exchange under way is about to make the stored grant the newer one.
            let sql = "SELECT count(*) AS n FROM broker_leases WHERE name LIKE $1 AND expires_at > $2";
            let busy = tx.number(sql, args![&format!("{id}/%"), tx.now]).await? > 0;
            let older =
                user.is_some() && !busy && stored.get::<Option<i64>>("refreshed_at")? < saved.refreshed_at;
            if older { Restored::Updated } else { Restored::Kept }
        }
        None => {
            let sql = "SELECT count(*) AS n FROM broker_events WHERE grant_id = $1 AND kind = 'deleted'";
            if tx.number(sql, args![&id]).await? > 0 { Restored::Deleted } else { Restored::Added }
        }
    };
    Ok((id, outcome))
}

/// Returns the employers that the stored grant had and the saved one has not.
async fn write_employers(tx: &mut Tx, id: &GrantId, saved: &SavedGrant) -> Result<Vec<EmployerId>> {
    let employers: Vec<Employer> =
        saved.employers.iter().map(|(id, name, _)| Employer { id: id.clone(), name: name.clone() }).collect();
    let (_, gone) = apply_listing(tx, id, &Listing { employers: &employers, complete: true }, true).await?;
    for wanted in [true, false] {
        let ids: Vec<EmployerId> = saved
            .employers
            .iter()
            .filter(|(.., enabled)| *enabled == wanted)
            .map(|(id, ..)| id.clone())
            .collect();
        set_enabled(tx, id, &ids, wanted).await?;
    }
    Ok(gone)
}
