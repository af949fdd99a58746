//! What a call names: an app, and a user, an employer or both.

use crate::config::{App, AppIndex, Apps, Flow};
use crate::model::{EmployerId, UserId};

/// A checked selection that borrows from the request, so that a warm lookup allocates nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyRef<'a> {
    app: AppIndex,
    user: Option<&'a str>,
    employer: Option<&'a str>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum SelectError {
    UnknownApp { known: String },
    AppRequired { known: String },
    EmployerRequired,
    Invalid(&'static str),
}

impl SelectError {
    /// The named app or, with no name, the default one.
    pub fn find_app<'a>(apps: &'a Apps, name: Option<&str>) -> Result<&'a App, Self> {
        apps.find(name).ok_or_else(|| match name {
            Some(_) => Self::UnknownApp { known: apps.names() },
            None => Self::AppRequired { known: apps.names() },
        })
    }
}

impl<'a> KeyRef<'a> {
    pub fn select(
        apps: &Apps,
        app: Option<&str>,
        user: Option<&'a str>,
        employer: Option<&'a str>,
    ) -> Result<Self, SelectError> {
        let app = SelectError::find_app(apps, app)?;
        if employer.is_some_and(|id| !EmployerId::is_valid(id)) {
            return Err(SelectError::Invalid(EmployerId::RULE));
        }
        if user.is_some_and(|id| !UserId::is_valid(id)) {
            return Err(SelectError::Invalid(UserId::RULE));
        }
        match (app.flow, user, employer) {
            (Flow::AuthorizationCode, None, None) => Err(SelectError::EmployerRequired),
            (Flow::ClientCredentials, Some(_), _) => {
                Err(SelectError::Invalid("a client-credentials app acts as itself, never as a user"))
            }
            _ => Ok(Self { app: app.index, user, employer }),
        }
    }

    pub fn app(&self) -> AppIndex {
        self.app
    }

    pub fn employer(&self) -> Option<&'a str> {
        self.employer
    }

    /// "employer 13ef…", for messages.
    pub fn describe(&self) -> String {
        match (self.user, self.employer) {
            (Some(user), Some(employer)) => format!("employer {employer} as user {user}"),
            (Some(user), None) => format!("user {user}"),
            (None, Some(employer)) => format!("employer {employer}"),
            (None, None) => "the app".into(),
        }
    }

    pub fn to_key(self) -> Key {
        Key {
            app: self.app,
            user: self.user.and_then(UserId::parse),
            employer: self.employer.and_then(EmployerId::parse),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Key {
    pub app: AppIndex,
    pub user: Option<UserId>,
    pub employer: Option<EmployerId>,
}

impl Key {
    pub fn borrowed(&self) -> KeyRef<'_> {
        let (user, employer) =
            (self.user.as_ref().map(UserId::as_str), self.employer.as_ref().map(EmployerId::as_str));
        KeyRef { app: self.app, user, employer }
    }
}
