//! Access tokens, the reasons to request one, and what a token request can bring.

use std::time::Duration;

use super::ids::{EmployerId, GrantId};
use crate::base::{Moment, Secret};

/// A longer lifetime in a response is cut to this.
pub const MAX_TOKEN_LIFETIME: Duration = Duration::from_secs(86_400);

/// What a token is obtained with.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum TokenSource {
    Grant(GrantId),
    /// The named app's own credentials.
    App(String),
}

impl TokenSource {
    /// How the store names it.
    pub fn name(&self) -> String {
        match self {
            Self::Grant(id) => id.to_string(),
            Self::App(name) => format!("app:{name}"),
        }
    }

    pub fn grant(&self) -> Option<&GrantId> {
        match self {
            Self::Grant(id) => Some(id),
            Self::App(_) => None,
        }
    }
}

/// The place of one access token: there is one for each source and employer.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TokenSlot {
    pub source: TokenSource,
    pub employer: Option<EmployerId>,
    /// See `Audiences`. A token that was stored for another audience is not used.
    pub audience: i64,
}

impl TokenSlot {
    /// Empty for a token without an employer.
    pub fn employer_key(&self) -> &str {
        self.employer.as_ref().map_or("", EmployerId::as_str)
    }
}

#[derive(Clone, Debug)]
pub struct AccessToken {
    /// Tells this token from the one before and the one after, without comparing secrets.
    pub serial: i64,
    pub secret: Secret,
    /// A call after this moment shows that the token is in use.
    pub watch_at: Moment,
    pub refresh_at: Moment,
    pub expires_at: Moment,
    pub replaced_at: Option<Moment>,
}

/// Why a token is needed, which decides whether a stored one will do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenNeed {
    /// Any valid token.
    Any,
    /// A token other than the one with this serial, which is near its end.
    Successor(i64),
    /// A token other than this one, which Indeed rejected, unless one was replaced within the interval.
    Replacement(i64, Duration),
    /// Any valid token, if the grant is still a pending import.
    Import,
    /// A keep-alive or recheck, if it is still due.
    Due,
    /// A token request, whatever is stored.
    Forced,
    /// The token request for a consent's code. It has no grant yet, and so takes no lease.
    Code,
}

impl TokenNeed {
    /// The serial of the token that is to be replaced.
    pub fn unwanted(self) -> Option<i64> {
        match self {
            Self::Successor(serial) | Self::Replacement(serial, _) => Some(serial),
            Self::Any | Self::Import | Self::Due | Self::Forced | Self::Code => None,
        }
    }

    pub fn is_met_by(self, token: &AccessToken, now: Moment) -> bool {
        match self {
            Self::Any | Self::Import => true,
            Self::Successor(serial) => token.serial != serial,
            Self::Replacement(serial, interval) => {
                token.serial != serial
                    || token.replaced_at.is_some_and(|at| !at.plus(interval).has_passed(now))
            }
            Self::Due | Self::Forced | Self::Code => false,
        }
    }
}

/// An error of Indeed's, already made safe to store and show.
#[derive(Clone, Debug)]
pub struct IndeedError {
    pub message: String,
    pub convid: Option<String>,
}

/// What Indeed's answer to a token request means.
#[derive(Debug)]
pub enum TokenOutcome {
    Issued(AccessToken),
    /// Only the employer was refused. The token is the one without an employer that proved it.
    EmployerDenied(IndeedError, AccessToken),
    /// `invalid_grant` without an employer.
    InvalidGrant(IndeedError),
    /// Any other refusal of the grant.
    Refused(IndeedError),
    /// Indeed's rate limit refused the request.
    Throttled(IndeedError),
    /// Nothing was learnt about the grant. `unanswered` if Indeed may have acted on the request.
    Transient {
        error: IndeedError,
        unanswered: bool,
    },
}

impl TokenOutcome {
    pub fn error(&self) -> Option<&IndeedError> {
        match self {
            Self::Issued(_) => None,
            Self::EmployerDenied(error, _)
            | Self::InvalidGrant(error)
            | Self::Refused(error)
            | Self::Throttled(error)
            | Self::Transient { error, .. } => Some(error),
        }
    }
}

/// All that must be saved after a token request.
#[derive(Debug)]
pub struct TokenResult {
    pub outcome: TokenOutcome,
    /// A refresh token that differs from the one that was sent.
    pub rotated: Option<Secret>,
    /// See `App::credentials_mark`.
    pub credentials: i64,
}
