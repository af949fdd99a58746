//! Gets a call its token from the first of the candidates, in the order of [`rank`], that gives one.
//!
//! The store offers only the named user's grant where there is one, and never an app's own credentials for a grant.

use std::sync::Arc;

use super::cache::Token;
use super::exchange::{Exchanged, Job};
use super::key::Key;
use super::{Failure, Tokens};
use crate::base::Moment;
use crate::config::{App, Flow};
use crate::model::{AccessToken, Candidate, EmployerId, NextStep, TokenNeed, TokenSlot, TokenSource, rank};

/// Why one candidate gave no token.
enum Miss {
    /// This grant cannot serve now, but another may.
    Unusable(Failure),
    /// Indeed or the store is in trouble, and would be for any other grant.
    Outage(Failure),
    /// The grant changed under us.
    Changed,
}

impl Tokens {
    pub(super) async fn resolve(self: &Arc<Self>, key: &Key, job: &Job) -> Result<Arc<Token>, Failure> {
        let app = &self.settings.apps[key.app];
        'read: for _ in 0..3 {
            let mut reason = Failure::NotConnected;
            let candidates = self.candidates(app, key).await?;
            for candidate in rank(&candidates) {
                match self.token_from(app, candidate, job).await {
                    Ok(token) => return Token::new(key.clone(), &candidate.slot.source, &token),
                    Err(Miss::Outage(failure)) => return Err(failure),
                    Err(Miss::Changed) => continue 'read,
                    Err(Miss::Unusable(failure)) => {
                        if let (TokenNeed::Replacement(serial, _), true) = (job.need, failure.is_final()) {
                            self.store.drop_token(&candidate.slot, serial).await?;
                        }
                        // Report the best grant's trouble, unless another's may pass.
                        if matches!(reason, Failure::NotConnected)
                            || (reason.is_final() && !failure.is_final())
                        {
                            reason = failure;
                        }
                    }
                }
            }
            return Err(reason);
        }
        Err(Failure::unavailable("the grant keeps changing"))
    }

    async fn candidates(&self, app: &App, key: &Key) -> Result<Vec<Candidate>, Failure> {
        let employer = key.employer.as_ref();
        Ok(match app.flow {
            Flow::AuthorizationCode => self.store.candidates(&app.name, key.user.as_ref(), employer).await?,
            Flow::ClientCredentials => self.store.app_candidates(&app.name, employer).await?,
        })
    }

    async fn token_from(
        self: &Arc<Self>,
        app: &App,
        candidate: &Candidate,
        job: &Job,
    ) -> Result<AccessToken, Miss> {
        match candidate.next_step(job.need, Moment::now()) {
            NextStep::Use(token) => return Ok(token.clone()),
            NextStep::Skip(refusal) => return Err(Miss::Unusable(refusal.clone().into())),
            NextStep::Request => {}
        }
        let (exchanged, details) = self.exchange(app, &candidate.slot, job).await.map_err(Miss::Outage)?;
        if let Some(details) =
            details.filter(|details| details.id_token.is_some() && candidate.slot.source.grant().is_some())
        {
            let (tokens, app) = (self.clone(), app.index);
            self.runtime
                .spawn(async move { tokens.follow_employers(&tokens.settings.apps[app], details).await });
        }
        match exchanged {
            Exchanged::Token(token) => Ok(token),
            Exchanged::Blocked(block) => Err(Miss::Unusable(block.into())),
            Exchanged::Needless => Err(Miss::Changed),
        }
    }

    pub(super) fn slot(&self, app: &App, source: TokenSource, employer: Option<EmployerId>) -> TokenSlot {
        TokenSlot { source, employer, audience: self.settings.audiences.of(&app.name) }
    }
}
