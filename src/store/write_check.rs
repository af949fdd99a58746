//! Proves now and then that the store can write, and repairs its times after its clock has gone back.

use super::tables::{access_tokens, grants, keys, meta};
use super::{Result, Store};
use crate::model::CLOCK_SLACK_MS;

impl Store {
    /// Does nothing unless a check is due. The result goes to the store's health.
    pub async fn check_writes(&self) {
        if self.check_up().is_ok() && (self.db.health.needs_write_check() || self.db.clock.needs_repair()) {
            self.db.health.observe_write_check(&self.write_clock(false).await);
        }
    }

    pub(super) async fn check_writes_at_start(&self) -> Result<()> {
        self.write_clock(true).await.inspect(|()| self.db.health.observe_write_check(&Ok(())))
    }

    /// A step from before this process began shows in the time that the last check left.
    async fn write_clock(&self, is_start: bool) -> Result<()> {
        let mut tx = self.db.save().await?;
        let step = tx.clock_step;
        if step.is_some() || (is_start && meta::last_clock(&mut tx).await? > tx.now + CLOCK_SLACK_MS) {
            tx.lock("clock").await?;
            // No token's row tells how old it really is now. Those in memory go by the monotonic clock, and stay.
            access_tokens::delete_all(&mut tx).await?;
            grants::move_out_of_future(&mut tx).await?;
            keys::move_out_of_future(&mut tx).await?;
        }
        meta::write_clock(&mut tx).await?;
        tx.commit(()).await?;
        step.into_iter().for_each(|step| self.db.clock.mark_repaired(step));
        Ok(())
    }
}
