//! The numbered list of changes from which each replica learns what to drop from its cache.
//!
//! Numbers come from one counter row, whose lock makes them commit in order and without gaps. Reading the
//! list costs the same however many grants there are.

use serde::{Deserialize, Serialize};

use super::sql::Tx;
use super::{Result, Store};
use crate::base::{EmployerId, GrantId, UserId};

const PAGE: i64 = 200;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Change {
    /// Calls for this user or these employers may now be served differently.
    Grant { app: String, user: UserId, employers: Vec<EmployerId> },
    /// `keys rotate` asks which key each replica encrypts with.
    RollCall,
    /// Changes were missed, or are of a kind that this version does not know.
    #[serde(other)]
    Unknown,
}

pub struct Feed {
    pub changes: Vec<Change>,
    /// The number to read on from.
    pub position: i64,
    pub more: bool,
}

impl Store {
    pub async fn latest_change(&self) -> Result<i64> {
        let mut tx = self.pools.watch().await?;
        let latest = latest(&mut tx).await?;
        tx.finish(latest).await
    }

    /// The changes after `position`. This read is also what tells whether the store is up.
    pub async fn changes_after(&self, position: i64) -> Result<Feed> {
        let feed = self.read_feed(position).await;
        self.health.observe(&feed);
        feed
    }

    async fn read_feed(&self, position: i64) -> Result<Feed> {
        let mut tx = self.pools.watch().await?;
        let latest = latest(&mut tx).await?;
        let mut feed = Feed { changes: Vec::new(), position, more: false };
        if latest == position {
            return tx.finish(feed).await;
        }
        let sql = "SELECT seq, body FROM broker_changes WHERE seq > $1 ORDER BY seq LIMIT $2";
        for row in tx.rows(sql, args![position, PAGE]).await? {
            if row.get::<i64>("seq")? != feed.position + 1 {
                break;
            }
            feed.position += 1;
            feed.changes.push(serde_json::from_str(&row.get::<String>("body")?).unwrap_or(Change::Unknown));
        }
        if feed.changes.is_empty() {
            // The rows were cleaned up before we read them, or the database was put back to an earlier time.
            (feed.changes, feed.position) = (vec![Change::Unknown], latest);
        }
        feed.more = feed.position < latest;
        tx.finish(feed).await
    }

    /// Tells every replica that the grant changed. `former` are employers that it has just lost.
    pub(super) async fn announce(&self, tx: &mut Tx, id: &GrantId, former: &[EmployerId]) -> Result<()> {
        let sql = "SELECT app, user_id FROM broker_grants WHERE id = $1 AND user_id IS NOT NULL";
        let Some(grant) = tx.row(sql, args![id]).await? else { return Ok(()) };
        let mut employers = former.to_vec();
        for row in tx.rows("SELECT employer_id FROM broker_employers WHERE grant_id = $1", args![id]).await? {
            employers.push(row.parse("employer_id")?);
        }
        publish(tx, &Change::Grant { app: grant.get("app")?, user: grant.parse("user_id")?, employers }).await
    }
}

pub(super) async fn publish(tx: &mut Tx, change: &Change) -> Result<()> {
    let next = "UPDATE broker_meta SET value = value + 1 WHERE name = 'change_seq' RETURNING value AS n";
    let seq = tx.number(next, args![]).await?;
    let body = serde_json::json!(change).to_string();
    tx.run("INSERT INTO broker_changes (seq, at, body) VALUES ($1, $2, $3)", args![seq, tx.now, &body])
        .await
        .map(drop)
}

async fn latest(tx: &mut Tx) -> Result<i64> {
    tx.number("SELECT value AS n FROM broker_meta WHERE name = 'change_seq'", args![]).await
}
