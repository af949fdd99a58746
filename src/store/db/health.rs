//! Whether the store answers and can write, and if not, why.

use std::sync::Mutex;
use std::time::Duration;

use super::error::{Error, Result};
use crate::base::{Moment, lock};

/// A longer silence between two polls, which are a second apart, means that we or the store stood still.
const MAX_GAP: Duration = Duration::from_secs(3);
/// How often an idle replica proves that it could save.
const WRITE_CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// Every value of [`Health::cause`].
pub const CAUSES: [&str; 8] =
    ["unreachable", "refused", "other_store", "damaged", "standby", "read_only", "full", "write_failed"];

pub struct Health(Mutex<State>);

struct State {
    down: Option<Error>,
    /// Why writes fail, while reads may still work.
    write_fault: Option<Error>,
    next_write_check: Moment,
    steady_since: Moment,
    last_answer: Moment,
}

impl Health {
    pub fn new() -> Self {
        let now = Moment::now();
        Self(Mutex::new(State {
            down: None,
            write_fault: None,
            next_write_check: now,
            steady_since: now,
            last_answer: now,
        }))
    }

    /// Takes the result of the read that recurs every second.
    pub fn observe_poll<T>(&self, result: &Result<T>) {
        let (mut state, now) = (lock(&self.0), Moment::now());
        match (result, &state.down) {
            (Ok(_), Some(_)) => tracing::info!("the store is back"),
            (Err(error), before) if is_new(error, before) => {
                tracing::error!(%error, "the store is down; cached tokens keep serving")
            }
            _ => {}
        }
        if result.is_err() || state.down.is_some() || now.since(state.last_answer) > MAX_GAP {
            state.steady_since = now;
        }
        state.last_answer = now;
        state.down = result.as_ref().err().cloned();
    }

    pub fn observe_write_fault(&self, error: &Error) {
        let mut state = lock(&self.0);
        if is_new(error, &state.write_fault) {
            tracing::error!(%error, "the store cannot write; valid tokens keep serving, but no new ones can be had");
        }
        state.write_fault = Some(error.clone());
    }

    pub fn observe_write_check(&self, result: &Result<()>) {
        if let Err(error) = result {
            return self.observe_write_fault(error);
        }
        let mut state = lock(&self.0);
        if state.write_fault.take().is_some() {
            tracing::info!("the store can write again");
        }
        state.next_write_check =
            Moment::now().plus(WRITE_CHECK_INTERVAL.mul_f64(0.8 + 0.2 * fastrand::f64()));
    }

    /// After a write has failed in a way that does not tell whether others would.
    pub fn hasten_write_check(&self) {
        lock(&self.0).next_write_check = Moment::now();
    }

    pub fn needs_write_check(&self) -> bool {
        let state = lock(&self.0);
        state.write_fault.is_some() || state.next_write_check.has_passed(Moment::now())
    }

    /// The error, while not even reads work.
    pub fn check(&self) -> Result<()> {
        lock(&self.0).down.clone().map_or(Ok(()), Err)
    }

    /// `None` while the store answers, is the primary and can write.
    pub fn cause(&self) -> Option<&'static str> {
        let state = lock(&self.0);
        Some(match state.down.as_ref().or(state.write_fault.as_ref())? {
            Error::Standby => "standby",
            Error::ReadOnly(_) => "read_only",
            Error::Full(_) => "full",
            _ if state.down.is_none() => "write_failed",
            Error::Unavailable(_) => "unreachable",
            Error::OtherStore(_) => "other_store",
            Error::Damaged(_) => "damaged",
            Error::Refused(_) | Error::TooNew { .. } | Error::WrongKey(_) | Error::Settings(_) => "refused",
        })
    }

    /// For how long the store has been seen to answer without a break.
    pub fn steady_for(&self) -> Duration {
        let state = lock(&self.0);
        let stale = state.down.is_some() || Moment::now().since(state.last_answer) > MAX_GAP;
        if stale { Duration::ZERO } else { state.last_answer.since(state.steady_since) }
    }
}

/// An outage often begins with a closed connection and shows its real cause only on the next try.
fn is_new(error: &Error, before: &Option<Error>) -> bool {
    before.as_ref().is_none_or(|before| before.to_string() != error.to_string())
}
