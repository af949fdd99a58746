//! Announces changes to every replica, and reads the announcements. A read costs the same however many grants there are.

use super::db::Tx;
use super::tables::{changes, employers, grants, meta};
use super::{Result, Store};
use crate::model::{Change, ChangeBatch, EmployerId, Grant, GrantId};

const PAGE: i64 = 200;

impl Store {
    pub async fn latest_change(&self) -> Result<i64> {
        let mut tx = self.db.watch().await?;
        let latest = meta::latest_change(&mut tx).await?;
        tx.commit(latest).await
    }

    /// The changes after `position`. This read is also what tells whether the store is up.
    pub async fn changes_after(&self, position: i64) -> Result<ChangeBatch> {
        let batch = self.read_changes(position).await;
        self.health.observe(&batch);
        batch
    }

    async fn read_changes(&self, position: i64) -> Result<ChangeBatch> {
        let mut tx = self.db.watch().await?;
        let latest = meta::latest_change(&mut tx).await?;
        let mut batch = ChangeBatch { changes: Vec::new(), position, more: false };
        if latest == position {
            return tx.commit(batch).await;
        }
        for next in changes::starting_at(&mut tx, position + 1, PAGE).await? {
            if next.seq != batch.position + 1 {
                break;
            }
            batch.position += 1;
            batch.changes.push(next.change);
        }
        if batch.changes.is_empty() {
            // The rows were cleaned up before we read them, or the database was put back to an earlier time.
            (batch.changes, batch.position) = (vec![Change::Unknown], latest);
        }
        batch.more = batch.position < latest;
        tx.commit(batch).await
    }
}

/// Tells every replica that the grant changed. `former` are employers that it has just lost.
pub async fn announce(tx: &mut Tx, id: &GrantId, former: &[EmployerId]) -> Result<()> {
    let Some(Grant { app, user: Some(user), .. }) = grants::get(tx, id).await? else { return Ok(()) };
    let current = employers::of_grant(tx, id).await?.into_iter().map(|employer| employer.id);
    publish(tx, &Change::Grant { app, user, employers: former.iter().cloned().chain(current).collect() })
        .await
}

pub async fn publish(tx: &mut Tx, change: &Change) -> Result<()> {
    let seq = meta::next_change(tx).await?;
    changes::insert(tx, seq, change).await
}
