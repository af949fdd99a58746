//! `broker_leases`. A row is both the lease and the record that a token request began.

use crate::model::GrantId;
use crate::store::db::{Result, Row, Tx};

pub struct Holder {
    pub owner: String,
    pub expires_at: i64,
    /// The lease had expired, and another process has given its holder a grace period.
    pub in_grace: bool,
}

pub async fn holder(tx: &mut Tx, name: &str) -> Result<Option<Holder>> {
    let read = |row: &Row| {
        Ok(Holder {
            owner: row.get("owner")?,
            expires_at: row.get("expires_at")?,
            in_grace: row.flag("last_call")?,
        })
    };
    let sql = "SELECT owner, expires_at, last_call FROM broker_leases WHERE name = $1";
    Ok(tx.read_all(sql, args![name], read).await?.pop())
}

/// Whether any of the grant's leases ends after `time`.
pub async fn any_ends_after(tx: &mut Tx, grant: &GrantId, time: i64) -> Result<bool> {
    let sql = "SELECT count(*) AS n FROM broker_leases WHERE name LIKE $1 AND expires_at > $2";
    Ok(tx.number(sql, args![&format!("{grant}/%"), time]).await? > 0)
}

pub async fn take(tx: &mut Tx, name: &str, owner: &str, until: i64) -> Result<()> {
    let sql = "INSERT INTO broker_leases (name, owner, started_at, expires_at) VALUES ($1, $2, $3, $4) \
               ON CONFLICT (name) DO UPDATE SET owner = $2, started_at = $3, expires_at = $4, last_call = 0";
    tx.run(sql, args![name, owner, tx.now, until]).await.map(drop)
}

/// Returns whether the lease is still `owner`'s.
pub async fn set_end(tx: &mut Tx, name: &str, owner: &str, until: i64, in_grace: bool) -> Result<bool> {
    let sql = "UPDATE broker_leases SET expires_at = $3, last_call = $4 WHERE name = $1 AND owner = $2";
    Ok(tx.run(sql, args![name, owner, until, in_grace]).await? == 1)
}

/// Returns whether the lease was still `owner`'s.
pub async fn release(tx: &mut Tx, name: &str, owner: &str) -> Result<bool> {
    Ok(tx.run("DELETE FROM broker_leases WHERE name = $1 AND owner = $2", args![name, owner]).await? == 1)
}
