//! Announces changes to every replica, and reads the announcements. A read costs the same however many grants there are.

use super::db::Tx;
use super::tables::{changes, employers, grants, meta};
use super::{Result, Store};
use crate::base::millis;
use crate::model::{Change, ChangeBatch, ChangePosition, EmployerId, Grant, GrantId, GrantState};

const PAGE: i64 = 200;

impl Store {
    pub async fn latest_change(&self) -> Result<ChangePosition> {
        let mut tx = self.db.read().await?;
        let latest = latest(&mut tx).await?;
        tx.commit(latest).await
    }

    /// The changes after `position`. This read is also what tells whether the store is up.
    pub async fn changes_after(&self, position: ChangePosition) -> Result<ChangeBatch> {
        let batch = self.read_changes(position).await;
        self.db.health.observe_poll(&batch);
        batch
    }

    async fn read_changes(&self, position: ChangePosition) -> Result<ChangeBatch> {
        let mut tx = self.db.poll().await?;
        let newest = meta::latest_change(&mut tx).await?;
        let mut rows = changes::starting_at(&mut tx, position.seq, PAGE).await?.into_iter().peekable();
        // While the last change that we read is still there, so are all before it, and we miss none after it.
        let is_same_history = newest >= position.seq
            && match rows.next_if(|row| row.seq == position.seq) {
                Some(row) => position.at == Some(row.at),
                None => position.at.is_none_or(|at| at < tx.now - millis(changes::KEPT_FOR)),
            };
        let mut batch = ChangeBatch { changes: Vec::new(), position, more: false };
        while let Some(row) = rows.next_if(|row| row.seq == batch.position.seq + 1) {
            batch.position = ChangePosition { seq: row.seq, at: Some(row.at) };
            batch.changes.push(row.change);
        }
        if !is_same_history || (batch.changes.is_empty() && newest > position.seq) {
            tracing::warn!(
                "changes to the store may have been missed, so every cached token is looked up again"
            );
            (batch.changes, batch.position) = (vec![Change::Unknown], latest(&mut tx).await?);
        }
        batch.more = batch.position.seq < newest;
        tx.commit(batch).await
    }
}

async fn latest(tx: &mut Tx) -> Result<ChangePosition> {
    let seq = meta::latest_change(tx).await?;
    let row = changes::starting_at(tx, seq, 1).await?.pop().filter(|row| row.seq == seq);
    Ok(ChangePosition { seq, at: row.map(|row| row.at) })
}

/// Tells every replica that the grant changed. `former` are employers that it has just lost.
pub async fn announce(tx: &mut Tx, id: &GrantId, former: &[EmployerId]) -> Result<()> {
    let current = employers::of_grant(tx, id).await?.into_iter().map(|employer| employer.id);
    announce_employers(tx, id, former.iter().cloned().chain(current).collect()).await
}

/// For a grant whose tokens all stay good. It can only have overtaken other grants, at the employers that they share.
pub async fn announce_rank(tx: &mut Tx, id: &GrantId, former: &[EmployerId]) -> Result<()> {
    let shared = employers::shared(tx, id).await?;
    announce_employers(tx, id, [former, &shared].concat()).await
}

async fn announce_employers(tx: &mut Tx, id: &GrantId, employers: Vec<EmployerId>) -> Result<()> {
    let (app, user) = match grants::get(tx, id).await? {
        None | Some(Grant { state: GrantState::Importing, .. }) => return Ok(()),
        Some(Grant { app, user: Some(user), .. }) => (app, user),
        // The row is damaged, so nobody can tell which cached tokens are its.
        Some(_) => return publish(tx, &Change::Unknown).await,
    };
    publish(tx, &Change::Grant { app, user, employers }).await
}

pub async fn publish(tx: &mut Tx, change: &Change) -> Result<()> {
    // The counter's row lock makes changes commit in the order of their numbers. A damaged counter is set anew.
    let sql = "INSERT INTO broker_meta AS m (name, value) VALUES ('change_seq', (SELECT coalesce(max(seq), 0) + 1 \
               FROM broker_changes WHERE seq < $1)) ON CONFLICT (name) DO UPDATE SET value = CASE WHEN m.value \
               BETWEEN excluded.value AND $1 THEN m.value + 1 ELSE excluded.value END RETURNING value AS n";
    let seq = tx.number(sql, args![i64::MAX / 2]).await?;
    changes::insert(tx, seq, change).await
}
