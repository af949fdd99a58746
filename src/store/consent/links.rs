//! A link: what it asks of a customer, and what came of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Digest;
use crate::base::{Employer, EmployerId, GrantId, UserId, millis};
use crate::store::grants::named_enum;
use crate::store::sql::Tx;
use crate::store::{Error, Result, Store};

/// How long a link's result can be read after the link has ended.
const RESULT_LIFETIME: Duration = Duration::from_secs(7 * 86_400);

named_enum! {
    /// Who asks the customer which employers to connect.
    Picker {
        /// Indeed's screen, for one employer.
        Indeed = "indeed",
        /// The broker's page, for several.
        Custom = "custom",
        /// Nobody: all are enabled, also those that Indeed lists later.
        None = "none",
    }
}

named_enum! {
    /// Where a link stands. Only `pending` can still change.
    LinkState {
        Pending = "pending",
        Completed = "completed",
        Denied = "denied",
        Expired = "expired",
    }
}

/// What a link was made with.
#[derive(Clone, Debug)]
pub struct Terms {
    pub app: String,
    pub picker: Picker,
    pub scopes: Vec<String>,
    pub reference: Option<String>,
    pub return_to: Option<String>,
}

impl Terms {
    pub fn asks_for(&self, scope: &str) -> bool {
        self.scopes.iter().any(|asked| asked == scope)
    }
}

/// Who signed in, and what they allowed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    pub user: UserId,
    pub email: Option<String>,
    pub email_verified: Option<bool>,
    pub employers: Vec<Employer>,
    pub chosen: Vec<EmployerId>,
    pub scopes: Vec<String>,
    pub missing_scopes: Vec<String>,
    pub grant: Option<GrantId>,
    /// Given only to the browser that signed in, and to the admin API.
    pub receipt: String,
}

#[derive(Clone, Debug)]
pub struct Link {
    pub key: Digest,
    pub terms: Terms,
    pub state: LinkState,
    /// Whether a sign-in may still begin or go on. A link stays pending a little longer for a code in exchange.
    pub is_open: bool,
    /// Present from the exchange on, so also while the customer is choosing employers.
    pub outcome: Option<Outcome>,
    pub error: Option<String>,
    pub expires_at: i64,
}

impl Store {
    /// Returns when the link expires.
    pub async fn create_link(&self, key: &Digest, terms: &Terms, lifetime: Duration) -> Result<i64> {
        self.check_up()?;
        let mut tx = self.pools.write().await?;
        let expires_at = tx.after(lifetime);
        tx.run(
            "INSERT INTO broker_links (id, app, picker, scopes, reference, return_to, state, expires_at, delete_at) \
             VALUES ($1, $2, $3, $4, $5, $6, 'pending', $7, $8)",
            args![
                key.as_str(),
                &terms.app,
                terms.picker.as_str(),
                &terms.scopes.join(" "),
                &terms.reference,
                &terms.return_to,
                expires_at,
                expires_at + millis(RESULT_LIFETIME),
            ],
        )
        .await?;
        tx.finish(expires_at).await
    }

    pub async fn link(&self, key: &Digest) -> Result<Option<Link>> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let link = link_in(&mut tx, key).await?;
        tx.finish(link).await
    }
}

/// Takes the link's lock, and reads it.
pub(super) async fn lock_link(tx: &mut Tx, key: &Digest) -> Result<Option<Link>> {
    tx.lock(&format!("link/{}", key.as_str())).await?;
    link_in(tx, key).await
}

pub(super) async fn link_in(tx: &mut Tx, key: &Digest) -> Result<Option<Link>> {
    let sql = "SELECT app, picker, scopes, reference, return_to, state, outcome, error, expires_at, busy_until \
               FROM broker_links WHERE id = $1 AND delete_at > $2";
    let Some(row) = tx.row(sql, args![key.as_str(), tx.now]).await? else { return Ok(None) };
    let (stored, expires_at): (LinkState, i64) = (row.parse("state")?, row.get("expires_at")?);
    let lapsed = stored == LinkState::Pending && tx.now >= expires_at.max(row.get("busy_until")?);
    let outcome = row.get::<Option<String>>("outcome")?.map(|json| serde_json::from_str(&json)).transpose();
    Ok(Some(Link {
        key: key.clone(),
        terms: Terms {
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
pub(super) async fn end_link(tx: &mut Tx, key: &Digest, state: LinkState) -> Result<()> {
    let sql = "UPDATE broker_links SET state = $2, error = NULL, delete_at = $3 WHERE id = $1";
    tx.run(sql, args![key.as_str(), state.as_str(), tx.after(RESULT_LIFETIME)]).await.map(drop)
}

pub(super) async fn put_outcome(tx: &mut Tx, key: &Digest, outcome: &Outcome) -> Result<()> {
    let sql = "UPDATE broker_links SET outcome = $2, error = NULL WHERE id = $1";
    tx.run(sql, args![key.as_str(), &serde_json::json!(outcome).to_string()]).await.map(drop)
}
