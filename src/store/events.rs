//! A grant's history, and the webhook messages that tell of it. Both are written with the change itself.

use serde_json::json;

use super::grants::{Cause, grant_in, named_enum};
use super::sql::Tx;
use super::{Result, Store};
use crate::base::{GrantId, random_bytes, rfc3339, text};

/// Kept for each kind, so that frequent events cannot push out rare ones.
const KEPT_PER_KIND: i64 = 20;

named_enum! {
    /// What happened to a grant.
    EventKind {
        Connected = "connected",
        Imported = "imported",
        Failing = "failing",
        ConsentRequired = "consent_required",
        Recovered = "recovered",
        EmployerDenied = "employer_denied",
        EmployersChanged = "employers_changed",
        TokenHandedOut = "token_handed_out",
        Deleted = "deleted",
    }
}

impl EventKind {
    fn has_webhook(self) -> bool {
        !matches!(self, Self::TokenHandedOut | Self::EmployerDenied)
    }
}

impl Store {
    /// The transaction must hold the grant's lock, and must already have made the change.
    pub(super) async fn record(
        &self,
        tx: &mut Tx,
        id: &GrantId,
        kind: EventKind,
        detail: &str,
    ) -> Result<()> {
        let seq =
            tx.number("SELECT max(seq) AS n FROM broker_events WHERE grant_id = $1", args![id]).await? + 1;
        let sql = "INSERT INTO broker_events (grant_id, seq, at, kind, detail) VALUES ($1, $2, $3, $4, $5)";
        tx.run(sql, args![id, seq, tx.now, kind.as_str(), detail]).await?;
        tx.run(
            "DELETE FROM broker_events WHERE grant_id = $1 AND kind || '' = $2 AND seq <= (SELECT seq FROM broker_events \
             WHERE grant_id = $1 AND kind || '' = $2 ORDER BY seq DESC LIMIT 1 OFFSET $3)",
            args![id, kind.as_str(), KEPT_PER_KIND],
        )
        .await?;
        if self.webhooks && kind.has_webhook() {
            queue_webhook(tx, id, kind, seq, detail).await?;
        }
        Ok(())
    }
}

async fn queue_webhook(tx: &mut Tx, id: &GrantId, kind: EventKind, seq: i64, detail: &str) -> Result<()> {
    let Some(grant) = grant_in(tx, id).await? else { return Ok(()) };
    let enabled = grant.employers.iter().filter(|employer| employer.enabled);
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
    let message = format!("msg_{}", text::hex(&random_bytes::<12>()));
    let sql = "INSERT INTO broker_outbox (id, body, created_at, due_at) VALUES ($1, $2, $3, $3)";
    tx.run(sql, args![&message, &body.to_string(), tx.now]).await.map(drop)
}
