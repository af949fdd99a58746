//! The cold path's one read: which grants could serve a call, and what each has ready.

use std::time::Duration;

use super::grants::{Cause, GrantState};
use super::sql::{Arg, Row, Tx, placeholders};
use super::{Result, Store};
use crate::base::{EmployerId, GrantId, Moment, Secret, UserId};

/// What a token is obtained with.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Grant(GrantId),
    /// The named app's own credentials.
    App(String),
}

impl Source {
    /// The `source` column.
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

/// The place of one access token.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Slot {
    pub source: Source,
    pub employer: Option<EmployerId>,
    /// A fingerprint of the client and origin. A token stored under other settings is not used.
    pub audience: i64,
}

impl Slot {
    pub(super) fn employer_column(&self) -> &str {
        self.employer.as_ref().map_or("", EmployerId::as_str)
    }

    pub(super) fn place(&self) -> String {
        format!("access/{}/{}", self.source.name(), self.employer_column())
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

/// A stored verdict that stands in the way of an exchange for now.
#[derive(Clone, Debug)]
pub enum Block {
    ConsentRequired(Cause),
    Failing { error: String, retry_in: Duration },
    EmployerDenied { error: String },
}

pub struct Standing {
    pub slot: Slot,
    /// The stored token, if it has not expired.
    pub token: Option<AccessToken>,
    pub block: Option<Block>,
}

const TOKEN_COLUMNS: &str = "t.audience, t.serial, t.token, t.watch_at, t.refresh_at, t.expires_at, t.replaced_at, \
    d.retry_at AS denied_until, d.error AS denial";

/// Grants with their token and denial for the employer `$1`.
pub(super) fn grant_query(rest: &str) -> String {
    format!(
        "SELECT g.id, g.state, g.due_at, g.cause, g.error, g.refresh_token, g.token_version, g.employers_mark, \
         g.app, g.wanted_until, {TOKEN_COLUMNS} FROM broker_grants g \
         LEFT JOIN broker_access_tokens t ON t.source = g.id AND t.employer_id = $1 \
         LEFT JOIN broker_denials d ON d.source = g.id AND d.employer_id = $1 {rest}"
    )
}

/// Lower is better.
const HEALTH: &str = "CASE g.state WHEN 'active' THEN 0 WHEN 'failing' THEN 1 ELSE 2 END";

/// The ids of the best grants for a call.
///
/// No query here leaves the planner a choice of where to start. With stale statistics, as after a bulk import,
/// PostgreSQL would walk all of an app's grants.
async fn grants_for(
    tx: &mut Tx,
    app: &str,
    user: Option<&UserId>,
    employer: Option<&EmployerId>,
) -> Result<Vec<String>> {
    let rows = match (user, employer) {
        (None, None) => Vec::new(),
        (Some(user), None) => {
            tx.rows("SELECT id FROM broker_grants WHERE app = $1 AND user_id = $2", args![app, user]).await?
        }
        (Some(user), Some(employer)) => {
            let sql = "SELECT grant_id AS id FROM broker_employers WHERE employer_id = $3 AND enabled = 1 \
                       AND grant_id = (SELECT id FROM broker_grants WHERE app = $1 AND user_id = $2)";
            tx.rows(sql, args![app, user, employer]).await?
        }
        (None, Some(employer)) => {
            let sql = format!(
                "SELECT e.grant_id AS id FROM broker_employers e WHERE e.employer_id = $2 AND e.enabled = 1 \
                 AND {} = $1 ORDER BY {}, {} DESC, e.grant_id LIMIT 100",
                of_grant("g.app"),
                of_grant(HEALTH),
                of_grant("g.consented_at"),
            );
            tx.rows(&sql, args![app, employer]).await?
        }
    };
    rows.iter().map(|row| row.get("id")).collect()
}

/// A value of the grant that the employer row `e` belongs to.
fn of_grant(value: &str) -> String {
    format!("(SELECT {value} FROM broker_grants g WHERE g.id = e.grant_id)")
}

impl Store {
    /// The grants that may serve a call, best first: healthy before unhealthy, then newest first.
    pub async fn candidates(
        &self,
        app: &str,
        user: Option<&UserId>,
        employer: Option<&EmployerId>,
        audience: i64,
    ) -> Result<Vec<Standing>> {
        let _turn = self.lookups.acquire().await;
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let ids = grants_for(&mut tx, app, user, employer).await?;
        if ids.is_empty() {
            return tx.finish(Vec::new()).await;
        }
        let mut args = vec![Arg::from(employer.map_or("", EmployerId::as_str))];
        args.extend(ids.iter().map(Arg::from));
        let filter = format!(
            "WHERE g.id IN {} ORDER BY {HEALTH}, g.consented_at DESC, g.id",
            placeholders(2, 1, ids.len())
        );
        let rows = tx.rows(&grant_query(&filter), &args).await?;
        let standing = |row: &Row| {
            let slot =
                Slot { source: Source::Grant(row.parse("id")?), employer: employer.cloned(), audience };
            self.standing_in(&tx, row, slot)
        };
        let found = rows.iter().map(standing).collect::<Result<_>>()?;
        tx.finish(found).await
    }

    /// The standing of an app's own credentials.
    pub async fn app_standing(&self, slot: Slot) -> Result<Standing> {
        let _turn = self.lookups.acquire().await;
        self.check_up()?;
        let mut tx = self.pools.read().await?;
        let standing = self.app_standing_in(&mut tx, slot).await?;
        tx.finish(standing).await
    }

    pub(super) async fn app_standing_in(&self, tx: &mut Tx, slot: Slot) -> Result<Standing> {
        let sql = format!(
            "SELECT {TOKEN_COLUMNS} FROM (SELECT 1) AS one \
             LEFT JOIN broker_access_tokens t ON t.source = $1 AND t.employer_id = $2 \
             LEFT JOIN broker_denials d ON d.source = $1 AND d.employer_id = $2"
        );
        match tx.row(&sql, args![&slot.source.name(), slot.employer_column()]).await? {
            Some(row) => self.standing_in(tx, &row, slot),
            None => Ok(Standing { slot, token: None, block: None }),
        }
    }

    pub(super) fn standing_in(&self, tx: &Tx, row: &Row, slot: Slot) -> Result<Standing> {
        let mut block = None;
        if row.get::<Option<i64>>("denied_until")?.is_some_and(|until| until > tx.now) {
            block = Some(Block::EmployerDenied { error: row.get("denial")? });
        }
        if slot.source.grant().is_some() && row.get::<i64>("due_at")? > tx.now {
            match row.parse("state")? {
                GrantState::ConsentRequired => block = Some(Block::ConsentRequired(row.parse("cause")?)),
                GrantState::Failing => {
                    let error = row.get::<Option<String>>("error")?.unwrap_or_default();
                    block = Some(Block::Failing {
                        error,
                        retry_in: tx.to_moment(row.get("due_at")?).remaining(),
                    });
                }
                GrantState::Active | GrantState::Importing => {}
            }
        }
        Ok(Standing { token: self.token_in(tx, row, &slot)?, slot, block })
    }

    fn token_in(&self, tx: &Tx, row: &Row, slot: &Slot) -> Result<Option<AccessToken>> {
        if row.get::<Option<i64>>("audience")? != Some(slot.audience) {
            return Ok(None);
        }
        let expires_at = tx.to_moment(row.get("expires_at")?);
        if expires_at.has_passed(Moment::now()) {
            return Ok(None);
        }
        // An access token that does not open costs one exchange, so it need not fail the call.
        let Ok(secret) = self.keys.load().open_secret(&slot.place(), &row.get::<Vec<u8>>("token")?) else {
            return Ok(None);
        };
        Ok(Some(AccessToken {
            serial: row.get("serial")?,
            secret,
            watch_at: tx.to_moment(row.get("watch_at")?),
            refresh_at: tx.to_moment(row.get("refresh_at")?),
            expires_at,
            replaced_at: row.get::<Option<i64>>("replaced_at")?.map(|at| tx.to_moment(at)),
        }))
    }

    /// Forgets a token that Indeed rejected and that cannot be replaced.
    pub async fn drop_token(&self, slot: &Slot, serial: i64) -> Result<()> {
        let mut tx = self.pools.write().await?;
        let sql = "DELETE FROM broker_access_tokens WHERE source = $1 AND employer_id = $2 AND serial = $3";
        tx.run(sql, args![&slot.source.name(), slot.employer_column(), serial]).await?;
        tx.finish(()).await
    }

    pub(super) async fn put_token(&self, tx: &mut Tx, slot: &Slot, token: &AccessToken) -> Result<()> {
        let sealed = self.keys.load().seal(&slot.place(), token.secret.expose().as_bytes());
        tx.run(
            "INSERT INTO broker_access_tokens \
             (source, employer_id, audience, serial, token, watch_at, refresh_at, expires_at, replaced_at) \
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT (source, employer_id) DO UPDATE SET \
             audience = $3, serial = $4, token = $5, watch_at = $6, refresh_at = $7, expires_at = $8, replaced_at = $9",
            args![
                &slot.source.name(),
                slot.employer_column(),
                slot.audience,
                token.serial,
                &sealed,
                tx.to_stored(token.watch_at),
                tx.to_stored(token.refresh_at),
                tx.to_stored(token.expires_at),
                token.replaced_at.map(|at| tx.to_stored(at)),
            ],
        )
        .await
        .map(drop)
    }
}

/// Forgets a source's access tokens and denials.
pub(super) async fn forget_tokens(tx: &mut Tx, source: &GrantId) -> Result<()> {
    tx.run("DELETE FROM broker_access_tokens WHERE source = $1", args![source]).await?;
    tx.run("DELETE FROM broker_denials WHERE source = $1", args![source]).await.map(drop)
}
