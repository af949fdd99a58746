//! Gets tokens ahead of a batch job, as background work.

use std::sync::Arc;

use super::scheduler::Work;
use super::{Failure, Tokens};
use crate::base::Moment;
use crate::model::{EmployerId, Grant, NextStep, TokenNeed};

#[derive(Default)]
pub struct WarmUp {
    pub ready: usize,
    pub pending: usize,
    /// The employers that cannot get a token, each with the reason.
    pub refused: Vec<(EmployerId, Failure)>,
    /// Why some that are pending could not be queued this time.
    pub delay: Option<Failure>,
}

impl Tokens {
    /// Queues each token that the enabled employers of `grants` lack. Repeat it to learn the progress.
    pub async fn warm_up(self: &Arc<Self>, grants: &[Grant]) -> Result<WarmUp, Failure> {
        let (mut progress, now) = (WarmUp::default(), Moment::now());
        for (app, candidate) in self.store.enabled_slots(grants).await? {
            // A token that is due for its early refresh would not last through the job.
            let old = candidate.token.as_ref().filter(|token| token.refresh_at.has_passed(now));
            let need = old.map_or(TokenNeed::Any, |token| TokenNeed::Successor(token.serial));
            let refusal = match (candidate.next_step(need, now), self.settings.apps.find(Some(&app))) {
                (NextStep::Use(_), _) => {
                    progress.ready += 1;
                    continue;
                }
                (NextStep::Request, Some(app)) => {
                    let work = Work { app: app.index.0, slot: candidate.slot, need };
                    let queued = self.schedule(|scheduler, now| scheduler.submit_once(work, now));
                    (progress.pending, progress.delay) =
                        (progress.pending + 1, queued.err().or(progress.delay));
                    continue;
                }
                (NextStep::Skip(refusal), _) => refusal.clone().into(),
                (NextStep::Request, None) => Failure::unavailable(format!("the settings have no app {app}")),
            };
            progress.refused.extend(candidate.slot.employer.map(|employer| (employer, refusal)));
        }
        Ok(progress)
    }
}
