//! A flow: one opening of a link in one browser. Any replica can take it on from here.

use std::time::Duration;

use serde::Deserialize;

use super::Digest;
use super::links::{Link, LinkState, end_link, link_in, lock_link};
use crate::base::{Secret, millis};
use crate::store::grants::named_enum;
use crate::store::sql::Tx;
use crate::store::{Error, Result, Store};

/// The time that a customer has for each step: at Indeed, and at the picker.
pub const FLOW_LIFETIME: Duration = Duration::from_secs(3600);
/// An exchange with no result after this long has probably died with its process.
const REDEEM_TIME: Duration = Duration::from_secs(120);
/// A row outlives its use, since it is what makes a save safe to repeat after a long outage.
const ROW_LIFETIME: Duration = Duration::from_secs(86_400);
/// Flows of one link at one stage. The oldest makes room, so opening a link never uses it up.
const KEPT_PER_STAGE: i64 = 16;

named_enum! {
    /// How far a flow has come.
    Stage {
        /// The browser is at Indeed. Only now is its `state` accepted.
        Started = "started",
        Redeeming = "redeeming",
        /// Indeed has said who the user is, and that is saved.
        SignedIn = "signed_in",
        Declined = "declined",
        Failed = "failed",
    }
}

#[derive(Clone, Deserialize)]
pub struct FlowSecrets {
    /// The link's own id, for the way back to it.
    pub link_id: Secret,
    pub verifier: Secret,
    pub nonce: Secret,
}

#[derive(Clone)]
pub struct Flow {
    pub id: Digest,
    pub stage: Stage,
    pub secrets: FlowSecrets,
    pub link: Link,
}

fn place(id: &Digest) -> String {
    format!("flow/{}", id.as_str())
}

impl Store {
    pub async fn begin_flow(
        &self,
        link: &Digest,
        id: &Digest,
        browser: &Digest,
        secrets: &FlowSecrets,
    ) -> Result<()> {
        let plain = serde_json::json!({
            "link_id": secrets.link_id.expose(),
            "verifier": secrets.verifier.expose(),
            "nonce": secrets.nonce.expose(),
        });
        let mut tx = self.pools.write().await?;
        lock_link(&mut tx, link).await?;
        let sealed = self.keys.load().seal(&place(id), plain.to_string().as_bytes());
        make_room(&mut tx, link, Stage::Started).await?;
        tx.run(
            "INSERT INTO broker_flows (id, link_id, browser, stage, staged_at, sealed, expires_at) \
             VALUES ($1, $2, $3, 'started', $4, $5, $6)",
            args![id.as_str(), link.as_str(), browser.as_str(), tx.now, &sealed, tx.after(FLOW_LIFETIME)],
        )
        .await?;
        tx.finish(()).await
    }

    /// The flow, if it is current and `browser` is the one that began it.
    pub async fn flow(&self, id: &Digest, browser: &Digest) -> Result<Option<Flow>> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let sql = "SELECT link_id, stage, staged_at, sealed FROM broker_flows \
                   WHERE id = $1 AND browser = $2 AND staged_at > $3";
        let row = tx.row(sql, args![id.as_str(), browser.as_str(), tx.now - millis(FLOW_LIFETIME)]).await?;
        let Some(row) = row else { return tx.finish(None).await };
        let Some(link) = link_in(&mut tx, &row.parse("link_id")?).await? else {
            return tx.finish(None).await;
        };
        let plain = self.keys.load().open(&place(id), &row.get::<Vec<u8>>("sealed")?)?;
        let secrets = serde_json::from_slice(&plain)
            .map_err(|_| Error::Damaged(format!("the value at {} is invalid", place(id))))?;
        let stalled = row.get::<i64>("staged_at")? + millis(REDEEM_TIME) < tx.now;
        let stage = match row.parse("stage")? {
            Stage::Redeeming if stalled => Stage::Failed,
            stage => stage,
        };
        tx.finish(Some(Flow { id: id.clone(), stage, secrets, link })).await
    }

    /// Uses up the flow's `state`. True for one caller only, and only while the link is open.
    pub async fn claim_flow(&self, flow: &Flow) -> Result<bool> {
        let mut tx = self.pools.write().await?;
        let is_open = lock_link(&mut tx, &flow.link.key).await?.is_some_and(|link| link.is_open);
        if !is_open || !matches!(stage_of(&mut tx, &flow.id).await?, Some((Stage::Started, _))) {
            return tx.finish(false).await;
        }
        set_stage(&mut tx, flow, Stage::Redeeming).await?;
        let sql = "UPDATE broker_links SET busy_until = $2 WHERE id = $1";
        tx.run(sql, args![flow.link.key.as_str(), tx.after(REDEEM_TIME)]).await?;
        tx.finish(true).await
    }

    /// Ends a claimed flow and tells the link why. The link can be tried again.
    pub async fn fail_flow(&self, flow: &Flow, why: &str) -> Result<()> {
        let mut tx = self.pools.write().await?;
        lock_link(&mut tx, &flow.link.key).await?;
        set_stage(&mut tx, flow, Stage::Failed).await?;
        let sql = "UPDATE broker_links SET error = $2 WHERE id = $1 AND state = 'pending'";
        tx.run(sql, args![flow.link.key.as_str(), why]).await?;
        tx.finish(()).await
    }

    /// Ends a claimed flow as declined, and its link too unless someone has already consented through it.
    pub async fn decline_flow(&self, flow: &Flow) -> Result<()> {
        let mut tx = self.pools.write().await?;
        let link = lock_link(&mut tx, &flow.link.key).await?;
        set_stage(&mut tx, flow, Stage::Declined).await?;
        if link.is_some_and(|link| link.state == LinkState::Pending && link.outcome.is_none()) {
            end_link(&mut tx, &flow.link.key, LinkState::Denied).await?;
        }
        tx.finish(()).await
    }
}

/// The stage, and since when the flow has been at it.
pub(super) async fn stage_of(tx: &mut Tx, id: &Digest) -> Result<Option<(Stage, i64)>> {
    let row = tx.row("SELECT stage, staged_at FROM broker_flows WHERE id = $1", args![id.as_str()]).await?;
    row.map(|row| Ok((row.parse("stage")?, row.get("staged_at")?))).transpose()
}

pub(super) async fn set_stage(tx: &mut Tx, flow: &Flow, stage: Stage) -> Result<()> {
    // Each exchange under way has a task that will move its flow on.
    if stage != Stage::Redeeming {
        make_room(tx, &flow.link.key, stage).await?;
    }
    let sql = "UPDATE broker_flows SET stage = $2, staged_at = $3, expires_at = $4 WHERE id = $1";
    tx.run(sql, args![flow.id.as_str(), stage.as_str(), tx.now, tx.after(ROW_LIFETIME)]).await.map(drop)
}

async fn make_room(tx: &mut Tx, link: &Digest, stage: Stage) -> Result<()> {
    let sql = "DELETE FROM broker_flows WHERE link_id = $1 AND stage = $2 AND id NOT IN \
               (SELECT id FROM broker_flows WHERE link_id = $1 AND stage = $2 ORDER BY staged_at DESC LIMIT $3)";
    tx.run(sql, args![link.as_str(), stage.as_str(), KEPT_PER_STAGE - 1]).await.map(drop)
}
