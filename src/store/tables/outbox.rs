//! `broker_outbox`: the webhook messages that are not yet delivered.

use std::time::Duration;

use crate::base::{random_bytes, text};
use crate::model::WebhookMessage;
use crate::store::db::{Result, Row, Tx};

/// Due at `$1`. No retry is put off for two hours, so a later time is left from before the clock went back.
const DUE: &str = "(due_at <= $1 OR due_at > $1 + 7200000)";

pub async fn insert(tx: &mut Tx, body: &str) -> Result<()> {
    let id = format!("msg_{}", text::hex(&random_bytes::<12>()));
    let sql = "INSERT INTO broker_outbox (id, body, created_at, due_at) VALUES ($1, $2, $3, $3)";
    tx.run(sql, args![&id, body, tx.now]).await.map(drop)
}

pub async fn has_due(tx: &mut Tx) -> Result<bool> {
    Ok(tx.row(&format!("SELECT id FROM broker_outbox WHERE {DUE} LIMIT 1"), args![tx.now]).await?.is_some())
}

/// The longest due first.
pub async fn due(tx: &mut Tx, limit: i64) -> Result<Vec<WebhookMessage>> {
    let now = tx.now;
    let read = |row: &Row| {
        let age = Duration::from_millis(now.saturating_sub(row.get("created_at")?).try_into().unwrap_or(0));
        Ok(WebhookMessage {
            id: row.get("id")?,
            body: row.get("body")?,
            attempts: row.get_or_default("attempts"),
            age,
        })
    };
    let sql = format!("SELECT * FROM broker_outbox WHERE {DUE} ORDER BY due_at LIMIT $2");
    tx.read_all(&sql, args![now, limit], read).await
}

pub async fn delete(tx: &mut Tx, id: &str) -> Result<()> {
    tx.run("DELETE FROM broker_outbox WHERE id = $1", args![id]).await.map(drop)
}

pub async fn retry_in(tx: &mut Tx, id: &str, wait: Duration) -> Result<()> {
    let sql = "UPDATE broker_outbox SET attempts = attempts + 1, due_at = $2 WHERE id = $1";
    tx.run(sql, args![id, tx.after(wait)]).await.map(drop)
}

/// Removes the oldest messages beyond `max`, and returns how many that is.
pub async fn trim(tx: &mut Tx, max: i64) -> Result<u64> {
    let sql = "DELETE FROM broker_outbox WHERE (created_at, id) <= \
               (SELECT created_at, id FROM broker_outbox ORDER BY created_at DESC, id DESC LIMIT 1 OFFSET $1)";
    tx.run(sql, args![max]).await
}
