//! One exchange from start to end: wait for our turn, take the lease, call Indeed, save, release.
//!
//! Every caller of [`Tokens::exchange`] is a task that nobody can cancel.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::gate::Pass;
use super::verdict::IssuedDetails;
use super::{Failure, Tokens};
use crate::base::{Moment, lock};
use crate::config::App;
use crate::model::{
    AccessToken, Claim, Lease, SaveOutcome, StoredRefusal, TokenNeed, TokenOutcome, TokenSlot,
};
use crate::store;

const SAVE_RETRY: Duration = Duration::from_millis(200);

pub struct Job {
    pub need: TokenNeed,
    /// Whether a caller waits for it. A caller that joins later sets this.
    pub urgent: Arc<AtomicBool>,
    on_delay: Box<dyn Fn(Failure) + Send + Sync>,
}

impl Job {
    pub fn new(need: TokenNeed, urgent: bool) -> Self {
        Self { need, urgent: Arc::new(urgent.into()), on_delay: Box::new(drop) }
    }

    /// `tell` is called when the result cannot be saved yet, so that callers need not wait for it.
    pub fn on_delay(self, tell: impl Fn(Failure) + Send + Sync + 'static) -> Self {
        Self { on_delay: Box::new(tell), ..self }
    }
}

pub enum Exchanged {
    Token(AccessToken),
    Blocked(StoredRefusal),
    /// The grant is gone or has a newer refresh token, or the work is no longer due.
    Needless,
}

impl Tokens {
    /// Also returns what Indeed's reply told about the user, if an exchange was made and saved.
    pub(super) async fn exchange(
        &self,
        app: &App,
        slot: &TokenSlot,
        job: &Job,
    ) -> Result<(Exchanged, Option<IssuedDetails>), Failure> {
        let mut turn: Option<(usize, Pass)> = None;
        let mut pause = Duration::from_millis(5);
        loop {
            let lanes = self.lanes(app, slot).await?;
            if turn.as_ref().is_none_or(|(held, _)| *held != lanes) {
                drop(turn.take());
                turn = Some((lanes, self.turns.enter(Lease::name_for(slot, lanes), &job.urgent).await));
            }
            let capacity = self.capacity.enter(&job.urgent).await;
            let urgent = job.urgent.load(Ordering::Relaxed);
            self.backoff.check(app, slot, job.need == TokenNeed::Forced)?;

            // Taken before the check, so that `finish` either waits for us or we see that it has begun.
            let protected = self.protected.token();
            if self.protected.is_closed() || (!urgent && self.stopping.is_cancelled()) {
                return Err(Failure::unavailable("the broker is stopping"));
            }
            match self.store.claim(slot, lanes, job.need, urgent).await? {
                Claim::Held(lease) => return self.spend(app, &lease, job, capacity).await,
                Claim::Ready(token) => return Ok((Exchanged::Token(token), None)),
                Claim::Refused(block) => return Ok((Exchanged::Blocked(block), None)),
                Claim::Needless => return Ok((Exchanged::Needless, None)),
                Claim::Busy => drop((capacity, protected)),
            }
            tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
            pause = (pause * 2).min(Duration::from_millis(if urgent { 100 } else { 250 }));
        }
    }

    async fn lanes(&self, app: &App, slot: &TokenSlot) -> store::Result<usize> {
        let single = app.exchanges_per_grant == 1 || slot.source.grant().is_none();
        Ok(if single || self.store.has_seen_rotation(&app.name).await? { 1 } else { app.exchanges_per_grant })
    }

    async fn spend(
        &self,
        app: &App,
        lease: &Lease,
        job: &Job,
        capacity: Pass,
    ) -> Result<(Exchanged, Option<IssuedDetails>), Failure> {
        let held_until = Arc::new(Mutex::new(lease.expires_at));
        // The lease is needed until the result is saved. This future never ends by itself.
        let mut renewing = std::pin::pin!(self.keep_renewing(lease, &held_until));
        // A process that was frozen past its lease must not send a token that another may have spent since.
        let may_send = {
            let (held_until, margin) = (held_until.clone(), self.store.lease_time() / 10);
            move || !lock(&held_until).has_passed(Moment::now().plus(margin))
        };
        let (result, details, refusal) = tokio::select! {
            asked = self.ask(app, lease, may_send) => asked,
            never = &mut renewing => match never {},
        };
        let why = result.outcome.error().map(|fault| fault.message.clone()).unwrap_or_default();
        let retry_in = self.backoff.note(app, &lease.slot, refusal.map(|kind| (kind, why.as_str())));
        drop(capacity);

        let save_result = || self.store.save_result(lease, &result);
        let saving =
            self.persist(result.rotated.is_some(), save_result, |error| (job.on_delay)(error.into()));
        let saved = tokio::select! {
            saved = saving => saved?,
            never = renewing => match never {},
        };
        match (saved, result.outcome) {
            (SaveOutcome::Superseded, _) => Ok((Exchanged::Needless, None)),
            (SaveOutcome::Saved(Some(block)), _) => Ok((Exchanged::Blocked(block), details)),
            (_, TokenOutcome::Issued(token)) => Ok((Exchanged::Token(token), details)),
            _ => Err(Failure::Unavailable { why, retry_in }),
        }
    }

    async fn keep_renewing(&self, lease: &Lease, held_until: &Mutex<Moment>) -> std::convert::Infallible {
        let mut pause = self.store.lease_time() / 4;
        loop {
            tokio::time::sleep(pause).await;
            pause = match self.store.renew(lease).await {
                Ok(until) => {
                    *lock(held_until) = until.unwrap_or_else(Moment::now);
                    self.store.lease_time() / 4
                }
                Err(_) => SAVE_RETRY,
            };
        }
    }

    /// Repeats `save` until it works. `has_refresh_token` says that a refresh token exists nowhere else meanwhile.
    /// Anything else is given up when the process wants to exit.
    pub(super) async fn persist<T, F>(
        &self,
        has_refresh_token: bool,
        save: impl Fn() -> F,
        on_delay: impl FnOnce(store::Error),
    ) -> store::Result<T>
    where
        F: Future<Output = store::Result<T>>,
    {
        let error = match save().await {
            Ok(saved) => return Ok(saved),
            Err(error) => error,
        };
        if has_refresh_token {
            tracing::error!(%error, "a new refresh token is not saved yet; do not kill this process");
        }
        self.metrics.unsaved.add(has_refresh_token.into());
        on_delay(error);
        loop {
            tokio::time::sleep(SAVE_RETRY).await;
            match save().await {
                Ok(saved) => {
                    self.metrics.unsaved.sub(has_refresh_token.into());
                    tracing::info!("an exchange that waited for the store is saved");
                    return Ok(saved);
                }
                Err(error) if !has_refresh_token && self.protected.is_closed() => return Err(error),
                Err(_) => {}
            }
        }
    }
}
