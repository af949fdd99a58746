//! `broker_links`: what each consent link asks of a customer, and what came of it.

use std::time::Duration;

use crate::base::millis;
use crate::model::{Digest, Link, LinkOutcome, LinkState, LinkTerms};
use crate::store::db::{Error, Result, Tx};

/// How long a link's result can be read after the link has ended.
const RESULT_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

pub async fn insert(tx: &mut Tx, key: &Digest, terms: &LinkTerms, expires_at: i64) -> Result<()> {
    let sql = "INSERT INTO broker_links (id, app, picker, scopes, reference, return_to, state, expires_at, delete_at) \
               VALUES ($1, $2, $3, $4, $5, $6, 'pending', $7, $8)";
    let LinkTerms { app, picker, scopes, reference, return_to } = terms;
    let (scopes, delete_at) = (scopes.join(" "), expires_at + millis(RESULT_LIFETIME));
    tx.run(sql, args![key, app, picker.as_str(), &scopes, reference, return_to, expires_at, delete_at])
        .await
        .map(drop)
}

/// Takes the link's lock, and reads it.
pub async fn lock(tx: &mut Tx, key: &Digest) -> Result<Option<Link>> {
    tx.lock(&format!("link/{}", key.as_str())).await?;
    get(tx, key).await
}

pub async fn get(tx: &mut Tx, key: &Digest) -> Result<Option<Link>> {
    let sql = "SELECT app, picker, scopes, reference, return_to, state, outcome, error, expires_at, busy_until \
               FROM broker_links WHERE id = $1 AND delete_at > $2";
    let Some(row) = tx.row(sql, args![key, tx.now]).await? else { return Ok(None) };
    let (stored, expires_at): (LinkState, i64) = (row.parse("state")?, row.get("expires_at")?);
    let lapsed = stored == LinkState::Pending && tx.now >= expires_at.max(row.get("busy_until")?);
    let outcome = row.get::<Option<String>>("outcome")?.map(|json| serde_json::from_str(&json)).transpose();
    Ok(Some(Link {
        key: key.clone(),
        terms: LinkTerms {
            app: row.get("app")?,
            picker: row.parse("picker")?,
            scopes: row.get::<String>("scopes")?.split_whitespace().map(str::to_owned).collect(),
            reference: row.get("reference")?,
            return_to: row.get("return_to")?,
        },
        state: if lapsed { LinkState::Expired } else { stored },
        is_open: stored == LinkState::Pending && tx.now < expires_at,
        outcome: outcome.map_err(|_| Error::Damaged("a link has an invalid outcome".into()))?,
        error: row.get("error")?,
        expires_at,
    }))
}

/// Gives a link its last state.
pub async fn end(tx: &mut Tx, key: &Digest, state: LinkState) -> Result<()> {
    let sql = "UPDATE broker_links SET state = $2, error = NULL, delete_at = $3 WHERE id = $1";
    tx.run(sql, args![key, state.as_str(), tx.after(RESULT_LIFETIME)]).await.map(drop)
}

pub async fn set_outcome(tx: &mut Tx, key: &Digest, outcome: &LinkOutcome) -> Result<()> {
    let sql = "UPDATE broker_links SET outcome = $2, error = NULL WHERE id = $1";
    tx.run(sql, args![key, &serde_json::json!(outcome).to_string()]).await.map(drop)
}

/// Says why the last sign-in failed.
pub async fn set_error(tx: &mut Tx, key: &Digest, why: &str) -> Result<()> {
    tx.run("UPDATE broker_links SET error = $2 WHERE id = $1 AND state = 'pending'", args![key, why])
        .await
        .map(drop)
}

/// A code is being redeemed, so the link may complete until then even if it expires.
pub async fn set_busy_until(tx: &mut Tx, key: &Digest, until: i64) -> Result<()> {
    tx.run("UPDATE broker_links SET busy_until = $2 WHERE id = $1", args![key, until]).await.map(drop)
}

pub async fn extend(tx: &mut Tx, key: &Digest, until: i64) -> Result<()> {
    let sql = "UPDATE broker_links SET expires_at = $2 WHERE id = $1 AND expires_at < $2";
    tx.run(sql, args![key, until]).await.map(drop)
}
