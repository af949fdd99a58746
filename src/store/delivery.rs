//! The lease on delivering webhook messages, which one replica has at a time.

use std::time::Duration;

use super::tables::{meta, outbox};
use super::{Result, Store};
use crate::model::{DeliveryOutcome, WebhookMessage};

pub struct DeliveryLease {
    ends_at: i64,
}

impl Store {
    /// Cheap enough to ask every second.
    pub async fn has_due_messages(&self) -> Result<bool> {
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let due = outbox::has_due(&mut tx).await?;
        tx.commit(due).await
    }

    /// Takes the lease for `length`, with up to `limit` due messages. `None` while another replica has it.
    pub async fn begin_delivery(
        &self,
        length: Duration,
        limit: i64,
    ) -> Result<Option<(DeliveryLease, Vec<WebhookMessage>)>> {
        let mut tx = self.db.write().await?;
        let Some(ends_at) = meta::claim_delivery(&mut tx, length).await? else {
            return tx.commit(None).await;
        };
        let messages = outbox::due(&mut tx, limit).await?;
        tx.commit(Some((DeliveryLease { ends_at }, messages))).await
    }

    pub async fn end_delivery(
        &self,
        lease: DeliveryLease,
        outcomes: &[(String, DeliveryOutcome)],
    ) -> Result<()> {
        let mut tx = self.db.write().await?;
        for (id, outcome) in outcomes {
            match outcome {
                DeliveryOutcome::Remove => outbox::delete(&mut tx, id).await?,
                DeliveryOutcome::RetryIn(wait) => outbox::retry_in(&mut tx, id, *wait).await?,
            }
        }
        meta::release_delivery(&mut tx, lease.ends_at).await?;
        tx.commit(()).await
    }

    /// Removes the oldest messages beyond `max`, and returns how many that is.
    pub async fn trim_outbox(&self, max: i64) -> Result<u64> {
        let mut tx = self.db.write().await?;
        let removed = outbox::trim(&mut tx, max).await?;
        tx.commit(removed).await
    }
}
