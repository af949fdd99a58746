//! Delivers the store's outbox to `webhook.url`, signed as Standard Webhooks specifies.
//!
//! A message leaves the outbox only after the receiver has taken it, so a crash repeats it and never loses it.

mod receiver;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use prometheus::{IntCounter, Registry};
use serde_json::Value;

use crate::base::Moment;
use crate::indeed::http_client;
use crate::model::{DeliveryOutcome, WebhookMessage};
use crate::telemetry::metrics::counters;
use crate::tokens::Tokens;
use crate::{config, store};
use receiver::Receiver;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// Longer than any delivery. Other replicas wait this long for one that died.
const TURN: Duration = receiver::TIMEOUT.saturating_add(Duration::from_secs(5));
const AT_ONCE: i64 = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
const GIVE_UP_AFTER: Duration = Duration::from_secs(7 * 86_400);
const MOST_WAITING: i64 = 50_000;
const TRIM_INTERVAL: Duration = Duration::from_secs(60);

pub fn start(tokens: Arc<Tokens>, tls: &rustls::ClientConfig, registry: &Registry) -> config::Result<()> {
    let help = "Tries to deliver a webhook, and messages that were given up.";
    let outcomes = counters(registry, "webhook_deliveries_total", help, &["outcome"]);
    let [delivered, failed, dropped] =
        ["delivered", "failed", "dropped"].map(|outcome| outcomes.with_label_values(&[outcome]));
    let settings = &tokens.settings;
    let Some(webhook) = &settings.webhook else { return Ok(()) };
    let receiver = Receiver {
        http: http_client(tls, settings.egress.as_ref(), settings.timeouts.connect)?,
        url: webhook.url.clone(),
        secret: webhook.secret.clone(),
    };
    tokio::spawn(Courier { tokens, receiver, trim_at: Moment::now(), delivered, failed, dropped }.run());
    Ok(())
}

struct Courier {
    tokens: Arc<Tokens>,
    receiver: Receiver,
    trim_at: Moment,
    delivered: IntCounter,
    failed: IntCounter,
    dropped: IntCounter,
}

impl Courier {
    async fn run(mut self) {
        loop {
            match self.round().await {
                Ok(true) => continue,
                Ok(false) => {}
                // An outage is logged once, where it is found.
                Err(_) if self.tokens.store.check_up().is_err() => {}
                Err(error) => tracing::warn!(%error, "webhooks wait for the store"),
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Tries a batch. Returns whether the receiver took any of it, so that one that is down is not hammered.
    async fn round(&mut self) -> store::Result<bool> {
        if !self.tokens.store.has_due_messages().await? {
            return Ok(false);
        }
        self.trim().await?;
        let store = &self.tokens.store;
        let Some((turn, mut messages)) = store.begin_delivery(TURN, AT_ONCE).await? else { return Ok(false) };
        // One for each grant at a time keeps its messages in order while the receiver is well.
        let mut grants = HashSet::new();
        messages.retain(|message| grants.insert(grant_of(message)));
        let before = self.delivered.get();
        let fates = join_all(messages.into_iter().map(|message| self.deliver(message))).await;
        store.end_delivery(turn, &fates).await?;
        Ok(self.delivered.get() > before)
    }

    async fn trim(&mut self) -> store::Result<()> {
        if self.trim_at.has_passed(Moment::now()) {
            self.trim_at = Moment::now().plus(TRIM_INTERVAL);
            let count = self.tokens.store.trim_outbox(MOST_WAITING).await?;
            if count > 0 {
                self.dropped.inc_by(count);
                tracing::error!(count, "the oldest webhooks were dropped: over {MOST_WAITING} were waiting");
            }
        }
        Ok(())
    }

    async fn deliver(&self, message: WebhookMessage) -> (String, DeliveryOutcome) {
        let Err(failure) = self.receiver.post(&message).await else {
            self.delivered.inc();
            return (message.id, DeliveryOutcome::Remove);
        };
        self.failed.inc();
        let (id, attempts, error) = (&message.id, message.attempts + 1, &failure.why);
        if message.age >= GIVE_UP_AFTER {
            self.dropped.inc();
            tracing::error!(id, grant = grant_of(&message), attempts, error, "a webhook was given up");
            return (message.id, DeliveryOutcome::Remove);
        }
        let wait = backoff(attempts, failure.retry_after, fastrand::f64());
        tracing::warn!(id, attempts, error, retry_in_s = wait.as_secs(), "a webhook was not delivered");
        (message.id, DeliveryOutcome::RetryIn(wait))
    }
}

fn grant_of(message: &WebhookMessage) -> Option<String> {
    serde_json::from_str::<Value>(&message.body).ok()?["data"]["grant"].as_str().map(str::to_owned)
}

/// The wait after `failures` tries. `jitter`, from 0 to 1, adds up to a fifth.
fn backoff(failures: i64, asked: Duration, jitter: f64) -> Duration {
    let doubled = Duration::from_secs(1 << (failures - 1).clamp(0, 20));
    doubled.max(asked).min(LONGEST_WAIT).mul_f64(1.0 + jitter / 5.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_up_to_an_hour_and_heed_the_receiver() {
        let waits = [1, 2, 3, 12, 13, i64::MAX].map(|tries| backoff(tries, Duration::ZERO, 0.0).as_secs());
        assert_eq!(waits, [1, 2, 4, 2048, 3600, 3600]);
        assert_eq!(backoff(1, Duration::from_secs(100), 1.0).as_secs(), 120);
        assert_eq!(backoff(1, Duration::MAX, 0.0), LONGEST_WAIT);
    }
}
