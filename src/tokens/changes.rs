//! Follows what changes elsewhere: the store's announcements, and the employers that Indeed lists.

use super::Tokens;
use super::key::Key;
use super::verdict::IssuedDetails;
use crate::config::App;
use crate::indeed::IdentityError;
use crate::model::{Change, EmployerListing, UserId};
use crate::store;

impl Tokens {
    /// Applies the store's changes to the cache. Call it after a change that must hold here at once.
    pub async fn catch_up(&self) {
        let mut position = self.position.lock().await;
        while let Ok(feed) = self.store.changes_after(*position).await {
            let mut applied = true;
            for change in feed.changes {
                applied &= self.apply(change).await.is_ok();
            }
            // They are read again next time: a request for our key that we miss would make our key look unused.
            if !applied {
                break;
            }
            *position = feed.position;
            if !feed.more {
                break;
            }
        }
    }

    async fn apply(&self, change: Change) -> store::Result<()> {
        match change {
            Change::KeyReportRequest => self.store.report_key().await?,
            Change::Unknown => self.cache.forget_all(),
            Change::Grant { app, user, employers } => {
                let Some(app) = self.settings.apps.find(Some(&app)).map(|app| app.index) else {
                    return Ok(());
                };
                let for_employers = employers.into_iter().flat_map(|employer| {
                    [None, Some(user.clone())].map(|user| Key { app, user, employer: Some(employer.clone()) })
                });
                let keys = for_employers.chain([Key { app, user: Some(user.clone()), employer: None }]);
                keys.for_each(|key| self.cache.forget(&key));
            }
        }
        Ok(())
    }

    /// Stores the employers that came with an exchange. A failure costs nothing: the next one brings them too.
    pub(super) async fn follow_employers(&self, app: &App, details: &IssuedDetails) {
        let Some(id) = details.slot.source.grant() else { return };
        let identity = match (&details.slot.employer, &details.id_token) {
            (Some(_), Some(id_token)) => self.indeed.verify_id_token(id_token, &app.client_id, None).await,
            (_, id_token) => self.identify(app, id_token.as_ref(), &details.access_token).await,
        };
        let Some((user, employers)) =
            identity.ok().and_then(|identity| Some((identity.user, identity.employers?)))
        else {
            return;
        };
        // A list that names only the token's own employer may have been narrowed to it.
        let complete = details
            .slot
            .employer
            .as_ref()
            .is_none_or(|own| employers.iter().any(|employer| employer.id != *own));
        if let Ok(true) = self
            .store
            .follow_employers(
                id,
                &user,
                &EmployerListing { employers: &employers, complete },
                details.employers_fingerprint,
            )
            .await
        {
            self.catch_up().await;
        }
    }

    /// After a new consent, drops the access tokens that the user's grant has kept if Indeed has ended them.
    /// `new_serial` is that of the token which came with the consent.
    pub(super) async fn check_kept_tokens(&self, app: &App, user: &UserId, new_serial: i64) {
        if let Ok(Some((grant, token))) = self.store.earlier_token(&app.name, user, new_serial).await
            && let Err(IdentityError::Rejected(_)) = self.indeed.userinfo(&token.secret).await
        {
            // If this fails, each token is replaced when a call finds it rejected.
            let _ = self.store.drop_tokens(&grant, new_serial).await;
        }
    }
}
