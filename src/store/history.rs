//! A grant's history, and the webhook messages that tell of it. Both are written with the change itself.

use serde_json::json;

use super::db::Tx;
use super::tables::{employers, events, grants, outbox};
use super::{Result, Store};
use crate::base::rfc3339;
use crate::model::{Cause, Event, EventKind, GrantId};

impl Store {
    /// The transaction must hold the grant's lock, and must already have made the change.
    pub(super) async fn record(
        &self,
        tx: &mut Tx,
        id: &GrantId,
        kind: EventKind,
        detail: &str,
    ) -> Result<()> {
        let seq = events::append(tx, id, kind, detail).await?;
        if self.webhooks && kind.has_webhook() {
            queue_webhook(tx, id, kind, seq, detail).await?;
        }
        Ok(())
    }

    /// Up to `limit` events from before the one numbered `before`, newest first. `None` if the id is unknown.
    pub async fn history(
        &self,
        id: &GrantId,
        before: Option<i64>,
        limit: usize,
    ) -> Result<Option<Vec<Event>>> {
        self.check_up()?;
        let mut tx = self.db.read().await?;
        let page = events::page(&mut tx, id, before.unwrap_or(i64::MAX), limit).await?;
        let is_known = !page.is_empty()
            || events::latest(&mut tx, id).await? > 0
            || grants::get(&mut tx, id).await?.is_some();
        tx.commit(is_known.then_some(page)).await
    }

    pub async fn record_hand_out(&self, id: &GrantId, detail: &str) -> Result<()> {
        self.check_up()?;
        let mut tx = self.db.write().await?;
        tx.lock(id.as_str()).await?;
        self.record(&mut tx, id, EventKind::TokenHandedOut, detail).await?;
        tx.commit(()).await
    }
}

async fn queue_webhook(tx: &mut Tx, id: &GrantId, kind: EventKind, seq: i64, detail: &str) -> Result<()> {
    let Some(grant) = grants::get(tx, id).await? else { return Ok(()) };
    let enabled = employers::of_grant(tx, id).await?.into_iter().filter(|employer| employer.enabled);
    let body = json!({
        "type": format!("grant.{}", kind.as_str()),
        "timestamp": rfc3339(tx.now),
        "data": {
            "grant": grant.id,
            "sequence": seq,
            "app": grant.app,
            "user": grant.user,
            "email": grant.email,
            "reference": grant.reference,
            "state": if kind == EventKind::Deleted { "deleted" } else { grant.state.as_str() },
            "cause": grant.cause.map(Cause::as_str),
            "detail": detail,
            "employers": enabled.map(|employer| json!({"id": employer.id, "name": employer.name})).collect::<Vec<_>>(),
        },
    });
    outbox::insert(tx, &body.to_string()).await
}
