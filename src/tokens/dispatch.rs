//! Runs the scheduler: gives it the time, starts what it asks for, and carries results to those who wait.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use super::key::Key;
use super::scheduler::{Action, Class, Ending, Limits, RunId, Scheduler, TicketId, Work};
use super::verdict::IssuedDetails;
use super::{Failure, Tokens};
use crate::base::{Moment, Timeline, lock};
use crate::config::{App, Settings};
use crate::model::{AccessToken, StoredRefusal, TokenNeed, TokenSource};

/// The scheduler is polled at least this often, so that it soon sees a jump of the wall clock.
const MAX_SLEEP_MS: i64 = 1000;

/// A token in the cache: its key and its serial.
pub type TokenInUse = (Key, i64);

#[derive(Clone)]
pub enum Outcome {
    /// With what Indeed's response told about the user, if this process made the request.
    Token(AccessToken, Option<Arc<IssuedDetails>>),
    Refused(StoredRefusal),
    /// The grant is gone or has a newer refresh token, or the work is no longer due.
    Needless,
}

enum Answer {
    Result(Result<Outcome, Failure>),
    /// For [`TokenNeed::Code`]: the ticket's owner makes the request itself.
    Turn(RunId),
}

pub struct Dispatcher {
    state: Mutex<State>,
    timer: Notify,
}

struct State {
    scheduler: Scheduler<TokenInUse>,
    timeline: Timeline,
    waiters: HashMap<TicketId, oneshot::Sender<Answer>>,
    sleeps_until: i64,
}

impl Dispatcher {
    pub fn new(settings: &Settings) -> Self {
        let limits = Limits {
            concurrency: settings.tokens.concurrency,
            waiters: settings.limits.token_waiters,
            wait: settings.tokens.wait,
            max_retry_after: settings.limits.retry_after,
        };
        let lanes = settings.apps.iter().map(|app| app.exchanges_per_grant);
        let scheduler = Scheduler::new(limits, lanes, fastrand::u64(..));
        let state = State { scheduler, timeline: Timeline::new(), waiters: HashMap::new(), sleeps_until: 0 };
        Self { state: state.into(), timer: Notify::new() }
    }

    /// The scheduler's time for `moment`.
    pub fn time_of(&self, moment: Moment) -> i64 {
        lock(&self.state).timeline.now() + moment.ms_after(Moment::now())
    }

    pub fn queue_lengths(&self) -> Vec<[usize; 3]> {
        lock(&self.state).scheduler.queue_lengths()
    }
}

/// A run that is ended when this is dropped, even by a panic.
pub struct RunGuard<'a> {
    pub tokens: &'a Arc<Tokens>,
    pub id: RunId,
}

impl RunGuard<'_> {
    pub fn finish(&self, result: &Result<Outcome, Failure>, is_throttled: bool) {
        let now = Moment::now();
        let meets =
            |need: TokenNeed| matches!(result, Ok(Outcome::Token(token, _)) if need.is_met_by(token, now));
        let ending = match result {
            Ok(Outcome::Token(..)) => Ending::Token(&meets),
            Ok(Outcome::Refused(_) | Outcome::Needless) => Ending::Verdict,
            Err(_) if is_throttled => Ending::Throttled,
            Err(_) => Ending::Failed,
        };
        self.tokens.dispatch(|state, now| {
            for ticket in state.scheduler.finish(self.id, &ending, now) {
                state.answer(ticket, Answer::Result(result.clone()));
            }
        });
    }
}

impl Drop for RunGuard<'_> {
    fn drop(&mut self) {
        self.finish(&Err(Failure::unavailable("the token request was cut short")), false);
    }
}

/// Leaves the queue when dropped.
struct Waiting<'a>(&'a Arc<Tokens>, TicketId);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.dispatch(|state, now| {
            if state.waiters.remove(&self.1).is_some() {
                state.scheduler.leave(self.1, now);
            }
        });
    }
}

impl State {
    fn answer(&mut self, ticket: TicketId, answer: Answer) {
        if let Some(waiter) = self.waiters.remove(&ticket) {
            let _ = waiter.send(answer);
        }
    }
}

impl Tokens {
    /// Tells the scheduler something, and then does what it asks for.
    pub(super) fn schedule<R>(
        self: &Arc<Self>,
        tell: impl FnOnce(&mut Scheduler<TokenInUse>, i64) -> R,
    ) -> R {
        self.dispatch(|state, now| tell(&mut state.scheduler, now))
    }

    fn dispatch<R>(self: &Arc<Self>, change: impl FnOnce(&mut State, i64) -> R) -> R {
        let mut state = lock(&self.dispatcher.state);
        let now = state.timeline.now();
        let result = change(&mut state, now);
        for action in state.scheduler.poll(now) {
            match action {
                Action::Start(run) if run.request.need == TokenNeed::Code => {
                    state.answer(run.ticket, Answer::Turn(run.id))
                }
                // Counted under the lock, so that a stop either waits for it or has prevented it.
                Action::Start(run) => {
                    let awaiting = self.awaiting_response.token();
                    self.protected.spawn_on(self.clone().run(run, awaiting), &self.runtime);
                }
                Action::Fail(ticket, failure) => state.answer(ticket, Answer::Result(Err(failure))),
                Action::Refresh(token) => drop(self.runtime.spawn(self.clone().refresh_early(token))),
            }
        }
        if state.scheduler.next_wakeup(now).is_some_and(|at| at < state.sleeps_until) {
            self.dispatcher.timer.notify_one();
        }
        result
    }

    /// Polls the scheduler whenever it has asked to be.
    pub(super) async fn keep_time(self: Arc<Self>) {
        loop {
            self.dispatch(|state, _| state.sleeps_until = i64::MIN);
            let sleep_ms = {
                let mut state = lock(&self.dispatcher.state);
                // A pause that has ended since the poll must still count.
                let now = state.timeline.last();
                state.sleeps_until =
                    state.scheduler.next_wakeup(now).unwrap_or(i64::MAX).min(now + MAX_SLEEP_MS);
                (state.sleeps_until - now).max(1).unsigned_abs()
            };
            let _ =
                tokio::time::timeout(Duration::from_millis(sleep_ms), self.dispatcher.timer.notified()).await;
        }
    }

    /// Queues `work` and waits for its result. A caller waits until `deadline`.
    pub(super) async fn request(
        self: &Arc<Self>,
        work: Work,
        class: Class,
        deadline: Instant,
    ) -> Result<Outcome, Failure> {
        match self.wait(work, class, deadline).await? {
            Answer::Result(result) => result,
            Answer::Turn(_) => Err(Failure::unavailable("a consent's turn went to other work")),
        }
    }

    /// Waits for a place in which to send a consent's code. Call it in a task that cannot be cancelled.
    pub(super) async fn turn_for_code(self: &Arc<Self>, app: &App) -> Result<RunGuard<'_>, Failure> {
        let work = self.work(app, TokenSource::App(app.name.clone()), TokenNeed::Code);
        match self.wait(work, Class::Caller, self.deadline()).await? {
            Answer::Turn(id) => Ok(RunGuard { tokens: self, id }),
            Answer::Result(result) => Err(result.err().unwrap_or_else(|| self.too_late(Duration::ZERO))),
        }
    }

    async fn wait(self: &Arc<Self>, work: Work, class: Class, deadline: Instant) -> Result<Answer, Failure> {
        let ((sender, mut receiver), source) = (oneshot::channel(), work.slot.source.clone());
        let ticket = self.dispatch(|state, now| {
            state
                .scheduler
                .submit(work, class, now)
                .inspect(|ticket| drop(state.waiters.insert(*ticket, sender)))
        })?;
        let waiting = Waiting(self, ticket);
        let answer = match class {
            Class::Caller => timeout_at(deadline, &mut receiver).await.ok().and_then(Result::ok),
            _ => (&mut receiver).await.ok(),
        };
        drop(waiting);
        let late = || self.too_late(lock(&self.dispatcher.state).scheduler.queue_time(&source));
        answer.or_else(|| receiver.try_recv().ok()).ok_or_else(late)
    }

    /// For a caller that begins to wait now.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.settings.tokens.wait
    }

    pub(super) fn too_late(&self, retry_in: Duration) -> Failure {
        let why = format!("no token came within {}", humantime::format_duration(self.settings.tokens.wait));
        Failure::Unavailable { why, retry_in }
    }
}
