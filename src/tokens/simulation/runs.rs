//! The steps of a run, as `tokens::run` takes them, and the checks on what reaches Indeed.

use std::time::Duration;

use super::Without;
use super::indeed::{Gateway, Response, Rotation, TOKEN_LIFETIME_MS, access_token};
use super::store::grant_of;
use super::world::{Event, World};
use crate::base::{Moment, Secret, millis};
use crate::indeed::{Issued, RefusalKind};
use crate::model::{
    IndeedError, Lease, NewestToken, NoLease, Priority, TokenNeed, TokenOutcome, TokenResult,
};
use crate::store::SaveOutcome;
use crate::tokens::dispatch::Outcome;
use crate::tokens::scheduler::{Class, Ending, Run, RunId};
use crate::tokens::{Failure, lifetime};

const EXCHANGE_TIMEOUT_MS: i64 = 20_000;
const RESPONSE_TIMEOUT_MS: i64 = 120_000;
const STORE_RETRY_MS: i64 = 500;
/// Three open the breaker. Each later opening takes one, and a replica that is cut off cannot report its own.
const MAX_KEEP_ALIVES_LOST: usize = 7;

pub struct Running {
    run: Run,
    pub lease: Option<Lease>,
    sent_at: Option<Moment>,
    result: Option<TokenResult>,
    is_released: bool,
}

#[derive(Clone, Debug)]
pub enum RunStep {
    Claim,
    Send,
    Renew,
    Overdue,
    Respond(Response),
    Save,
}

fn error() -> IndeedError {
    IndeedError { message: String::new(), convid: None }
}

impl World {
    pub fn start(&mut self, n: usize, run: Run) {
        let (id, delay) = (run.id, self.random.i64(2..20));
        self.replicas[n]
            .runs
            .insert(id, Running { run, lease: None, sent_at: None, result: None, is_released: false });
        self.after(delay, n, Event::Run(id, RunStep::Claim));
    }

    pub fn step_run(&mut self, n: usize, id: RunId, step: RunStep) {
        let Some(mut running) = self.replicas[n].runs.remove(&id) else { return };
        let goes_on = match step {
            RunStep::Claim => self.claim(n, &mut running),
            RunStep::Send => self.send_request(n, &mut running),
            RunStep::Renew if !running.is_released => self.renew(n, &mut running),
            RunStep::Overdue if running.result.is_none() => self.overdue(n, &mut running),
            RunStep::Respond(response) if running.result.is_none() => self.respond(n, &mut running, response),
            RunStep::Save => self.save(n, &running),
            _ => true,
        };
        if goes_on {
            self.replicas[n].runs.insert(id, running);
        }
    }

    fn claim(&mut self, n: usize, running: &mut Running) -> bool {
        let (run, time) = (&running.run, self.time(n));
        let (grant, owner) =
            (grant_of(&run.request.slot), format!("{}.{}", self.replicas[n].process, run.id));
        let claim = self.begin(n).map(|tx| {
            self.replicas[n]
                .recent
                .get(&grant)
                .into_iter()
                .for_each(|newest| self.tables.write_back(&tx, grant, newest));
            self.tables.claim(&tx, &run.request, &owner)
        });
        let outcome = match claim.filter(|_| self.hears_of_commit()) {
            Some(Ok(lease)) => {
                if !lease.risks_grant {
                    self.replicas[n].scheduler.use_all_lanes(0, time);
                }
                running.lease = Some(lease);
                let (connect, renewal) = (self.random.i64(1..60), millis(self.rules().renewal_interval()));
                for (delay, step) in [
                    (connect, RunStep::Send),
                    (renewal, RunStep::Renew),
                    (EXCHANGE_TIMEOUT_MS, RunStep::Overdue),
                ] {
                    self.after(delay, n, Event::Run(run.id, step));
                }
                return true;
            }
            Some(Err(NoLease::Deferred(deferral))) => {
                self.replicas[n].scheduler.defer(run.id, deferral, time);
                return false;
            }
            Some(Err(NoLease::Ready(token))) => Some(Outcome::Token(token, None)),
            Some(Err(NoLease::Refused(refusal))) => Some(Outcome::Refused(refusal)),
            Some(Err(NoLease::Needless)) => Some(Outcome::Needless),
            None => None,
        };
        self.finish(n, run.id, outcome, false)
    }

    fn send_request(&mut self, n: usize, running: &mut Running) -> bool {
        let (lease, id) = (running.lease.as_ref().unwrap(), running.run.id);
        if lease.expires_at.has_passed(self.moment(n).plus(self.rules().length / 10)) {
            return self.respond(n, running, Response::Transient { unanswered: false });
        }
        running.sent_at = Some(self.moment(n));
        self.report.requests += 1;
        self.count_overtakes(&running.run);
        let usual = self.random.i64(100..400);
        let (delay, response) = match self.gateway {
            Gateway::Throttles => (usual, Response::Throttled),
            Gateway::Blocks => (usual, Response::Transient { unanswered: false }),
            Gateway::Works => (usual, self.process(n, lease, false)),
            Gateway::Slow(delay) => (delay, self.process(n, lease, false)),
            lossy @ (Gateway::TimesOut { .. } | Gateway::Drops) => {
                self.process(n, lease, true);
                (
                    if lossy == Gateway::Drops { i64::MAX } else { usual },
                    Response::Transient { unanswered: true },
                )
            }
        };
        let limit = if self.without == Without::AwaitingLateResponses {
            EXCHANGE_TIMEOUT_MS
        } else {
            RESPONSE_TIMEOUT_MS
        };
        let response = if delay > limit { Response::Transient { unanswered: true } } else { response };
        self.after(delay.min(limit), n, Event::Run(id, RunStep::Respond(response)));
        true
    }

    /// Only with one lane is there an order among a grant's requests.
    fn count_overtakes(&mut self, run: &Run) {
        let since = match run.request.priority {
            Priority::Expiring { .. } => return,
            Priority::Caller { waited_ms } => self.now - waited_ms,
            Priority::Background | Priority::KeepAlive => self.now,
        };
        for waiter in self.replicas.iter_mut().flat_map(|replica| replica.waiters.values_mut()) {
            let is_same_queue = waiter.work.slot.source == run.request.slot.source && run.request.lanes == 1;
            waiter.overtakes +=
                usize::from(is_same_queue && waiter.class == Class::Caller && waiter.since + 100 < since);
        }
    }

    /// Indeed acts on the request.
    fn process(&mut self, n: usize, lease: &Lease, loses_response: bool) -> Response {
        let (grant, token) =
            (grant_of(&lease.slot), lease.refresh_token.as_ref().unwrap().expose().parse().unwrap());
        let was_revoked = self.grants[grant].is_revoked;
        let Ok(refresh_token) = self.grants[grant].refresh(self.rotation, token) else {
            if self.grants[grant].is_revoked && !was_revoked {
                self.check_loss(grant);
            }
            return Response::InvalidGrant;
        };
        self.grants[grant].recipient = Some(self.replicas[n].process).filter(|_| !loses_response);
        let is_fatal = matches!(self.rotation, Rotation::ExpireOld | Rotation::RevokeOnReuse);
        if loses_response && is_fatal && lease.need == TokenNeed::Due {
            self.keep_alives_lost += 1;
            if self.keep_alives_lost > MAX_KEEP_ALIVES_LOST {
                self.violation("one gateway fault lost too many keep-alives".into());
            }
        }
        let access_token = access_token(grant, lease.slot.employer_key(), self.now + TOKEN_LIFETIME_MS);
        Response::Issued { access_token, refresh_token }
    }

    fn renew(&mut self, n: usize, running: &mut Running) -> bool {
        let lease = running.lease.as_mut().unwrap();
        let pause = self.begin(n).map_or(STORE_RETRY_MS, |tx| {
            let is_ours = self.tables.renew(&tx, lease);
            lease.expires_at = tx.moment.plus(if is_ours { tx.rules.length } else { Duration::ZERO });
            millis(tx.rules.renewal_interval())
        });
        self.after(pause, n, Event::Run(running.run.id, RunStep::Renew));
        true
    }

    fn overdue(&mut self, n: usize, running: &mut Running) -> bool {
        let (lease, time) = (running.lease.as_ref().unwrap(), self.time(n));
        self.replicas[n].scheduler.delayed(running.run.id, &Failure::unavailable(""), time);
        let outcome = TokenOutcome::Transient { error: error(), unanswered: true };
        if let Some(tx) = self.begin(n) {
            self.tables.save(
                &tx,
                lease,
                &TokenResult { outcome, rotated: None, credentials: 0 },
                lease.risks_grant,
            );
        }
        if !lease.risks_grant {
            running.is_released = true;
            self.replicas[n].scheduler.released(running.run.id, time);
        }
        true
    }

    fn respond(&mut self, n: usize, running: &mut Running, response: Response) -> bool {
        let (lease, id, time) = (running.lease.as_ref().unwrap(), running.run.id, self.time(n));
        let (outcome, rotated, refusal) = match response {
            Response::Issued { access_token, refresh_token } => {
                let lifetime = Duration::from_millis(TOKEN_LIFETIME_MS.unsigned_abs());
                let issued = Issued {
                    access_token: Secret::new(access_token),
                    lifetime,
                    id_token: None,
                    scopes: None,
                };
                let token = lifetime::access_token(&issued, running.sent_at.unwrap(), None);
                (
                    TokenOutcome::Issued(token),
                    refresh_token.map(|number| Secret::new(number.to_string())),
                    None,
                )
            }
            Response::InvalidGrant => {
                (TokenOutcome::InvalidGrant(error()), None, Some(RefusalKind::InvalidGrant))
            }
            Response::Throttled => {
                (TokenOutcome::Throttled(error()), None, Some(RefusalKind::Throttled(None)))
            }
            Response::Transient { unanswered } => (
                TokenOutcome::Transient { error: error(), unanswered },
                None,
                Some(RefusalKind::Transient { unanswered }),
            ),
        };
        let replica = &mut self.replicas[n];
        if rotated.is_some() && self.without != Without::NewestTokenWins {
            replica
                .recent
                .insert(grant_of(&lease.slot), NewestToken::after(lease, rotated.as_ref()).unwrap());
        }
        replica.scheduler.responded(id, refusal.map(|kind| (kind, "")), time);
        running.result = Some(TokenResult { outcome, rotated, credentials: 0 });
        let delay = self.random.i64(2..20);
        self.after(delay, n, Event::Run(id, RunStep::Save));
        true
    }

    fn save(&mut self, n: usize, running: &Running) -> bool {
        let (id, result, time) = (running.run.id, running.result.as_ref().unwrap(), self.time(n));
        let saved =
            self.begin(n).map(|tx| self.tables.save(&tx, running.lease.as_ref().unwrap(), result, false));
        let outcome = match (saved.filter(|_| self.hears_of_commit()), &result.outcome) {
            (None, _) => {
                self.replicas[n].scheduler.delayed(id, &Failure::unavailable(""), time);
                self.after(STORE_RETRY_MS, n, Event::Run(id, RunStep::Save));
                return true;
            }
            (Some(SaveOutcome::Superseded), _) => Some(Outcome::Needless),
            (Some(SaveOutcome::Saved(Some(refusal))), _) => Some(Outcome::Refused(refusal)),
            (_, TokenOutcome::Issued(token)) => Some(Outcome::Token(token.clone(), None)),
            _ => None,
        };
        self.finish(n, id, outcome, matches!(result.outcome, TokenOutcome::Throttled(_)))
    }

    fn finish(&mut self, n: usize, id: RunId, outcome: Option<Outcome>, is_throttled: bool) -> bool {
        let (moment, time) = (self.moment(n), self.time(n));
        let meets = |need: TokenNeed| matches!(&outcome, Some(Outcome::Token(token, _)) if need.is_met_by(token, moment));
        let ending = match outcome {
            Some(Outcome::Token(..)) => Ending::Token(&meets),
            Some(_) => Ending::Verdict,
            None if is_throttled => Ending::Throttled,
            None => Ending::Failed,
        };
        for ticket in self.replicas[n].scheduler.finish(id, &ending, time) {
            self.answer(n, ticket, outcome.clone());
        }
        false
    }
}
