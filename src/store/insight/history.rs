//! Reads a grant's events, and adds the one event that comes with no change to the grant.

use crate::base::GrantId;
use crate::store::sql::Row;
use crate::store::{EventKind, Result, Store};

pub struct Event {
    /// Rises with each event of the grant.
    pub sequence: i64,
    pub at: i64,
    pub kind: EventKind,
    pub detail: String,
}

impl Store {
    /// Up to `limit` events from before the one numbered `before`, newest first. `None` if the id is unknown.
    pub async fn history(
        &self,
        id: &GrantId,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Option<Vec<Event>>> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let sql = "SELECT (SELECT count(*) FROM broker_grants WHERE id = $1) \
                   + (SELECT count(*) FROM broker_events WHERE grant_id = $1) AS n";
        if tx.number(sql, args![id]).await? == 0 {
            return tx.finish(None).await;
        }
        let sql = "SELECT seq, at, kind, detail FROM broker_events WHERE grant_id = $1 AND seq < $2 \
                   ORDER BY seq DESC LIMIT $3";
        let rows = tx.rows(sql, args![id, before.unwrap_or(i64::MAX), limit as i64]).await?;
        let event = |row: &Row| {
            Ok(Event {
                sequence: row.get("seq")?,
                at: row.get("at")?,
                kind: row.parse("kind")?,
                detail: row.get("detail")?,
            })
        };
        let events = rows.iter().map(event).collect::<Result<_>>()?;
        tx.finish(Some(events)).await
    }

    pub async fn record_hand_out(&self, id: &GrantId, detail: &str) -> Result<()> {
        self.check_up()?;
        let mut tx = self.pools.write().await?;
        tx.lock(id.as_str()).await?;
        self.record(&mut tx, id, EventKind::TokenHandedOut, detail).await?;
        tx.finish(()).await
    }
}
