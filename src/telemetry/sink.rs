//! A bounded buffer in front of standard error. When nobody reads the log, lines are dropped and counted.

use std::io::Write;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use prometheus::IntCounter;

use crate::base::lock;

/// Access lines stop here. The broker's own messages may fill twice as much, so a flood cannot hide them.
const ACCESS_ROOM: usize = 1 << 20;
/// Under load, the lines of this long go out in one write.
const BATCH: Duration = Duration::from_millis(10);

pub struct Sink {
    state: Mutex<State>,
    filled: Condvar,
    emptied: Condvar,
    dropped: IntCounter,
}

#[derive(Default)]
struct State {
    buffer: Vec<u8>,
    /// The writer has nothing in hand, and waits to be told.
    idle: bool,
}

impl Sink {
    /// Starts the thread that writes. It lasts as long as the process.
    pub fn start(dropped: IntCounter) -> std::io::Result<&'static Self> {
        let sink = Self { state: Mutex::default(), filled: Condvar::new(), emptied: Condvar::new(), dropped };
        let sink: &'static Self = Box::leak(Box::new(sink));
        std::thread::Builder::new().name("log".into()).spawn(|| sink.drain())?;
        Ok(sink)
    }

    pub fn push_access(&self, write: impl FnOnce(&mut Vec<u8>)) {
        self.push(ACCESS_ROOM, write);
    }

    fn push(&self, room: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let mut state = lock(&self.state);
        if state.buffer.len() >= room {
            return self.dropped.inc();
        }
        write(&mut state.buffer);
        if std::mem::take(&mut state.idle) {
            drop(state);
            self.filled.notify_one();
        }
    }

    fn drain(&self) {
        let mut batch = Vec::new();
        loop {
            let mut state = lock(&self.state);
            while state.buffer.is_empty() {
                state.idle = true;
                self.emptied.notify_all();
                state = self.filled.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
            std::mem::swap(&mut state.buffer, &mut batch);
            drop(state);
            let _ = std::io::stderr().write_all(&batch);
            batch.clear();
            std::thread::sleep(BATCH);
        }
    }

    /// Waits, but not for long, until everything is written.
    pub fn flush(&self) {
        drop(self.emptied.wait_timeout_while(lock(&self.state), Duration::from_secs(1), |state| !state.idle));
    }
}

/// tracing hands over each line in one write.
impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        self.push(2 * ACCESS_ROOM, |buffer| buffer.extend_from_slice(line));
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
