//! Grants as operators see them: reading, listing, counting and deleting. No token leaves through here.

use std::time::Duration;

use super::employers::{GrantEmployer, employers_of};
use super::events::EventKind;
use super::lookup::forget_tokens;
use super::settle::Fault;
use super::sql::{Arg, Row, Tx};
use super::{Result, Store};
use crate::base::{EmployerId, GrantId, UserId, millis};

/// Indeed ends a refresh token that goes unused for this long.
const IDLE_LIFETIME: Duration = Duration::from_secs(60 * 86_400);

/// An enum whose variants are stored, and shown, by name.
macro_rules! named_enum {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, utoipa::ToSchema)]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)*
        }

        impl $name {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> std::result::Result<Self, String> {
                let found = Self::ALL.iter().copied().find(|known| known.as_str() == text);
                found.ok_or_else(|| format!("must be one of {}", [$($text),*].join(", ")))
            }
        }
    };
}
pub(super) use named_enum;

named_enum! {
    /// Whether Indeed accepts a grant.
    GrantState {
        Active = "active",
        /// Indeed refuses it for a reason that may pass.
        Failing = "failing",
        /// Indeed says that it is dead. The user must connect again.
        ConsentRequired = "consent_required",
        /// Its refresh token is safe, but its user is not known yet.
        Importing = "importing",
    }
}

named_enum! {
    /// Why a grant needs consent again.
    Cause {
        Revoked = "revoked",
        ReplyLost = "reply_lost",
        ExchangeInterrupted = "exchange_interrupted",
    }
}

impl Cause {
    pub fn explain(self) -> &'static str {
        match self {
            Self::Revoked => {
                "Indeed no longer accepts the refresh token: it was revoked, expired or used elsewhere."
            }
            Self::ReplyLost => {
                "The reply to an exchange never arrived, and Indeed had probably replaced the refresh token."
            }
            Self::ExchangeInterrupted => {
                "A broker process died or froze during an exchange, and Indeed had probably replaced the refresh token."
            }
        }
    }
}

/// Times are Unix milliseconds.
#[derive(Clone, Debug)]
pub struct Grant {
    pub id: GrantId,
    pub app: String,
    pub user: Option<UserId>,
    pub email: Option<String>,
    pub email_verified: Option<bool>,
    pub scopes: Vec<String>,
    pub reference: Option<String>,
    pub state: GrantState,
    pub cause: Option<Cause>,
    pub all_employers: bool,
    pub employers: Vec<GrantEmployer>,
    pub created_at: i64,
    pub refreshed_at: Option<i64>,
    pub last_error: Option<(i64, Fault)>,
}

impl Grant {
    /// When the refresh token dies unless it is used again.
    pub fn expires_at(&self) -> Option<i64> {
        self.refreshed_at.map(|at| at + millis(IDLE_LIFETIME))
    }
}

#[derive(Debug, Default)]
pub struct GrantFilter {
    pub app: Option<String>,
    pub state: Option<GrantState>,
    pub user: Option<UserId>,
    pub employer: Option<EmployerId>,
    pub reference: Option<String>,
    /// Start after this id.
    pub after: Option<GrantId>,
}

/// How many grants of an app are in a state, and when the first of them would expire.
pub struct Tally {
    pub app: String,
    pub state: GrantState,
    pub count: i64,
    pub earliest_expiry: Option<i64>,
}

const COLUMNS: &str = "id, app, user_id, email, email_verified, scopes, reference, state, cause, all_employers, \
    created_at, refreshed_at, error, error_convid, error_at";

pub(super) fn refresh_place(id: &GrantId) -> String {
    format!("grant/{id}")
}

impl Store {
    pub async fn grant(&self, id: &GrantId) -> Result<Option<Grant>> {
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let grant = grant_in(&mut tx, id).await?;
        tx.finish(grant).await
    }

    /// Up to `limit` grants, in the order of their ids.
    pub async fn grants(&self, filter: &GrantFilter, limit: usize) -> Result<Vec<Grant>> {
        let conditions = [
            ("app = ?", filter.app.as_deref()),
            ("state = ?", filter.state.map(GrantState::as_str)),
            ("user_id = ?", filter.user.as_ref().map(UserId::as_str)),
            ("reference = ?", filter.reference.as_deref()),
            ("id > ?", filter.after.as_ref().map(GrantId::as_str)),
            (
                "id IN (SELECT grant_id FROM broker_employers WHERE employer_id = ?)",
                filter.employer.as_ref().map(EmployerId::as_str),
            ),
        ];
        let (mut sql, mut args) = (String::from("WHERE 1 = 1"), Vec::new());
        for (condition, value) in conditions.into_iter().filter(|(_, value)| value.is_some()) {
            args.push(Arg::from(value));
            sql += &format!(" AND {}", condition.replace('?', &format!("${}", args.len())));
        }
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let grants = grants_where(&mut tx, &format!("{sql} ORDER BY id LIMIT {limit}"), &args).await?;
        tx.finish(grants).await
    }

    /// Erases a grant with all its tokens, and returns it as it was.
    pub async fn delete_grant(&self, id: &GrantId) -> Result<Option<Grant>> {
        self.check_up()?;
        let mut tx = self.pools.write().await?;
        tx.lock(id.as_str()).await?;
        let grant = grant_in(&mut tx, id).await?;
        if grant.is_some() {
            self.record(&mut tx, id, EventKind::Deleted, "The grant and its tokens were erased.").await?;
            self.announce(&mut tx, id, &[]).await?;
            erase(&mut tx, id).await?;
        }
        tx.finish(grant).await
    }

    /// Grants of `app` whose keep-alive, recheck or unfinished import is due, the longest overdue first.
    pub async fn due_grants(&self, app: &str, limit: i64) -> Result<Vec<(GrantId, GrantState)>> {
        let mut tx = self.pools.watch().await?;
        let sql =
            "SELECT id, state FROM broker_grants WHERE app = $1 AND due_at <= $2 ORDER BY due_at LIMIT $3";
        let rows = tx.rows(sql, args![app, tx.now, limit]).await?;
        let due =
            rows.iter().map(|row| Ok((row.parse("id")?, row.parse("state")?))).collect::<Result<_>>()?;
        tx.finish(due).await
    }

    pub async fn tally(&self) -> Result<Vec<Tally>> {
        self.check_up()?;
        let mut tx = self.pools.watch().await?;
        let sql = "SELECT state, app, count(*) AS n, min(refreshed_at) AS oldest FROM broker_grants GROUP BY state, app";
        let tally = |row: &Row| {
            let earliest_expiry = row.get::<Option<i64>>("oldest")?.map(|at| at + millis(IDLE_LIFETIME));
            Ok(Tally {
                app: row.get("app")?,
                state: row.parse("state")?,
                count: row.get("n")?,
                earliest_expiry,
            })
        };
        let tallies = tx.rows(sql, args![]).await?.iter().map(tally).collect::<Result<_>>()?;
        tx.finish(tallies).await
    }
}

pub(super) async fn grant_in(tx: &mut Tx, id: &GrantId) -> Result<Option<Grant>> {
    Ok(grants_where(tx, "WHERE id = $1", args![id]).await?.pop())
}

/// The grants that `rest`, the SQL after the table's name, picks, each with its employers.
pub(super) async fn grants_where(tx: &mut Tx, rest: &str, args: &[Arg<'_>]) -> Result<Vec<Grant>> {
    let rows = tx.rows(&format!("SELECT {COLUMNS} FROM broker_grants {rest}"), args).await?;
    let mut grants = rows.iter().map(read_grant).collect::<Result<Vec<_>>>()?;
    let ids: Vec<&GrantId> = grants.iter().map(|grant| &grant.id).collect();
    let mut employers = employers_of(tx, &ids).await?;
    for grant in &mut grants {
        grant.employers = employers.remove(&grant.id).unwrap_or_default();
    }
    Ok(grants)
}

fn read_grant(row: &Row) -> Result<Grant> {
    let fault = Fault {
        message: row.get::<Option<String>>("error")?.unwrap_or_default(),
        convid: row.get("error_convid")?,
    };
    Ok(Grant {
        id: row.parse("id")?,
        app: row.get("app")?,
        user: row.parse_optional("user_id")?,
        email: row.get("email")?,
        email_verified: row.get::<Option<i64>>("email_verified")?.map(|flag| flag != 0),
        scopes: row.get::<String>("scopes")?.split_whitespace().map(str::to_owned).collect(),
        reference: row.get("reference")?,
        state: row.parse("state")?,
        cause: row.parse_optional("cause")?,
        all_employers: row.flag("all_employers")?,
        employers: Vec::new(),
        created_at: row.get("created_at")?,
        refreshed_at: row.get("refreshed_at")?,
        last_error: row.get::<Option<i64>>("error_at")?.map(|at| (at, fault)),
    })
}

pub(super) async fn erase(tx: &mut Tx, id: &GrantId) -> Result<()> {
    forget_tokens(tx, id).await?;
    tx.run("DELETE FROM broker_grants WHERE id = $1", args![id]).await.map(drop)
}
