//! Saves what a consent brought, and the customer's choice of employers, each with its link in one step.

use std::collections::HashSet;

use super::connect::{NewGrant, add_if_newer, lock_user};
use super::db::Tx;
use super::tables::{access_tokens, employers, flows, grants, links, meta};
use super::{Result, Store, changes};
use crate::base::random_text;
use crate::model::{
    ConsentFlow, ConsentResult, ConsentSaved, ConsentTokens, Employer, EmployerId, EventKind, FLOW_LIFETIME,
    FlowStage, GrantId, LinkOutcome, LinkState, LinkTerms, Picker, TokenSlot, TokenSource,
};

impl Store {
    /// Stores the grant, if there is one, and binds the link to its user. Safe to repeat.
    pub async fn save_consent(&self, flow: &ConsentFlow, result: &ConsentResult) -> Result<ConsentSaved> {
        let (profile, key) = (&result.profile, &flow.link.key);
        let mut tx = self.db.save().await?;
        let link = links::lock(&mut tx, key).await?.filter(|link| {
            link.state != LinkState::Denied
                && link.outcome.as_ref().is_none_or(|bound| bound.user == profile.user)
        });
        let Some(link) = link else { return tx.commit(ConsentSaved::Refused).await };
        let completed = link.state == LinkState::Completed;
        let claimed_at = match flows::stage(&mut tx, &flow.id).await? {
            Some((FlowStage::SignedIn, _)) => {
                // The commit of our earlier try may not have reached a standby. Only a write waits for it.
                meta::write_clock(&mut tx).await?;
                return tx
                    .commit(if completed { ConsentSaved::Completed } else { ConsentSaved::Choosing })
                    .await;
            }
            staged => staged.map_or(tx.now, |(_, since)| since),
        };
        flows::set_stage(&mut tx, &flow.id, key, FlowStage::SignedIn).await?;

        // Where the user's other tab has just completed the link, its choice stands. This refresh token is
        // saved all the same: Indeed may have ended the other for it.
        let enable = match link.terms.picker {
            _ if completed => Some(&[][..]),
            Picker::None => None,
            _ => Some(result.employer.as_slice()),
        };
        let grant = match &result.tokens {
            Some(tokens) => {
                Some(self.save_grant(&mut tx, &link.terms, result, tokens, enable, claimed_at).await?)
            }
            None => None,
        };
        if completed {
            return tx.commit(ConsentSaved::Completed).await;
        }

        let employers = profile.employers.clone().unwrap_or_default();
        let has_choice = match &grant {
            Some(id) => employers::has_disabled(&mut tx, id).await?,
            // With a grant asked for and withheld, no choice could be served.
            None => !link.terms.asks_for("offline_access"),
        };
        let to_choose = has_choice && !employers.is_empty() && enable.is_some_and(<[_]>::is_empty);
        let outcome = LinkOutcome {
            user: profile.user.clone(),
            email: profile.email.clone(),
            email_verified: profile.email_verified,
            chosen: enable
                .map_or_else(|| employers.iter().map(|one| one.id.clone()).collect(), <[_]>::to_vec),
            employers,
            scopes: profile.scopes.clone(),
            missing_scopes: result.missing_scopes.clone(),
            grant,
            receipt: random_text(),
        };
        links::set_outcome(&mut tx, key, &outcome).await?;
        if !to_choose {
            links::end(&mut tx, key, LinkState::Completed).await?;
        } else if link.outcome.is_none() {
            let until = tx.after(FLOW_LIFETIME);
            links::extend(&mut tx, key, until).await?;
        }
        tx.commit(if to_choose { ConsentSaved::Choosing } else { ConsentSaved::Completed }).await
    }

    /// Consents are ordered by `claimed_at`, when their callbacks came, however long each save was held up.
    async fn save_grant(
        &self,
        tx: &mut Tx,
        terms: &LinkTerms,
        result: &ConsentResult,
        tokens: &ConsentTokens,
        enable: Option<&[EmployerId]>,
        claimed_at: i64,
    ) -> Result<GrantId> {
        let new = NewGrant {
            app: &terms.app,
            profile: &result.profile,
            refresh_token: &tokens.refresh_token,
            enable,
            reference: terms.reference.as_deref(),
            event: EventKind::Connected,
            consented_at: claimed_at,
        };
        let (mut profile, existing) =
            (result.profile.clone(), lock_user(tx, new.app, &new.profile.user).await?);
        if let Some(id) = &existing {
            if let Some(enabled) = add_if_newer(tx, id, claimed_at, &new).await? {
                self.record_choice(tx, id, enabled).await?;
                return Ok(id.clone());
            }
            // A list that names only the token's own employer may have been narrowed to it.
            if let (Some(own), Some(listed)) = (&result.employer, &mut profile.employers)
                && listed.len() == 1
            {
                let others = employers::of_grant(tx, id).await?.into_iter().filter(|other| other.id != *own);
                listed.extend(others.map(|other| Employer { id: other.id, name: other.name }));
            }
        }
        let id = existing.unwrap_or_else(GrantId::generate);
        self.connect(tx, &id, &NewGrant { profile: &profile, ..new }).await?;
        let (source, employer) = (TokenSource::Grant(id.clone()), result.employer.clone());
        let slot = TokenSlot { source, employer, audience: self.audiences.of(new.app) };
        access_tokens::put(tx, &self.keys(), &slot, &tokens.access_token).await?;
        Ok(id)
    }

    /// Enables `chosen` and completes the link. False, with nothing stored, if any is not the user's, or the
    /// link or its grant is no longer there to choose for.
    pub async fn save_choice(&self, flow: &ConsentFlow, chosen: &[EmployerId]) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let link = links::lock(&mut tx, &flow.link.key).await?.filter(|link| link.is_open);
        let Some(mut outcome) = link.and_then(|link| link.outcome) else { return tx.commit(false).await };
        let own: HashSet<&EmployerId> = outcome.employers.iter().map(|employer| &employer.id).collect();
        if !chosen.iter().all(|id| own.contains(id)) {
            return tx.commit(false).await;
        }
        if let Some(id) = &outcome.grant {
            tx.lock(id.as_str()).await?;
            if grants::get(&mut tx, id).await?.is_none() {
                return tx.commit(false).await;
            }
            let enabled = employers::set_enabled(&mut tx, id, chosen, true).await?;
            self.record_choice(&mut tx, id, enabled).await?;
        }
        outcome.chosen = chosen.to_vec();
        links::set_outcome(&mut tx, &flow.link.key, &outcome).await?;
        links::end(&mut tx, &flow.link.key, LinkState::Completed).await?;
        tx.commit(true).await
    }

    async fn record_choice(&self, tx: &mut Tx, id: &GrantId, enabled: u64) -> Result<()> {
        if enabled > 0 {
            let detail = format!("The customer chose {enabled} of their employers.");
            self.record(tx, id, EventKind::EmployersChanged, &detail).await?;
        }
        changes::announce_rank(tx, id, &[]).await
    }
}
