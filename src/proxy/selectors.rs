//! What a request says about whose token it needs. Headers, the path and a stand-in may each say a part.

use crate::config::Apps;
use crate::tokens::{KeyRef, SelectError};
use crate::web::{Code, Problem};

#[derive(Clone, Copy, Default)]
pub struct Selectors<'a> {
    pub app: Option<&'a str>,
    pub user: Option<&'a str>,
    pub employer: Option<&'a str>,
}

impl<'a> Selectors<'a> {
    /// Adds what `source` says, which must not contradict what the request says elsewhere.
    pub fn and(self, other: Self, source: &str) -> Result<Self, Problem> {
        let agreed = |ours: Option<&'a str>, theirs: Option<&'a str>, what: &str| match (ours, theirs) {
            (Some(ours), Some(theirs)) if ours != theirs => Err(Problem::new(
                Code::InvalidSelector,
                format!("{source} and the rest of the request name different {what}."),
            )),
            _ => Ok(ours.or(theirs)),
        };
        Ok(Self {
            app: agreed(self.app, other.app, "apps (Broker-App)")?,
            user: agreed(self.user, other.user, "users (Broker-User)")?,
            employer: agreed(self.employer, other.employer, "employers (Broker-Employer)")?,
        })
    }

    pub fn key(self, apps: &Apps) -> Result<KeyRef<'a>, SelectError> {
        KeyRef::select(apps, self.app, self.user, self.employer)
    }
}
