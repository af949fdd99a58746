//! An imported refresh token is stored before it is spent, as a grant without a user.
//!
//! Its exchange then runs like any other, so no later failure can lose the token that comes back.

use std::num::NonZeroU32;
use std::time::Duration;

use aws_lc_rs::pbkdf2;

use super::connect::{Connection, Profile, add_to_newer, lock_user};
use super::events::EventKind;
use super::grants::{GrantState, erase, refresh_place};
use super::sql::Tx;
use super::{Result, Store};
use crate::base::{EmployerId, GrantId, Secret, text};

/// When the background takes up an import that was left unfinished.
pub(super) const RESUME_AFTER: Duration = Duration::from_secs(60);

pub enum Imported {
    /// This token was imported before, and became this grant.
    Already(GrantId),
    /// The token is stored, and its user is yet to be learnt.
    Pending(GrantId),
}

/// Recognises a token without keeping it. Slow, because Indeed's refresh tokens can be short; without a
/// key, so that it still holds after a key rotation or a restore.
fn digest(app: &str, token: &Secret) -> String {
    const ROUNDS: NonZeroU32 = NonZeroU32::new(10_000).unwrap();
    let mut digest = [0; 32];
    let salt = format!("indeed-broker import {app}");
    pbkdf2::derive(
        pbkdf2::PBKDF2_HMAC_SHA256,
        ROUNDS,
        salt.as_bytes(),
        token.expose().as_bytes(),
        &mut digest,
    );
    text::hex(&digest)
}

async fn find(tx: &mut Tx, digest: &str) -> Result<Option<Imported>> {
    let sql = "SELECT g.id, g.state FROM broker_imports i JOIN broker_grants g ON g.id = i.grant_id WHERE i.digest = $1";
    let Some(row) = tx.row(sql, args![digest]).await? else { return Ok(None) };
    Ok(Some(match row.parse("state")? {
        GrantState::Importing => Imported::Pending(row.parse("id")?),
        _ => Imported::Already(row.parse("id")?),
    }))
}

impl Store {
    /// `enable` limits the employers to serve. Without it, all are served.
    pub async fn begin_import(
        &self,
        app: &str,
        token: &Secret,
        enable: Option<&[EmployerId]>,
    ) -> Result<Imported> {
        self.check_up()?;
        let digest = digest(app, token);
        let mut tx = self.pools.write().await?;
        tx.lock(&digest).await?;
        if let Some(known) = find(&mut tx, &digest).await? {
            return tx.finish(known).await;
        }
        let id = GrantId::generate();
        let sealed = self.keys.load().seal(&refresh_place(&id), token.expose().as_bytes());
        tx.run(
            "INSERT INTO broker_grants (id, app, state, refresh_token, created_at, consented_at, due_at) \
             VALUES ($1, $2, 'importing', $3, $4, $4, $5)",
            args![&id, app, &sealed, tx.now, tx.after(RESUME_AFTER)],
        )
        .await?;
        let enable = enable.map(|ids| serde_json::json!(ids).to_string());
        let sql = "INSERT INTO broker_imports (digest, grant_id, employers) VALUES ($1, $2, $3)";
        tx.run(sql, args![&digest, &id, &enable]).await?;
        tx.finish(Imported::Pending(id)).await
    }

    /// What has become of an import that was begun. `None` if it was abandoned or deleted.
    pub async fn find_import(&self, app: &str, token: &Secret) -> Result<Option<Imported>> {
        let mut tx = self.pools.read().await?;
        let known = find(&mut tx, &digest(app, token)).await?;
        tx.finish(known).await
    }

    /// Gives a pending import its user, and returns the grant that it became. `None` if it is not pending.
    pub async fn finish_import(
        &self,
        pending: &GrantId,
        app: &str,
        profile: &Profile,
    ) -> Result<Option<GrantId>> {
        let mut tx = self.pools.write().await?;
        lock_user(&mut tx, app, &profile.user).await?;
        tx.lock(pending.as_str()).await?;
        // While another process exchanges on this row, the token in it may be about to change.
        let sql = "SELECT g.refresh_token, g.created_at, i.employers FROM broker_grants g LEFT JOIN broker_imports i ON i.grant_id = g.id \
                   WHERE g.id = $1 AND g.state = 'importing' AND NOT EXISTS (SELECT 1 FROM broker_leases WHERE name = $2)";
        let Some(row) = tx.row(sql, args![pending, &format!("{pending}/0")]).await? else {
            return tx.finish(None).await;
        };
        let refresh_token =
            self.keys.load().open_secret(&refresh_place(pending), &row.get::<Vec<u8>>("refresh_token")?)?;
        let enable: Option<Vec<EmployerId>> = row
            .get::<Option<String>>("employers")?
            .map(|json| serde_json::from_str(&json).unwrap_or_default());
        let connection = Connection {
            app,
            profile,
            refresh_token: &refresh_token,
            enable: enable.as_deref(),
            reference: None,
            event: EventKind::Imported,
        };
        let id = match self.join_newer(&mut tx, row.get("created_at")?, &connection).await? {
            Some(id) => id,
            None => self.connect_in(&mut tx, pending.clone(), &connection).await?,
        };
        if id != *pending {
            tx.run("UPDATE broker_imports SET grant_id = $2 WHERE grant_id = $1", args![pending, &id])
                .await?;
            erase(&mut tx, pending).await?;
        }
        tx.finish(Some(id)).await
    }

    /// If the user has connected since the import began, that token stays: Indeed may have ended ours for it.
    async fn join_newer(
        &self,
        tx: &mut Tx,
        began_at: i64,
        import: &Connection<'_>,
    ) -> Result<Option<GrantId>> {
        let sql = "SELECT id FROM broker_grants WHERE app = $1 AND user_id = $2 AND state = 'active' \
                   AND consented_at > $3 AND consented_at <= $4";
        let Some(newer) = tx.row(sql, args![import.app, &import.profile.user, began_at, tx.now]).await?
        else {
            return Ok(None);
        };
        let id: GrantId = newer.parse("id")?;
        tx.lock(id.as_str()).await?;
        if add_to_newer(tx, &id, import.profile, import.enable, None).await?.is_none() {
            return Ok(None);
        }
        self.record(tx, &id, EventKind::Imported, "The grant keeps its newer refresh token.").await?;
        self.announce(tx, &id, &[]).await?;
        Ok(Some(id))
    }

    /// Forgets a pending import if Indeed never accepted its token, which the importer therefore still has.
    /// Returns whether it did. One with an interrupted exchange stays, for that process to save into.
    pub async fn abandon_import(&self, pending: &GrantId) -> Result<bool> {
        let mut tx = self.pools.write().await?;
        tx.lock(pending.as_str()).await?;
        let sql = "DELETE FROM broker_grants WHERE id = $1 AND state = 'importing' AND refreshed_at IS NULL \
                   AND coalesce(unanswered, '') <> 'exchange_interrupted' \
                   AND NOT EXISTS (SELECT 1 FROM broker_leases WHERE name = $2)";
        let gone = tx.run(sql, args![pending, &format!("{pending}/0")]).await? == 1;
        tx.finish(gone).await
    }

    /// Puts off the next background try at a pending import.
    pub async fn postpone_import(&self, pending: &GrantId) -> Result<()> {
        let mut tx = self.pools.write().await?;
        let sql =
            "UPDATE broker_grants SET due_at = $2 WHERE id = $1 AND state = 'importing' AND due_at < $2";
        tx.run(sql, args![pending, tx.after(RESUME_AFTER)]).await?;
        tx.finish(()).await
    }
}
