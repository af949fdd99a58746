//! Work that no call asks for: following the store's changes, keeping grants alive, and cleaning up.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;

use super::exchange::{Exchanged, Job};
use super::key::Key;
use super::verdict::IssuedDetails;
use super::{Failure, Tokens};
use crate::base::Moment;
use crate::config::{App, AppIndex, Flow};
use crate::model::{Change, EmployerListing, GrantId, GrantState, TokenNeed, TokenSource};
use crate::store;

const FOLLOW_INTERVAL: Duration = Duration::from_secs(1);
const DUE_INTERVAL: Duration = Duration::from_secs(5);
const CLEANUP_INTERVAL: Duration = Duration::from_secs(300);
const DUE_BATCH: usize = 100;

impl Tokens {
    pub(super) fn start_upkeep(self: &Arc<Self>) {
        let tokens = self.clone();
        self.runtime.spawn(async move {
            loop {
                let down = tokens.store.check_up().is_err();
                tokio::time::sleep(if down { FOLLOW_INTERVAL / 4 } else { FOLLOW_INTERVAL }).await;
                tokens.catch_up().await;
            }
        });
        let tokens = self.clone();
        self.runtime.spawn(async move {
            while tokens.rest(FOLLOW_INTERVAL).await {
                tokens.store.check_writes().await;
            }
        });
        let tokens = self.clone();
        self.runtime.spawn(async move {
            while tokens.rest(DUE_INTERVAL).await {
                for app in tokens.settings.apps.iter().filter(|app| app.flow == Flow::AuthorizationCode) {
                    while tokens.refresh_due(app).await {}
                }
            }
        });
        let tokens = self.clone();
        self.runtime.spawn(async move {
            while tokens.rest(CLEANUP_INTERVAL).await {
                tokens.forget_expired();
                if let Err(error) = tokens.store.clean_up(CLEANUP_INTERVAL / 2).await {
                    tracing::warn!(%error, "the store was not cleaned up this time");
                }
            }
        });
    }

    /// Waits about `interval` by either clock. Returns false if the broker is stopping.
    async fn rest(&self, interval: Duration) -> bool {
        let until = Moment::now().plus(interval.mul_f64(0.8 + 0.4 * fastrand::f64()));
        while !until.has_passed(Moment::now()) && !self.stopping.is_cancelled() {
            tokio::time::sleep(until.remaining().min(FOLLOW_INTERVAL) + Duration::from_millis(1)).await;
        }
        !self.stopping.is_cancelled()
    }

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
            Change::Unknown => self.forget_all(),
            Change::Grant { app, user, employers } => {
                let Some(app) = self.settings.apps.find(Some(&app)).map(|app| app.index) else {
                    return Ok(());
                };
                let for_employers = employers.into_iter().flat_map(|employer| {
                    [None, Some(user.clone())].map(|user| Key { app, user, employer: Some(employer.clone()) })
                });
                self.forget(for_employers.chain([Key { app, user: Some(user.clone()), employer: None }]));
            }
        }
        Ok(())
    }

    /// Refreshes a batch of the grants that are due. Returns whether more may be waiting.
    async fn refresh_due(&self, app: &App) -> bool {
        let Ok(mut due) = self.store.due_grants(&app.name, DUE_BATCH as i64).await else { return false };
        let full = due.len() == DUE_BATCH;
        // Replicas then spread over the batch instead of queueing for the same lease.
        fastrand::shuffle(&mut due);
        let refresh = |(id, state): (GrantId, GrantState)| async move {
            if state == GrantState::Importing {
                let _ = self.store.postpone_import(&id).await;
                return self.finish_import(app, &id, false).await.is_ok();
            }
            self.refresh_grant(app, id, Job::new(TokenNeed::Due, false)).await.is_ok()
        };
        let at_once = self.settings.tokens.concurrency.div_ceil(4);
        let done = futures_util::stream::iter(due)
            .map(refresh)
            .buffer_unordered(at_once)
            .collect::<Vec<bool>>()
            .await;
        full && done.iter().all(|done| *done)
    }

    /// Makes an exchange on the grant now, whatever its state. The result is in that state afterwards.
    pub async fn refresh_now(self: &Arc<Self>, app: AppIndex, id: GrantId) -> Result<(), Failure> {
        let tokens = self.clone();
        let work = async move {
            tokens.refresh_grant(&tokens.settings.apps[app], id, Job::new(TokenNeed::Forced, true)).await
        };
        self.protect(work).await?
    }

    async fn refresh_grant(&self, app: &App, id: GrantId, job: Job) -> Result<(), Failure> {
        let slot = self.slot(app, TokenSource::Grant(id), None);
        if let (Exchanged::Token(_), Some(details)) = self.exchange(app, &slot, &job).await? {
            self.follow_employers(app, details).await;
        }
        self.catch_up().await;
        Ok(())
    }

    /// Stores the employers that came with an exchange. A failure costs nothing: the next one brings them too.
    pub(super) async fn follow_employers(&self, app: &App, details: IssuedDetails) {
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
        let complete =
            details.slot.employer.is_none_or(|own| employers.iter().any(|employer| employer.id != own));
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

    /// Gives grants that were refused under other credentials a new try.
    pub async fn credentials_changed(&self, app: &App) -> store::Result<()> {
        self.backoff.reset(app);
        self.store.recheck_refused(&app.name, app.credentials_mark()).await
    }
}
