//! Puts a backup's grants into a store that may be serving. A grant that is newer there is left alone.

use super::connect::lock_user;
use super::db::Tx;
use super::grants::forget_tokens;
use super::tables::{employers, events, grants, imports, leases, meta};
use super::{Result, Store, changes, listing};
use crate::model::{
    Backup, BackupGrant, Employer, EmployerId, EmployerListing, EventKind, GrantId, RestoreOutcome,
};

impl Store {
    pub async fn restore_rotations(&self, backup: &Backup) -> Result<()> {
        let mut tx = self.db.write().await?;
        for name in &backup.rotations {
            meta::put_rotation_mark(&mut tx, name).await?;
        }
        tx.commit(()).await
    }

    pub async fn restore_grant(&self, saved: &BackupGrant, even_if_deleted: bool) -> Result<RestoreOutcome> {
        let mut tx = self.db.bulk().await?;
        let id = lock_place(&mut tx, saved).await?;
        let outcome = match self.compare(&mut tx, &id, saved).await? {
            RestoreOutcome::Deleted if even_if_deleted => RestoreOutcome::Added,
            outcome @ (RestoreOutcome::Kept | RestoreOutcome::Deleted) => return tx.commit(outcome).await,
            outcome => outcome,
        };
        forget_tokens(&mut tx, &id).await?;
        grants::restore(&mut tx, &self.keys(), &id, saved).await?;
        let gone = write_employers(&mut tx, &id, saved).await?;
        for (digest, employers) in &saved.imports {
            imports::insert(&mut tx, digest, &id, employers.as_deref()).await?;
        }
        // A move to a new store carries the history over, and is no news for a webhook.
        if events::latest(&mut tx, &id).await? == 0 {
            for event in &saved.events {
                events::insert(&mut tx, &id, event).await?;
            }
        } else {
            self.record(&mut tx, &id, EventKind::Imported, "Restored from a backup.").await?;
        }
        changes::announce(&mut tx, &id, &gone).await?;
        tx.commit(outcome).await
    }

    /// What restoring `saved` as the grant `id` would be.
    async fn compare(&self, tx: &mut Tx, id: &GrantId, saved: &BackupGrant) -> Result<RestoreOutcome> {
        let Some(stored) = grants::status(tx, id).await? else {
            return Ok(if events::has_deletion(tx, id).await? {
                RestoreOutcome::Deleted
            } else {
                RestoreOutcome::Added
            });
        };
        // A token request under way is about to make the stored grant the newer one.
        let is_busy = leases::any_ends_after(tx, id, tx.now).await?;
        let is_older = saved.user.is_some() && !is_busy && stored.health.refreshed_at < saved.refreshed_at;
        Ok(if is_older || stored.refresh_token(&self.keys()).is_err() {
            RestoreOutcome::Updated
        } else {
            RestoreOutcome::Kept
        })
    }
}

/// Finds and locks the grant that `saved` belongs in.
async fn lock_place(tx: &mut Tx, saved: &BackupGrant) -> Result<GrantId> {
    let found = match (&saved.user, saved.imports.first()) {
        (Some(user), _) => lock_user(tx, &saved.app, user).await?,
        // An import that was unfinished then may since have joined another grant.
        (None, Some((digest, _))) => imports::grant_of(tx, digest).await?,
        (None, None) => None,
    };
    let id = found.unwrap_or_else(|| saved.id.clone());
    tx.lock(id.as_str()).await?;
    Ok(id)
}

/// Returns the employers that the stored grant had and the saved one has not.
async fn write_employers(tx: &mut Tx, id: &GrantId, saved: &BackupGrant) -> Result<Vec<EmployerId>> {
    let employers: Vec<Employer> =
        saved.employers.iter().map(|(id, name, _)| Employer { id: id.clone(), name: name.clone() }).collect();
    let (_, gone) =
        listing::apply(tx, id, &EmployerListing { employers: &employers, complete: true }, true).await?;
    for wanted in [true, false] {
        let ids: Vec<EmployerId> = saved
            .employers
            .iter()
            .filter(|(.., enabled)| *enabled == wanted)
            .map(|(id, ..)| id.clone())
            .collect();
        employers::set_enabled(tx, id, &ids, wanted).await?;
    }
    Ok(gone)
}
