//! Whose token a call gets.
//!
//! With only an employer named, it is the newest healthy grant that has the employer enabled. The store
//! offers only the named user's grant where there is one, and never an app's own credentials for a grant.

use std::sync::Arc;

use super::cache::Token;
use super::exchange::{Exchanged, Job};
use super::key::Key;
use super::{Failure, Tokens};
use crate::base::{EmployerId, fingerprint};
use crate::config::{App, Flow};
use crate::store::{AccessToken, Slot, Source, Standing, Want};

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
            for standing in self.standings(app, key).await? {
                match self.token_from(app, &standing, job).await {
                    Ok(token) => return Token::new(key.clone(), &standing.slot.source, &token),
                    Err(Miss::Outage(failure)) => return Err(failure),
                    Err(Miss::Changed) => continue 'read,
                    Err(Miss::Unusable(failure)) => {
                        if let (Want::Instead(serial, _), true) = (job.want, failure.is_final()) {
                            self.store.drop_token(&standing.slot, serial).await?;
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

    async fn standings(&self, app: &App, key: &Key) -> Result<Vec<Standing>, Failure> {
        Ok(match app.flow {
            Flow::AuthorizationCode => {
                self.store
                    .candidates(&app.name, key.user.as_ref(), key.employer.as_ref(), self.audience(app))
                    .await?
            }
            Flow::ClientCredentials => {
                let slot = self.slot(app, Source::App(app.name.clone()), key.employer.clone());
                vec![self.store.app_standing(slot).await?]
            }
        })
    }

    async fn token_from(
        self: &Arc<Self>,
        app: &App,
        standing: &Standing,
        job: &Job,
    ) -> Result<AccessToken, Miss> {
        if let Some(token) = standing.token.as_ref().filter(|token| job.want.accepts(token)) {
            return Ok(token.clone());
        }
        if let Some(block) = &standing.block {
            return Err(Miss::Unusable(block.clone().into()));
        }
        let (exchanged, news) = self.exchange(app, &standing.slot, job).await.map_err(Miss::Outage)?;
        if let Some(news) =
            news.filter(|news| news.id_token.is_some() && standing.slot.source.grant().is_some())
        {
            let (tokens, app) = (self.clone(), app.index);
            self.runtime
                .spawn(async move { tokens.follow_employers(&tokens.settings.apps[app], news).await });
        }
        match exchanged {
            Exchanged::Token(token) => Ok(token),
            Exchanged::Blocked(block) => Err(Miss::Unusable(block.into())),
            Exchanged::Needless => Err(Miss::Changed),
        }
    }

    pub(super) fn slot(&self, app: &App, source: Source, employer: Option<EmployerId>) -> Slot {
        Slot { source, employer, audience: self.audience(app) }
    }

    /// Changes with any setting that would make a stored access token the wrong one.
    fn audience(&self, app: &App) -> i64 {
        let scopes = app.scopes.iter().map(String::as_str).filter(|_| app.flow == Flow::ClientCredentials);
        fingerprint([app.client_id.as_str(), self.settings.indeed.api_url.as_str()].into_iter().chain(scopes))
    }
}
