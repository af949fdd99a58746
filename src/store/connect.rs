//! Makes a refresh token the grant of its user, whether a consent or an import brought it.

use super::employers::{Listing, apply_listing, set_enabled};
use super::events::EventKind;
use super::grants::refresh_place;
use super::lookup::forget_tokens;
use super::sql::Tx;
use super::{Result, Store};
use crate::base::{Employer, EmployerId, GrantId, Secret, UserId};

/// Who a refresh token belongs to, as Indeed tells it.
#[derive(Clone, Debug)]
pub struct Profile {
    pub user: UserId,
    pub email: Option<String>,
    pub email_verified: Option<bool>,
    /// Absent when Indeed gave no list, as without the `employer_access` scope. A stored list then stays.
    pub employers: Option<Vec<Employer>>,
    /// The scopes that were really granted.
    pub scopes: Vec<String>,
}

pub(super) struct Connection<'a> {
    pub app: &'a str,
    pub profile: &'a Profile,
    pub refresh_token: &'a Secret,
    /// The employers to enable besides those that are already. `None` enables all, now and later.
    pub enable: Option<&'a [EmployerId]>,
    /// Replaces the stored reference, if given.
    pub reference: Option<&'a str>,
    pub event: EventKind,
}

/// Takes the lock that must come before any source's.
pub(super) async fn lock_user(tx: &mut Tx, app: &str, user: &UserId) -> Result<()> {
    tx.lock(&format!("user/{app}/{user}")).await
}

/// Adds a connection's employers to a grant whose tokens come from a later one. Returns how many that enabled,
/// or `None` if the grant is gone. The transaction must hold the grant's lock.
pub(super) async fn add_to_newer(
    tx: &mut Tx,
    id: &GrantId,
    profile: &Profile,
    enable: Option<&[EmployerId]>,
    reference: Option<&str>,
) -> Result<Option<u64>> {
    let sql = "UPDATE broker_grants SET all_employers = all_employers | $2, reference = coalesce(reference, $3) \
               WHERE id = $1 RETURNING all_employers";
    let Some(row) = tx.row(sql, args![id, enable.is_none(), reference]).await? else { return Ok(None) };
    let listing = Listing { employers: profile.employers.as_deref().unwrap_or_default(), complete: false };
    apply_listing(tx, id, &listing, row.flag("all_employers")?).await?;
    enable_chosen(tx, id, enable).await.map(Some)
}

async fn enable_chosen(tx: &mut Tx, id: &GrantId, enable: Option<&[EmployerId]>) -> Result<u64> {
    match enable {
        Some(chosen) => set_enabled(tx, id, chosen, true).await,
        None => tx.run("UPDATE broker_employers SET enabled = 1 WHERE grant_id = $1", args![id]).await,
    }
}

impl Store {
    /// Creates the user's grant as `new_id`, or renews the one they have, and returns its id.
    ///
    /// The transaction must hold [`lock_user`]. Any exchange under way on the old token is superseded.
    pub(super) async fn connect_in(
        &self,
        tx: &mut Tx,
        new_id: GrantId,
        connection: &Connection<'_>,
    ) -> Result<GrantId> {
        let Connection { app, profile, enable, .. } = *connection;
        let sql = "SELECT id FROM broker_grants WHERE app = $1 AND user_id = $2";
        let id = match tx.row(sql, args![app, &profile.user]).await? {
            Some(row) => row.parse("id")?,
            None => new_id,
        };
        tx.lock(id.as_str()).await?;
        let sealed = self.keys.load().seal(&refresh_place(&id), connection.refresh_token.expose().as_bytes());
        let saved = tx
            .row(
                "INSERT INTO broker_grants AS g (id, app, user_id, email, email_verified, scopes, reference, \
                 all_employers, state, refresh_token, created_at, consented_at, refreshed_at, due_at) \
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 'active', $9, $10, $10, $10, $11) \
                 ON CONFLICT (id) DO UPDATE SET user_id = $3, email = $4, email_verified = $5, scopes = $6, \
                 reference = coalesce($7, g.reference), all_employers = g.all_employers | $8, state = 'active', \
                 refresh_token = $9, token_version = g.token_version + 1, consented_at = $10, refreshed_at = $10, \
                 due_at = $11, refusals = 0, cause = NULL, unanswered = NULL, error = NULL, error_convid = NULL, \
                 error_at = NULL RETURNING all_employers",
                args![
                    &id,
                    app,
                    &profile.user,
                    &profile.email,
                    profile.email_verified,
                    &profile.scopes.join(" "),
                    connection.reference,
                    enable.is_none(),
                    &sealed,
                    tx.now,
                    tx.after(self.keep_alive),
                ],
            )
            .await?;
        let all = saved.map(|row| row.flag("all_employers")).transpose()?.unwrap_or(false);

        // Tokens from before carry the old scopes, and Indeed may have ended them.
        forget_tokens(tx, &id).await?;
        let mut gone = Vec::new();
        if let Some(employers) = &profile.employers {
            (_, gone) = apply_listing(tx, &id, &Listing { employers, complete: true }, all).await?;
        }
        enable_chosen(tx, &id, enable).await?;
        self.record(tx, &id, connection.event, &format!("Scopes: {}.", profile.scopes.join(" "))).await?;
        self.announce(tx, &id, &gone).await?;
        Ok(id)
    }
}
