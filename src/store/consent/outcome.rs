//! Saves what a consent brought, and the customer's choice of employers, each with its link in one step.

use std::collections::HashSet;

use super::flows::{FLOW_LIFETIME, Flow, Stage, set_stage, stage_of};
use super::links::{LinkState, Outcome, Picker, Terms, end_link, lock_link, put_outcome};
use crate::base::{Employer, EmployerId, GrantId, Secret, random_text};
use crate::store::connect::{Connection, Profile, add_to_newer, lock_user};
use crate::store::employers::{employers_of, set_enabled};
use crate::store::sql::Tx;
use crate::store::{AccessToken, EventKind, Result, Slot, Source, Store};

/// A code's exchange, with its user verified.
pub struct Consented {
    pub profile: Profile,
    pub missing_scopes: Vec<String>,
    /// Chosen on Indeed's screen, and among the profile's.
    pub employer: Option<EmployerId>,
    /// Absent when the consent gives an identity only.
    pub kept: Option<Kept>,
}

/// The tokens of a consent that makes a grant.
pub struct Kept {
    pub refresh_token: Secret,
    pub access_token: AccessToken,
    pub audience: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Saved {
    Completed,
    /// The customer has yet to choose employers.
    Choosing,
    /// Nothing was stored: the link is another user's, or has ended.
    Refused,
}

impl Store {
    /// Stores the grant, if there is one, and binds the link to its user. Safe to repeat.
    pub async fn save_consent(&self, flow: &Flow, consented: &Consented) -> Result<Saved> {
        let (profile, key) = (&consented.profile, &flow.link.key);
        let mut tx = self.pools.write().await?;
        let link = lock_link(&mut tx, key).await?.filter(|link| {
            link.state != LinkState::Denied
                && link.outcome.as_ref().is_none_or(|bound| bound.user == profile.user)
        });
        let Some(link) = link else { return tx.finish(Saved::Refused).await };
        let completed = link.state == LinkState::Completed;
        let claimed_at = match stage_of(&mut tx, &flow.id).await? {
            Some((Stage::SignedIn, _)) => {
                return tx.finish(if completed { Saved::Completed } else { Saved::Choosing }).await;
            }
            staged => staged.map_or(tx.now, |(_, since)| since),
        };
        set_stage(&mut tx, flow, Stage::SignedIn).await?;

        // Where the user's other tab has just completed the link, its choice stands. This refresh token is
        // saved all the same: Indeed may have ended the other for it.
        let enable = match link.terms.picker {
            _ if completed => Some(&[][..]),
            Picker::None => None,
            _ => Some(consented.employer.as_slice()),
        };
        let grant = match &consented.kept {
            Some(kept) => {
                Some(self.keep_grant(&mut tx, &link.terms, consented, kept, enable, claimed_at).await?)
            }
            None => None,
        };
        if completed {
            return tx.finish(Saved::Completed).await;
        }

        let employers = profile.employers.clone().unwrap_or_default();
        let has_choice = match &grant {
            Some(id) => {
                let disabled =
                    "SELECT count(*) AS n FROM broker_employers WHERE grant_id = $1 AND enabled = 0";
                tx.number(disabled, args![id]).await? > 0
            }
            // With a grant asked for and withheld, no choice could be served.
            None => !link.terms.asks_for("offline_access"),
        };
        let to_choose = has_choice && !employers.is_empty() && enable.is_some_and(<[_]>::is_empty);
        let outcome = Outcome {
            user: profile.user.clone(),
            email: profile.email.clone(),
            email_verified: profile.email_verified,
            chosen: enable
                .map_or_else(|| employers.iter().map(|one| one.id.clone()).collect(), <[_]>::to_vec),
            employers,
            scopes: profile.scopes.clone(),
            missing_scopes: consented.missing_scopes.clone(),
            grant,
            receipt: random_text(),
        };
        put_outcome(&mut tx, key, &outcome).await?;
        if !to_choose {
            end_link(&mut tx, key, LinkState::Completed).await?;
        } else if link.outcome.is_none() {
            let sql = "UPDATE broker_links SET expires_at = $2 WHERE id = $1 AND expires_at < $2";
            tx.run(sql, args![key.as_str(), tx.after(FLOW_LIFETIME)]).await?;
        }
        tx.finish(if to_choose { Saved::Choosing } else { Saved::Completed }).await
    }

    /// Consents are ordered by `claimed_at`, when their callbacks came, however long each save was held up.
    async fn keep_grant(
        &self,
        tx: &mut Tx,
        terms: &Terms,
        consented: &Consented,
        kept: &Kept,
        enable: Option<&[EmployerId]>,
        claimed_at: i64,
    ) -> Result<GrantId> {
        let mut profile = consented.profile.clone();
        lock_user(tx, &terms.app, &profile.user).await?;
        let sql = "SELECT id, state, consented_at FROM broker_grants WHERE app = $1 AND user_id = $2";
        if let Some(row) = tx.row(sql, args![&terms.app, &profile.user]).await? {
            let id: GrantId = row.parse("id")?;
            tx.lock(id.as_str()).await?;
            // A time in the future shows only that the clock was set back.
            let overtaken = row.get::<String>("state")? == "active"
                && (claimed_at + 1..=tx.now).contains(&row.get("consented_at")?);
            if overtaken
                && let Some(enabled) =
                    add_to_newer(tx, &id, &profile, enable, terms.reference.as_deref()).await?
            {
                self.tell_of_choice(tx, &id, enabled).await?;
                return Ok(id);
            }
            // A list that names only the token's own employer may have been narrowed to it.
            if let (Some(own), Some(listed)) = (&consented.employer, &mut profile.employers)
                && listed.len() == 1
            {
                let stored = employers_of(tx, &[&id]).await?.remove(&id).unwrap_or_default();
                let others = stored.into_iter().filter(|other| other.id != *own);
                listed.extend(others.map(|other| Employer { id: other.id, name: other.name }));
            }
        }
        let connection = Connection {
            app: &terms.app,
            profile: &profile,
            refresh_token: &kept.refresh_token,
            enable,
            reference: terms.reference.as_deref(),
            event: EventKind::Connected,
        };
        let id = self.connect_in(tx, GrantId::generate(), &connection).await?;
        let sql = "UPDATE broker_grants SET consented_at = $2 WHERE id = $1";
        tx.run(sql, args![&id, claimed_at]).await?;
        let (source, employer) = (Source::Grant(id.clone()), consented.employer.clone());
        self.put_token(tx, &Slot { source, employer, audience: kept.audience }, &kept.access_token).await?;
        Ok(id)
    }

    /// Enables `chosen` and completes the link. False, with nothing stored, if any is not the user's, or the
    /// link or its grant is no longer there to choose for.
    pub async fn save_choice(&self, flow: &Flow, chosen: &[EmployerId]) -> Result<bool> {
        let mut tx = self.pools.write().await?;
        let link = lock_link(&mut tx, &flow.link.key).await?.filter(|link| link.is_open);
        let Some(mut outcome) = link.and_then(|link| link.outcome) else { return tx.finish(false).await };
        let own: HashSet<&EmployerId> = outcome.employers.iter().map(|employer| &employer.id).collect();
        if !chosen.iter().all(|id| own.contains(id)) {
            return tx.finish(false).await;
        }
        if let Some(id) = &outcome.grant {
            tx.lock(id.as_str()).await?;
            if tx.row("SELECT id FROM broker_grants WHERE id = $1", args![id]).await?.is_none() {
                return tx.finish(false).await;
            }
            let enabled = set_enabled(&mut tx, id, chosen, true).await?;
            self.tell_of_choice(&mut tx, id, enabled).await?;
        }
        outcome.chosen = chosen.to_vec();
        put_outcome(&mut tx, &flow.link.key, &outcome).await?;
        end_link(&mut tx, &flow.link.key, LinkState::Completed).await?;
        tx.finish(true).await
    }

    async fn tell_of_choice(&self, tx: &mut Tx, id: &GrantId, enabled: u64) -> Result<()> {
        if enabled > 0 {
            let detail = format!("The customer chose {enabled} of their employers.");
            self.record(tx, id, EventKind::EmployersChanged, &detail).await?;
        }
        self.announce(tx, id, &[]).await
    }
}
