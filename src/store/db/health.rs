//! Whether the store answers, and for how long it has, as the periodic read of changes finds it.

use std::sync::Mutex;
use std::time::Duration;

use super::error::{Error, Result};
use crate::base::{Moment, lock};

/// A longer silence between two reads, which are a second apart, means that we or the store stood still.
const LONGEST_GAP: Duration = Duration::from_secs(3);

pub struct Health(Mutex<State>);

struct State {
    down: Option<Error>,
    steady_since: Moment,
    last_answer: Moment,
}

impl Health {
    pub fn new() -> Self {
        let now = Moment::now();
        Self(Mutex::new(State { down: None, steady_since: now, last_answer: now }))
    }

    pub fn observe<T>(&self, result: &Result<T>) {
        let (mut state, now) = (lock(&self.0), Moment::now());
        match (result, &state.down) {
            (Ok(_), Some(_)) => tracing::info!("the store is back"),
            (Err(error), None) => tracing::error!(%error, "the store is down; cached tokens keep serving"),
            _ => {}
        }
        if result.is_err() || state.down.is_some() || now.since(state.last_answer) > LONGEST_GAP {
            state.steady_since = now;
        }
        state.last_answer = now;
        state.down = result.as_ref().err().cloned();
    }

    /// For how long the store has been seen to answer without a break.
    pub fn steady_for(&self) -> Duration {
        let state = lock(&self.0);
        let stale = state.down.is_some() || Moment::now().since(state.last_answer) > LONGEST_GAP;
        if stale { Duration::ZERO } else { state.last_answer.since(state.steady_since) }
    }

    /// Fails at once during an outage, so that callers do not each wait to find out.
    pub fn check(&self) -> Result<()> {
        lock(&self.0).down.clone().map_or(Ok(()), Err)
    }
}
