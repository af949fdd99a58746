//! The read that each replica repeats every few seconds to find background work, and the small repairs that it shows.

use super::db::Tx;
use super::tables::{grants, leases};
use super::{Result, Store, app_health};
use crate::config::{App, Apps, Flow};
use crate::model::{AppHealth, GrantId, GrantState};

/// How many due grants one read gives.
pub const DUE_BATCH: usize = 100;

pub struct AppStatus {
    pub health: AppHealth,
    /// Its grants whose keep-alive, recheck or unfinished import is due, the longest overdue first.
    pub due: Vec<(GrantId, GrantState)>,
}

impl Store {
    /// One for each of `apps`.
    pub async fn app_statuses(&self, apps: &Apps) -> Result<Vec<AppStatus>> {
        self.check_up()?;
        let (mut tx, mut statuses, mut adopting) = (self.db.read().await?, Vec::new(), Vec::new());
        for app in apps.iter() {
            let (health, mut due) = (app_health::read(&mut tx, &app.name, &app.client_id).await?, Vec::new());
            if app.flow == Flow::AuthorizationCode {
                due = grants::due(&mut tx, &app.name, &app.client_id, DUE_BATCH as i64).await?;
                adopting.extend(self.can_adopt(&mut tx, app).await?.then_some(app));
            }
            statuses.push(AppStatus { health, due });
        }
        let leases = leases::owners(&mut tx).await?;
        tx.commit(()).await?;
        // A store that cannot write reports that by itself, and the next round tries again.
        let _ = self.release_left_over(&leases).await;
        for app in adopting {
            let _ = self.adopt(app).await;
        }
        Ok(statuses)
    }

    pub async fn due_grants(&self, app: &App) -> Result<Vec<(GrantId, GrantState)>> {
        let mut tx = self.db.read().await?;
        let due = grants::due(&mut tx, &app.name, &app.client_id, DUE_BATCH as i64).await?;
        tx.commit(due).await
    }

    /// Format 1 did not record a grant's client id. An access token that this one got for such a grant shows it.
    async fn can_adopt(&self, tx: &mut Tx, app: &App) -> Result<bool> {
        let sql = "SELECT 1 AS n FROM broker_grants g WHERE g.app = $1 AND g.client_id IS NULL AND EXISTS \
                   (SELECT 1 FROM broker_access_tokens t WHERE t.source = g.id AND t.audience = $2) LIMIT 1";
        Ok(tx.row(sql, args![&app.name, self.audiences.of(&app.name)]).await?.is_some())
    }

    async fn adopt(&self, app: &App) -> Result<()> {
        loop {
            let mut tx = self.db.write().await?;
            let adopted = grants::adopt_some(&mut tx, &app.name, &app.client_id).await?;
            if tx.commit(adopted).await? == 0 {
                return Ok(());
            }
        }
    }

    /// A lease of ours stays behind if the answer to its commit was lost, or a failover undid its release.
    /// Others would wait for it as for a frozen process.
    async fn release_left_over(&self, leases: &[(String, String)]) -> Result<()> {
        for (name, owner) in leases.iter().filter(|(_, owner)| self.owners.is_left_over(owner)) {
            let mut tx = self.db.write().await?;
            if let Some(id) = name.split_once('/').and_then(|(source, _)| GrantId::parse(source)) {
                self.lock_and_write_back(&mut tx, &id).await?;
            }
            leases::release(&mut tx, name, owner).await?;
            tx.commit(()).await?;
        }
        Ok(())
    }

    /// Drops what this process keeps outside the database and no longer needs.
    pub async fn clean_up_process(&self, is_exiting: bool) -> Result<()> {
        self.recent_tokens.forget_old();
        self.check_up()?;
        let mut tx = self.db.poll().await?;
        let leases = leases::owners(&mut tx).await?;
        tx.commit(()).await?;
        self.owners.remove_lock_files(leases.iter().map(|(_, owner)| owner.as_str()), is_exiting);
        self.write_back_lost_tokens().await?;
        self.release_left_over(&leases).await
    }
}
