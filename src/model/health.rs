//! How a grant's state follows from its token requests.

use std::time::Duration;

use super::grant::{Cause, GrantState, IDLE_LIFETIME};
use super::time::time_until;
use super::token::{IndeedError, TokenOutcome, TokenResult};
use crate::base::millis;

const HOUR: Duration = Duration::from_secs(3600);
const TRANSIENT_PAUSE: Duration = Duration::from_secs(60);
/// A refresh token expires after 60 idle days.
pub const MAX_KEEP_ALIVE: Duration = Duration::from_secs(50 * 86_400);
/// When the background takes up an import that was left unfinished.
pub const IMPORT_RETRY: Duration = Duration::from_secs(60);

/// The part of a grant that token requests change.
#[derive(Clone, Debug)]
pub struct GrantHealth {
    pub state: GrantState,
    pub cause: Option<Cause>,
    /// Set while a request since the last success has no known result.
    pub unanswered: Option<Cause>,
    /// How many refusals came in a row, and under which client credentials the last one did.
    pub refusals: i64,
    pub refused_credentials: Option<i64>,
    /// When the first of them came.
    pub refused_since: Option<i64>,
    pub refreshed_at: Option<i64>,
    /// The next keep-alive or, for an unhealthy grant, recheck.
    pub due_at: i64,
    pub last_error: Option<(i64, IndeedError)>,
}

/// What bears on a result besides the grant itself.
pub struct Circumstances {
    /// False if another process took the lease over before the result came.
    pub held_lease: bool,
    /// When Indeed last accepted another of the app's grants. Only a refusal needs it.
    pub others_succeeded_at: Option<i64>,
    pub keep_alive: Duration,
    pub now: i64,
}

/// How long a refusal stands after it was given `refusals` times in a row.
pub(super) fn recheck_after(first: Duration, max: Duration, refusals: i64) -> Duration {
    first.saturating_mul(1 << refusals.saturating_sub(1).clamp(0, 20)).min(max)
}

impl GrantHealth {
    pub fn after(&self, result: &TokenResult, circumstances: &Circumstances) -> Self {
        let Circumstances { held_lease, others_succeeded_at, keep_alive, now } = *circumstances;
        let mut next = self.clone();
        if result.rotated.is_some() {
            next.refreshed_at = Some(now);
        }
        match &result.outcome {
            TokenOutcome::Issued(_) | TokenOutcome::EmployerDenied(..) => {
                let importing = self.state == GrantState::Importing;
                next.state = if importing { self.state } else { GrantState::Active };
                next.due_at = now + millis(if importing { IMPORT_RETRY } else { keep_alive });
                (next.refreshed_at, next.refusals, next.cause) = (Some(now), 0, None);
                next.refused_since = None;
                // After a takeover the token was spent twice, which may yet end the grant: keep that note.
                next.unanswered = self.unanswered.filter(|_| !held_lease);
            }
            TokenOutcome::Transient { error, .. } | TokenOutcome::Throttled(error) => {
                if let TokenOutcome::Transient { unanswered: true, .. } = result.outcome {
                    next.unanswered.get_or_insert(Cause::ReplyLost);
                }
                next.last_error = Some((now, error.clone()));
                // Keeps the background work from trying again at once. Callers are not held up by this.
                let pause =
                    if self.state == GrantState::Failing { Duration::from_secs(5) } else { TRANSIENT_PAUSE };
                next.due_at = now + millis(self.due_in(now).max(pause));
            }
            TokenOutcome::InvalidGrant(error) => {
                next.refuse(GrantState::ConsentRequired, error, result.credentials, now)
            }
            TokenOutcome::Refused(error) => {
                let has_ended = self.has_ended(others_succeeded_at, now);
                let state = if has_ended { GrantState::ConsentRequired } else { GrantState::Failing };
                next.refuse(state, error, result.credentials, now)
            }
        }
        next
    }

    /// Whether one more refusal shows that the grant is revoked or expired, although Indeed does not say so.
    fn has_ended(&self, others_succeeded_at: Option<i64>, now: i64) -> bool {
        let is_old =
            |at: Option<i64>, age: Duration| at.is_some_and(|at| now.saturating_sub(at) >= millis(age));
        // A success since this grant's last error shows that the app's credentials are not to blame.
        let is_alone = self.last_error.as_ref().is_some_and(|(at, _)| others_succeeded_at > Some(*at));
        self.state == GrantState::ConsentRequired
            || is_old(self.refreshed_at, IDLE_LIFETIME)
            || (self.state == GrantState::Failing && is_alone && is_old(self.refused_since, HOUR))
    }

    /// Whether the refresh token has so little idle time left that a keep-alive cannot wait.
    pub fn is_near_expiry(&self, now: i64) -> bool {
        self.refreshed_at.is_some_and(|at| now.saturating_sub(at) > millis(IDLE_LIFETIME - 24 * HOUR))
    }

    fn refuse(&mut self, state: GrantState, error: &IndeedError, credentials: i64, now: i64) {
        let needs_consent = state == GrantState::ConsentRequired;
        let earlier = self.refused_since.filter(|since| self.state != GrantState::Active && *since <= now);
        self.refused_since = earlier.or(Some(now));
        self.refusals =
            if needs_consent && self.state != state { 1 } else { self.refusals.saturating_add(1) };
        self.due_at = now + millis(Self::recheck_interval(state, self.refusals));
        self.cause = needs_consent.then(|| self.unanswered.unwrap_or(Cause::Revoked));
        (self.refused_credentials, self.last_error) = (Some(credentials), Some((now, error.clone())));
        if self.state != GrantState::Importing {
            self.state = state;
        }
    }

    fn recheck_interval(state: GrantState, refusals: i64) -> Duration {
        match state {
            GrantState::ConsentRequired => recheck_after(HOUR, 24 * HOUR, refusals),
            _ => recheck_after(Duration::from_secs(1), HOUR, refusals),
        }
    }

    /// How long it is until the grant is due.
    pub fn due_in(&self, now: i64) -> Duration {
        let max = match self.state {
            GrantState::Active => MAX_KEEP_ALIVE,
            GrantState::Importing => 24 * HOUR,
            GrantState::Failing | GrantState::ConsentRequired => {
                Self::recheck_interval(self.state, self.refusals).max(TRANSIENT_PAUSE)
            }
        };
        time_until(self.due_at, max, now)
    }

    pub fn error_message(&self) -> String {
        self.last_error.as_ref().map(|(_, error)| error.message.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rechecks_double_up_to_their_cap() {
        let hours = [0, 1, 2, 3, 6, i64::MAX].map(|n| recheck_after(HOUR, 24 * HOUR, n).as_secs() / 3600);
        assert_eq!(hours, [1, 1, 2, 4, 24, 24]);
    }
}
