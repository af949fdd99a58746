//! Pauses after failures that say nothing about a grant. They are kept in memory, and bounded.

use std::sync::Mutex;
use std::time::Duration;

use super::Failure;
use crate::base::{Moment, lock};
use crate::config::{App, Settings};
use crate::indeed::RefusalKind;
use crate::model::TokenSlot;

const REMEMBERED_SLOTS: u64 = 10_000;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone)]
struct Pause {
    failures: u32,
    until: Moment,
    why: String,
}

#[derive(Default)]
struct AppPauses {
    throttled: Option<Pause>,
    bad_client: Option<Pause>,
}

pub struct Backoff {
    slots: moka::sync::Cache<TokenSlot, Pause>,
    apps: Vec<Mutex<AppPauses>>,
    max_retry_after: Duration,
}

/// The first `free` failures cost nothing, so that one hiccup does not fail the next call too.
fn pause_after(failures: u32, free: u32) -> Duration {
    match failures.checked_sub(free + 1) {
        Some(doublings) => FIRST_PAUSE.saturating_mul(1 << doublings.min(16)).min(MAX_PAUSE),
        None => Duration::ZERO,
    }
}

fn extend(before: Option<&Pause>, free: u32, why: &str) -> Pause {
    let failures = before.map_or(0, |pause| pause.failures).saturating_add(1);
    let pause = pause_after(failures, free).mul_f64(0.8 + 0.2 * fastrand::f64());
    Pause { failures, until: Moment::now().plus(pause), why: why.into() }
}

impl Backoff {
    pub fn new(settings: &Settings) -> Self {
        let slots = moka::sync::Cache::builder()
            .max_capacity(REMEMBERED_SLOTS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(6 * MAX_PAUSE)
            .build();
        let apps = settings.apps.iter().map(|_| Mutex::default()).collect();
        Self { slots, apps, max_retry_after: settings.limits.retry_after }
    }

    /// Fails while a pause lasts. An operator's `forced` exchange waits only for Indeed's own `Retry-After`.
    pub fn check(&self, app: &App, slot: &TokenSlot, forced: bool) -> Result<(), Failure> {
        let (own, shared) = (self.slots.get(slot), lock(&self.apps[app.index.0]));
        let ours = shared.bad_client.iter().chain(&own).filter(|_| !forced);
        match shared.throttled.iter().chain(ours).find(|pause| !pause.until.has_passed(Moment::now())) {
            Some(pause) => {
                Err(Failure::Unavailable { why: pause.why.clone(), retry_in: pause.until.remaining() })
            }
            None => Ok(()),
        }
    }

    /// Notes how an exchange went, and returns the pause that follows.
    pub fn note(&self, app: &App, slot: &TokenSlot, refusal: Option<(RefusalKind, &str)>) -> Duration {
        let mut shared = lock(&self.apps[app.index.0]);
        match refusal {
            // The store keeps the verdicts on grants, with their own rechecks.
            None | Some((RefusalKind::InvalidGrant | RefusalKind::Other, _)) => {
                self.slots.invalidate(slot);
                shared.bad_client = None;
                shared.throttled.take_if(|pause| pause.until.has_passed(Moment::now()));
                Duration::ZERO
            }
            Some((RefusalKind::Throttled(retry_after), why)) => {
                // Exchanges that were under way together make one pause, not a longer one each.
                let running = shared.throttled.clone().filter(|pause| !pause.until.has_passed(Moment::now()));
                let mut pause = running.unwrap_or_else(|| extend(shared.throttled.as_ref(), 0, why));
                let asked = retry_after.unwrap_or(Duration::from_secs(1)).min(self.max_retry_after);
                pause.until = Moment::now().plus(asked.max(pause.until.remaining()));
                shared.throttled.insert(pause).until.remaining()
            }
            Some((kind, why)) => {
                if kind == RefusalKind::BadClient {
                    shared.bad_client = Some(extend(shared.bad_client.as_ref(), 2, why));
                }
                let pause = extend(self.slots.get(slot).as_ref(), 1, why);
                let retry_in = pause.until.remaining();
                self.slots.insert(slot.clone(), pause);
                retry_in
            }
        }
    }

    /// Forgets failures that new credentials may have mended.
    pub fn reset(&self, app: &App) {
        lock(&self.apps[app.index.0]).bad_client = None;
        self.slots.invalidate_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_start_after_the_free_failures_and_are_capped() {
        let pauses = [1, 2, 3, 4, 9, u32::MAX].map(|failures| pause_after(failures, 1).as_millis());
        assert_eq!(pauses, [0, 250, 500, 1000, 10_000, 10_000]);
    }
}
