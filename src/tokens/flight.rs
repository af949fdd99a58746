//! Single flight: all callers of one key share one lookup, which runs as a task of its own.
//!
//! The cache is written only under the lock on the flights. So a change in the store either marks a
//! flight before it publishes, or removes what it published.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;

use super::cache::Token;
use super::exchange::Job;
use super::key::{Key, KeyRef};
use super::{Failure, Tokens};
use crate::base::{Moment, lock};
use crate::model::TokenNeed;

/// The least time between replacements of a token while they keep helping.
const HELPFUL_SPACING: Duration = Duration::from_millis(250);

type Outcome = Result<Arc<Token>, Failure>;

#[derive(Default)]
pub struct Flights(Mutex<HashMap<Key, Arc<Flight>>>);

struct Flight {
    job: Job,
    /// The store changed since this flight read it.
    stale: AtomicBool,
    outcome: watch::Sender<Option<Outcome>>,
}

impl Tokens {
    /// Gets a token that is not in memory: from the store, or by an exchange.
    pub async fn fetch(self: &Arc<Self>, key: KeyRef<'_>) -> Outcome {
        self.wait_for(&key.to_key(), TokenNeed::Any).await
    }

    /// Gets a token in place of one that Indeed rejected. `None` if this key's token was already replaced
    /// within `interval`, which shows that new tokens do not help.
    pub async fn replace(
        self: &Arc<Self>,
        rejected: &Token,
        mut interval: Duration,
    ) -> Result<Option<Arc<Token>>, Failure> {
        let now = Moment::now();
        if let Some(newer) =
            self.cache.valid(rejected.key(), now).filter(|token| token.serial != rejected.serial)
        {
            return Ok(Some(newer));
        }
        // The last replacement did help, so another may. That is so if each new token of a grant ends the others.
        if rejected.helped.load(Ordering::Relaxed) && interval <= self.settings.tokens.replace_interval {
            let spacing = interval.min(HELPFUL_SPACING);
            tokio::time::sleep(
                rejected.replaced_at.map_or(Duration::ZERO, |at| at.plus(spacing).remaining()),
            )
            .await;
            interval = Duration::ZERO;
        } else if rejected.replaced_at.is_some_and(|at| !at.plus(interval).has_passed(now)) {
            return Ok(None);
        }
        let token = self.wait_for(&rejected.key, TokenNeed::Replacement(rejected.serial, interval)).await?;
        Ok((token.serial != rejected.serial).then_some(token))
    }

    async fn wait_for(self: &Arc<Self>, key: &Key, need: TokenNeed) -> Outcome {
        struct Waiting<'a>(&'a Tokens);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.waiters.fetch_sub(1, Ordering::Relaxed);
            }
        }
        let others = self.waiters.fetch_add(1, Ordering::Relaxed);
        let _waiting = Waiting(self);
        if others >= self.settings.limits.token_waiters {
            return Err(Failure::Overloaded);
        }
        let wait = self.settings.tokens.wait;
        tokio::time::timeout(wait, self.fly(key, need, true)).await.unwrap_or_else(|_| {
            Err(Failure::unavailable(format!("no token came within {}", humantime::format_duration(wait))))
        })
    }

    /// Joins the flight for `key`, or starts one.
    pub(super) async fn fly(self: &Arc<Self>, key: &Key, need: TokenNeed, urgent: bool) -> Outcome {
        let mut rejoined = false;
        loop {
            let (mut outcome, their_need) = match self.board(key, need, urgent)? {
                Boarding::Cached(token) => return Ok(token),
                Boarding::Started(outcome) => (outcome, None),
                Boarding::Joined(outcome, their_need) => (outcome, Some(their_need)),
            };
            let outcome = outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
            let outcome = outcome.unwrap_or_else(|| Err(Failure::unavailable("the lookup was cut short")));
            let answers_us = match (&outcome, their_need) {
                (_, None) => true,
                (Ok(token), Some(theirs)) => theirs == need || need.unwanted() != Some(token.serial),
                // That flight may have read the store before the grant that this caller knows of was saved.
                (Err(failure), Some(_)) if failure.is_final() => false,
                (Err(_), Some(theirs)) => theirs == need,
            };
            if answers_us || std::mem::replace(&mut rejoined, true) {
                return outcome;
            }
        }
    }

    fn board(self: &Arc<Self>, key: &Key, need: TokenNeed, urgent: bool) -> Result<Boarding, Failure> {
        let mut flights = lock(&self.flights.0);
        if let Some(token) = self
            .cache
            .valid(key.borrowed(), Moment::now())
            .filter(|token| need.unwanted() != Some(token.serial))
        {
            return Ok(Boarding::Cached(token));
        }
        if let Some(flight) = flights.get(key) {
            flight.job.urgent.fetch_or(urgent, Ordering::Relaxed);
            return Ok(Boarding::Joined(flight.outcome.subscribe(), flight.job.need));
        }
        // Flights outlive callers that hang up, so they need a bound of their own.
        if flights.len() >= self.settings.limits.token_waiters + super::BACKGROUND_FLIGHTS {
            return Err(Failure::Overloaded);
        }
        let (sender, receiver) = watch::channel(None);
        let early = sender.clone();
        let job =
            Job::new(need, urgent).on_delay(move |failure| drop(early.send_replace(Some(Err(failure)))));
        let flight = Arc::new(Flight { job, stale: AtomicBool::new(false), outcome: sender });
        flights.insert(key.clone(), flight.clone());
        drop(flights);
        self.runtime.spawn(Landing { tokens: self.clone(), key: key.clone(), flight, outcome: None }.run());
        Ok(Boarding::Started(receiver))
    }

    /// Drops what is cached for `keys`, and makes flights under way for them read the store again.
    pub(super) fn forget(&self, keys: impl Iterator<Item = Key>) {
        for key in keys {
            let flights = lock(&self.flights.0);
            if let Some(flight) = flights.get(&key) {
                flight.stale.store(true, Ordering::Relaxed);
            }
            self.cache.remove(&key);
        }
    }

    pub(super) fn forget_all(&self) {
        let flights = lock(&self.flights.0);
        flights.values().for_each(|flight| flight.stale.store(true, Ordering::Relaxed));
        self.cache.clear();
    }

    /// Frees the memory of tokens that lapsed.
    pub(super) fn forget_expired(&self) {
        for key in self.cache.expired() {
            let _flights = lock(&self.flights.0);
            if self.cache.valid(key.borrowed(), Moment::now()).is_none() {
                self.cache.remove(&key);
            }
        }
    }
}

enum Boarding {
    Cached(Arc<Token>),
    Started(watch::Receiver<Option<Outcome>>),
    Joined(watch::Receiver<Option<Outcome>>, TokenNeed),
}

/// A flight's task. Dropping it publishes the outcome and frees the key, even after a panic.
struct Landing {
    tokens: Arc<Tokens>,
    key: Key,
    flight: Arc<Flight>,
    outcome: Option<Outcome>,
}

impl Landing {
    async fn run(mut self) {
        for _ in 0..3 {
            self.flight.stale.store(false, Ordering::Relaxed);
            let outcome =
                self.outcome.insert(Box::pin(self.tokens.resolve(&self.key, &self.flight.job)).await);
            let may_differ_now = outcome.as_ref().err().is_none_or(Failure::is_final);
            if !(may_differ_now && self.flight.stale.load(Ordering::Relaxed)) {
                break;
            }
        }
    }
}

impl Drop for Landing {
    fn drop(&mut self) {
        let outcome =
            self.outcome.take().unwrap_or_else(|| Err(Failure::unavailable("the lookup was cut short")));
        let mut flights = lock(&self.tokens.flights.0);
        match (&outcome, self.flight.job.need) {
            (Ok(token), _) if !self.flight.stale.load(Ordering::Relaxed) => {
                self.tokens.cache.insert(token.clone())
            }
            (Err(failure), TokenNeed::Replacement(..)) if failure.is_final() => {
                self.tokens.cache.remove(&self.key)
            }
            (Err(Failure::NotConnected), _) => self.tokens.cache.remove(&self.key),
            _ => {}
        }
        flights.remove(&self.key);
        drop(flights);
        self.flight.outcome.send_replace(Some(outcome));
    }
}
