//! Notices when the database server is another one, or has restarted. Either may have lost the latest commits.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::base::{fingerprint, lock};

#[derive(Default)]
pub struct ServerWatch(Mutex<State>);

#[derive(Default)]
struct State {
    started_at: Option<String>,
    changed_at: Option<Instant>,
}

impl ServerWatch {
    /// `started_at` is when the server that answered was started.
    pub fn observe(&self, started_at: String) {
        let mut state = lock(&self.0);
        if state.started_at.as_ref().is_some_and(|before| *before != started_at) {
            state.changed_at = Some(Instant::now());
        }
        state.started_at = Some(started_at);
    }

    /// Tells this server from others. Zero for SQLite.
    pub fn fingerprint(&self) -> i64 {
        lock(&self.0).started_at.as_deref().map_or(0, |started_at| fingerprint([started_at]))
    }

    /// For a change that this process was not there to see.
    pub fn assume_change(&self) {
        lock(&self.0).changed_at = Some(Instant::now());
    }

    pub fn since_change(&self) -> Option<Duration> {
        self.changed_at().map(|at| at.elapsed())
    }

    pub fn changed_at(&self) -> Option<Instant> {
        lock(&self.0).changed_at
    }
}
