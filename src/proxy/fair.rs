//! A rate limit whose waiting employers take turns, so that a busy one cannot starve the rest.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use tokio::sync::oneshot;

use crate::base::lock;
use crate::config::RateLimit;

pub struct FairLimiter {
    rate: DefaultDirectRateLimiter,
    interval: Duration,
    max_wait: Duration,
    waiting: Mutex<Waiting>,
}

/// An employer is in `turns` exactly while it has a queue.
#[derive(Default)]
struct Waiting {
    turns: VecDeque<String>,
    queues: HashMap<String, VecDeque<oneshot::Sender<()>>>,
    serving: bool,
}

impl FairLimiter {
    pub fn new(limit: &RateLimit) -> Arc<Self> {
        let burst = u32::try_from(limit.burst).ok().and_then(NonZeroU32::new).unwrap_or(NonZeroU32::MIN);
        let quota = Quota::with_period(limit.interval)
            .unwrap_or(Quota::per_second(NonZeroU32::MAX))
            .allow_burst(burst);
        Arc::new(Self {
            rate: RateLimiter::direct(quota),
            interval: limit.interval,
            max_wait: limit.max_wait,
            waiting: Mutex::default(),
        })
    }

    /// Waits for the employer's turn. The error is when to try again.
    pub async fn wait(self: &Arc<Self>, employer: &str) -> Result<(), Duration> {
        let turn = {
            let mut waiting = lock(&self.waiting);
            let first_in = match waiting.turns.is_empty().then(|| self.take()) {
                Some(Ok(())) => return Ok(()),
                Some(Err(first_in)) => first_in,
                None => Duration::ZERO,
            };
            // In each round before ours, every employer that still waits goes once.
            let rounds = waiting.queues.get(employer).map_or(0, VecDeque::len) + 1;
            let ahead: usize = waiting.queues.values().map(|queue| queue.len().min(rounds)).sum();
            let expected = first_in + self.interval.saturating_mul(u32::try_from(ahead).unwrap_or(u32::MAX));
            if expected >= self.max_wait {
                return Err(expected);
            }
            let (sender, turn) = oneshot::channel();
            if rounds == 1 {
                waiting.turns.push_back(employer.into());
            }
            waiting.queues.entry(employer.into()).or_default().push_back(sender);
            if !std::mem::replace(&mut waiting.serving, true) {
                tokio::spawn(self.clone().serve());
            }
            turn
        };
        tokio::time::timeout(self.max_wait, turn).await.ok().and_then(Result::ok).ok_or(self.interval)
    }

    fn take(&self) -> Result<(), Duration> {
        self.rate.check().map_err(|not_until| not_until.wait_time_from(self.rate.clock().now()))
    }

    async fn serve(self: Arc<Self>) {
        while let Some(pause) = self.serve_due() {
            tokio::time::sleep(pause).await;
        }
    }

    /// Lets through as many as the rate allows. Returns when to go on, if any still wait.
    fn serve_due(&self) -> Option<Duration> {
        let waiting = &mut *lock(&self.waiting);
        while let Some(employer) = waiting.turns.pop_front() {
            let Some(queue) = waiting.queues.get_mut(&employer) else { continue };
            queue.retain(|waiter| !waiter.is_closed());
            if !queue.is_empty() {
                if let Err(pause) = self.take() {
                    waiting.turns.push_front(employer);
                    return Some(pause);
                }
                let _ = queue.pop_front().map(|waiter| waiter.send(()));
            }
            if queue.is_empty() {
                waiting.queues.remove(&employer);
            } else {
                waiting.turns.push_back(employer);
            }
        }
        waiting.serving = false;
        None
    }
}
