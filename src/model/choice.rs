//! Which grant serves a call. The proxy, the admin API, the dashboard and `doctor` all ask here.

use std::cmp::Reverse;
use std::time::Duration;

use super::employer::Denial;
use super::grant::{Cause, GrantState};
use super::health::GrantHealth;
use super::ids::{EmployerId, UserId};
use super::token::{AccessToken, TokenNeed, TokenOutcome, TokenSlot};
use crate::base::Moment;

/// What a call names.
pub struct Selector<'a> {
    pub app: &'a str,
    /// False for a client-credentials app.
    pub has_grants: bool,
    pub user: Option<&'a UserId>,
    pub employer: Option<&'a EmployerId>,
}

/// A grant that lists the call's employer, or an app's own credentials, with what is stored for that employer.
pub struct Candidate {
    pub slot: TokenSlot,
    /// `Active` for an app's own credentials.
    pub state: GrantState,
    pub consented_at: i64,
    pub enabled: bool,
    /// The stored token, if it has not expired.
    pub token: Option<AccessToken>,
    pub refusal: Option<StoredRefusal>,
}

/// A refusal that is given without asking Indeed, mostly because Indeed gave it a short while ago.
#[derive(Clone, Debug)]
pub enum StoredRefusal {
    ConsentRequired(Cause),
    Failing {
        error: String,
        retry_in: Duration,
    },
    EmployerDenied {
        error: String,
    },
    /// The grant was given to this client id, which is not the app's. Indeed would call its refresh token invalid.
    OtherClient(String),
}

impl StoredRefusal {
    /// The refusal that stands at `now`. That of the whole grant comes before that of one employer.
    pub fn of(health: Option<&GrantHealth>, denial: Option<&Denial>, now: i64) -> Option<Self> {
        let of_grant =
            health.filter(|health| !health.due_in(now).is_zero()).and_then(|health| match health.state {
                GrantState::ConsentRequired => {
                    Some(Self::ConsentRequired(health.cause.unwrap_or(Cause::Revoked)))
                }
                GrantState::Failing => {
                    Some(Self::Failing { error: health.error_message(), retry_in: health.due_in(now) })
                }
                GrantState::Active | GrantState::Importing => None,
            });
        let denial = denial.filter(|denial| denial.blocks_calls(now));
        of_grant.or_else(|| denial.map(|denial| Self::EmployerDenied { error: denial.error.clone() }))
    }

    /// The refusal of the whole grant that `outcome` has just led to. `health` is the grant's after it.
    pub fn of_outcome(outcome: &TokenOutcome, health: &GrantHealth, now: i64) -> Option<Self> {
        match outcome {
            TokenOutcome::InvalidGrant(error) | TokenOutcome::Refused(error) => Some(match health.cause {
                Some(cause) => Self::ConsentRequired(cause),
                None => Self::Failing { error: error.message.clone(), retry_in: health.due_in(now) },
            }),
            _ => None,
        }
    }
}

/// What a call does with a candidate.
pub enum NextStep<'a> {
    /// A stored token is used for as long as it lasts, whatever has become of its grant.
    Use(&'a AccessToken),
    Skip(&'a StoredRefusal),
    Request,
}

impl Candidate {
    pub fn next_step(&self, need: TokenNeed, now: Moment) -> NextStep<'_> {
        match (&self.token, &self.refusal) {
            (Some(token), _) if need.is_met_by(token, now) => NextStep::Use(token),
            (_, Some(refusal @ StoredRefusal::OtherClient(_))) => NextStep::Skip(refusal),
            (_, Some(refusal)) if need != TokenNeed::Forced => NextStep::Skip(refusal),
            _ => NextStep::Request,
        }
    }
}

/// The candidates that a call tries, in order: healthy before unhealthy, then newest first.
pub fn rank<'a>(candidates: impl IntoIterator<Item = &'a Candidate>) -> Vec<&'a Candidate> {
    let mut ranked: Vec<&Candidate> = candidates.into_iter().filter(|candidate| candidate.enabled).collect();
    ranked.sort_by_key(|candidate| {
        let health = match candidate.state {
            _ if matches!(candidate.refusal, Some(StoredRefusal::OtherClient(_))) => 3,
            GrantState::Active => 0,
            GrantState::Failing => 1,
            GrantState::ConsentRequired | GrantState::Importing => 2,
        };
        (health, Reverse(candidate.consented_at), &candidate.slot.source)
    });
    ranked
}

/// The candidate whose token a call gets, if Indeed answers as it last did.
pub fn serving<'a>(
    candidates: impl IntoIterator<Item = &'a Candidate>,
    now: Moment,
) -> Option<&'a Candidate> {
    rank(candidates).into_iter().find(|candidate| match candidate.next_step(TokenNeed::Any, now) {
        NextStep::Use(_) => true,
        NextStep::Skip(_) => false,
        NextStep::Request => candidate.state == GrantState::Active,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::Secret;
    use crate::model::TokenSource;

    /// Each word is a candidate, oldest first: a state's initial, then `t` for a token, `d` for denied, `x` for disabled.
    fn chosen(words: &str) -> Option<i64> {
        let at = Moment::now().plus_ms(60_000);
        let token = AccessToken {
            serial: 1,
            secret: Secret::new(""),
            watch_at: at,
            refresh_at: at,
            expires_at: at,
            replaced_at: None,
        };
        let candidate = |(word, position): (&str, i64)| Candidate {
            slot: TokenSlot { source: TokenSource::App(word.into()), employer: None, audience: 0 },
            state: *GrantState::ALL.iter().find(|state| state.as_str()[..1] == word[..1]).unwrap(),
            consented_at: position,
            enabled: !word.contains('x'),
            token: word.contains('t').then(|| token.clone()),
            refusal: word.contains('d').then(|| StoredRefusal::EmployerDenied { error: String::new() }),
        };
        let candidates: Vec<Candidate> = words.split(' ').zip(0..).map(candidate).collect();
        serving(&candidates, Moment::now()).map(|candidate| candidate.consented_at)
    }

    #[test]
    fn the_newest_healthy_grant_that_can_give_a_token_serves() {
        for (candidates, expected) in [
            ("a a", Some(1)),
            ("at a", Some(1)),
            ("a ft ct", Some(0)),
            ("a ad", Some(0)),
            ("a adt", Some(1)),
            ("a atx", Some(0)),
            ("ft ct ad", Some(0)),
            ("f c ad ax", None),
        ] {
            assert_eq!(chosen(candidates), expected, "{candidates}");
        }
    }
}
