//! Queues in which waiting callers go before background work.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use tokio::sync::oneshot;

use crate::base::lock;

/// A semaphore that reads each waiter's urgency when a place comes free, since it can rise meanwhile.
pub struct Gate(Mutex<State>);

struct State {
    free: usize,
    queue: VecDeque<(Arc<AtomicBool>, oneshot::Sender<Pass>)>,
}

/// A place, given up when dropped.
pub struct Pass(Option<Arc<Gate>>);

impl Gate {
    pub fn new(places: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(State { free: places, queue: VecDeque::new() })))
    }

    pub async fn enter(self: &Arc<Self>, urgent: &Arc<AtomicBool>) -> Pass {
        let (sender, receiver) = oneshot::channel();
        {
            let mut state = lock(&self.0);
            if state.free > 0 {
                state.free -= 1;
                return Pass(Some(self.clone()));
            }
            state.queue.push_back((urgent.clone(), sender));
        }
        receiver.await.expect("the gate keeps a waiter until it hands over a pass")
    }
}

impl Drop for Pass {
    fn drop(&mut self) {
        let Some(gate) = self.0.take() else { return };
        let mut state = lock(&gate.0);
        loop {
            let next = state.queue.iter().position(|(urgent, _)| urgent.load(Ordering::Relaxed)).unwrap_or(0);
            let Some((_, waiter)) = state.queue.remove(next) else { break };
            match waiter.send(Self(Some(gate.clone()))) {
                Ok(()) => return,
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
        state.free += 1;
    }
}

/// One gate of one place for each name in use.
#[derive(Default)]
pub struct Turns(Mutex<HashMap<String, Weak<Gate>>>);

impl Turns {
    pub async fn enter(&self, name: String, urgent: &Arc<AtomicBool>) -> Pass {
        let gate = {
            let mut gates = lock(&self.0);
            gates.get(&name).and_then(Weak::upgrade).unwrap_or_else(|| {
                if gates.len() == gates.capacity() {
                    gates.retain(|_, gate| gate.strong_count() > 0);
                }
                let gate = Gate::new(1);
                gates.insert(name, Arc::downgrade(&gate));
                gate
            })
        };
        gate.enter(urgent).await
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_waiter_that_becomes_urgent_goes_first_and_one_that_left_is_skipped() {
        let gate = Gate::new(1);
        let flags = [false, false, false].map(|urgent| Arc::new(AtomicBool::new(urgent)));
        let held = gate.enter(&flags[0]).now_or_never().unwrap();
        let [mut left, mut background, mut promoted] = [0, 1, 2].map(|n| Box::pin(gate.enter(&flags[n])));
        for waiter in [&mut left, &mut background, &mut promoted] {
            assert!(waiter.now_or_never().is_none());
        }
        drop(left);
        flags[2].store(true, Ordering::Relaxed);
        drop(held);
        assert!((&mut background).now_or_never().is_none());
        drop(promoted.now_or_never().unwrap());
        assert!(background.now_or_never().is_some());
    }

    #[test]
    fn names_that_are_no_longer_in_use_are_forgotten() {
        let (turns, urgent) = (Turns::default(), Arc::new(AtomicBool::new(true)));
        for name in 0..10_000 {
            drop(turns.enter(name.to_string(), &urgent).now_or_never().unwrap());
        }
        assert!(lock(&turns.0).len() < 10);
    }
}
