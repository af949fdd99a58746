//! Makes a refresh token the grant of its user, whether a consent or an import brought it.

use std::collections::HashSet;

use super::db::Tx;
use super::grants::forget_tokens;
use super::tables::{denials, employers, grants};
use super::{Result, Store, changes, listing};
use crate::base::Secret;
use crate::model::{
    EmployerId, EmployerListing, EventKind, GrantId, GrantState, Profile, TokenSource, UserId,
};

pub struct NewGrant<'a> {
    pub app: &'a str,
    pub profile: &'a Profile,
    pub refresh_token: &'a Secret,
    /// The employers to enable besides those that are already. `None` enables all, now and later.
    pub enable: Option<&'a [EmployerId]>,
    /// Replaces the stored reference, if given.
    pub reference: Option<&'a str>,
    pub event: EventKind,
    pub consented_at: i64,
}

/// Takes the user's lock, and then that of their grant, whose id it returns.
pub async fn lock_user(tx: &mut Tx, app: &str, user: &UserId) -> Result<Option<GrantId>> {
    tx.lock(&format!("user/{app}/{user}")).await?;
    let id = grants::id_of_user(tx, app, user).await?;
    if let Some(id) = &id {
        tx.lock(id.as_str()).await?;
    }
    Ok(id)
}

/// If the grant has had a consent since `since`, that token stays: Indeed may have ended the one in `new` for it.
/// Then only the employers are added, and their number is returned. The transaction must hold [`lock_user`].
pub async fn add_if_newer(tx: &mut Tx, id: &GrantId, since: i64, new: &NewGrant<'_>) -> Result<Option<u64>> {
    // A time in the future shows only that the clock was set back.
    let is_newer = grants::status(tx, id).await?.is_some_and(|grant| {
        grant.health.state == GrantState::Active && (since + 1..=tx.now).contains(&grant.consented_at)
    });
    if !is_newer {
        return Ok(None);
    }
    let all = grants::widen(tx, id, new.enable.is_none(), new.reference).await?;
    let employers = new.profile.employers.as_deref().unwrap_or_default();
    listing::apply(tx, id, &EmployerListing { employers, complete: false }, all).await?;
    enable(tx, id, new.enable).await.map(Some)
}

async fn enable(tx: &mut Tx, id: &GrantId, chosen: Option<&[EmployerId]>) -> Result<u64> {
    match chosen {
        Some(chosen) => employers::set_enabled(tx, id, chosen, true).await,
        None => employers::enable_all(tx, id).await,
    }
}

impl Store {
    /// Creates the grant `id`, or renews it. Any token request under way on its old token is superseded.
    ///
    /// The transaction must hold [`lock_user`].
    pub(super) async fn connect(&self, tx: &mut Tx, id: &GrantId, new: &NewGrant<'_>) -> Result<()> {
        let NewGrant { app, profile, refresh_token, reference, consented_at, .. } = *new;
        let (all_employers, due_at) = (new.enable.is_none(), tx.after(self.keep_alive));
        // Access tokens from before carry the old scopes. With the same scopes they stay, so that no employer goes cold.
        let scopes: HashSet<&String> = profile.scopes.iter().collect();
        let keeps_tokens = grants::get(tx, id).await?.is_some_and(|before| {
            before.state == GrantState::Active && before.scopes.iter().collect::<HashSet<_>>() == scopes
        });
        let client_id = self.audiences.client_id(app);
        let consent = grants::Consent {
            app,
            client_id,
            profile,
            refresh_token,
            all_employers,
            reference,
            consented_at,
            due_at,
        };
        let all = grants::put(tx, &self.keys(), id, &consent).await?;
        if keeps_tokens {
            denials::delete_of_source(tx, &TokenSource::Grant(id.clone())).await?;
        } else {
            forget_tokens(tx, id).await?;
        }
        let mut gone = Vec::new();
        if let Some(employers) = &profile.employers {
            (_, gone) = listing::apply(tx, id, &EmployerListing { employers, complete: true }, all).await?;
        }
        enable(tx, id, new.enable).await?;
        self.record(tx, id, new.event, &format!("Scopes: {}.", profile.scopes.join(" "))).await?;
        if keeps_tokens {
            changes::announce_rank(tx, id, &gone).await
        } else {
            changes::announce(tx, id, &gone).await
        }
    }
}
