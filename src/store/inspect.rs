//! Looks at a store for `doctor`, without creating, migrating or changing anything.

use std::path::Path;
use std::time::Duration;

use sqlx::pool::PoolOptions;
use sqlx::sqlite::SqliteConnectOptions;

use super::grants::{grant_in, refresh_place};
use super::keyring::Keyring;
use super::open::{MIGRATIONS, check_keys, format_of};
use super::pools::Pools;
use super::sql::Row;
use super::{Error, Grant, GrantState, Result, Source};
use crate::base::{EmployerId, GrantId, Secret};
use crate::config::{self, StoreUrl};

/// A store that exists, is whole, and has a format that this program knows.
pub struct Inspection {
    pools: Pools,
    pub format: i64,
}

pub struct Keys {
    /// The one that encrypts comes first.
    pub ids: Vec<String>,
    pub opened: usize,
    /// Grants whose refresh token does not decrypt.
    pub damaged: Vec<GrantId>,
}

pub struct Count {
    pub app: String,
    pub state: GrantState,
    pub grants: i64,
    /// Those whose keep-alive or recheck should have run more than a day ago.
    pub overdue: i64,
}

/// A grant that lists an employer.
pub struct Holder {
    pub grant: Grant,
    pub enabled: bool,
    /// Indeed's error, while its refusal of this employer stands.
    pub denial: Option<String>,
    /// When the stored access token for this employer expires, if that is still ahead.
    pub token_until: Option<i64>,
}

impl Inspection {
    /// `None` if there is no store yet.
    pub async fn open(settings: &config::Store) -> Result<Option<Self>> {
        let pools = match &settings.url {
            StoreUrl::Memory => return Ok(None),
            StoreUrl::Postgres(_) => Pools::new(settings).await?,
            StoreUrl::Sqlite(path) => match path.metadata() {
                Ok(file) if file.len() > 0 => open_sqlite(path).await?,
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
                    return Err(Error::Refused(error.to_string()));
                }
                _ => return Ok(None),
            },
        };
        let mut tx = pools.read().await?;
        let found = format_of(&mut tx).await?;
        match (tx.finish(found).await?, MIGRATIONS.len() as i64) {
            (0, _) => Ok(None),
            (found, known) if found > known => Err(Error::TooNew { found, known }),
            (format, _) => Ok(Some(Self { pools, format })),
        }
    }

    /// Whether the format is this program's own. The other methods need that.
    pub fn is_current(&self) -> bool {
        self.format == MIGRATIONS.len() as i64
    }

    /// Checks the keys as a start does, and then decrypts every refresh token.
    pub async fn keys(&self, content: &Secret) -> Result<Keys> {
        let ring = Keyring::parse(content)?;
        let mut tx = self.pools.read().await?;
        check_keys(&mut tx, &ring).await?;
        let (mut keys, mut after) = (Keys { ids: ring.ids(), opened: 0, damaged: Vec::new() }, String::new());
        loop {
            let sql = "SELECT id, refresh_token FROM broker_grants WHERE id > $1 ORDER BY id LIMIT 500";
            let rows = tx.rows(sql, args![&after]).await?;
            let Some(last) = rows.last() else { return tx.finish(keys).await };
            after = last.get("id")?;
            for row in rows {
                let id: GrantId = row.parse("id")?;
                match ring.open_secret(&refresh_place(&id), &row.get::<Vec<u8>>("refresh_token")?) {
                    Ok(_) => keys.opened += 1,
                    Err(_) => keys.damaged.push(id),
                }
            }
        }
    }

    pub async fn counts(&self) -> Result<Vec<Count>> {
        let mut tx = self.pools.read().await?;
        let sql = "SELECT app, state, count(*) AS n, count(CASE WHEN due_at < $1 THEN 1 END) AS overdue \
                   FROM broker_grants GROUP BY app, state ORDER BY app, state";
        let count = |row: &Row| {
            let (app, state) = (row.get("app")?, row.parse("state")?);
            Ok(Count { app, state, grants: row.get("n")?, overdue: row.get("overdue")? })
        };
        let counts =
            tx.rows(sql, args![tx.now - 86_400_000]).await?.iter().map(count).collect::<Result<_>>()?;
        tx.finish(counts).await
    }

    /// In the order in which a call tries them, which is that of `Store::candidates`.
    pub async fn holders(&self, employer: &EmployerId) -> Result<Vec<Holder>> {
        let mut tx = self.pools.read().await?;
        let sql = "SELECT g.id, e.enabled, d.error AS denial, t.expires_at FROM broker_employers e \
             JOIN broker_grants g ON g.id = e.grant_id \
             LEFT JOIN broker_denials d ON d.source = g.id AND d.employer_id = $1 AND d.retry_at > $2 \
             LEFT JOIN broker_access_tokens t ON t.source = g.id AND t.employer_id = $1 AND t.expires_at > $2 \
             WHERE e.employer_id = $1 \
             ORDER BY CASE g.state WHEN 'active' THEN 0 WHEN 'failing' THEN 1 ELSE 2 END, g.consented_at DESC, g.id";
        let mut holders = Vec::new();
        for row in tx.rows(sql, args![employer, tx.now]).await? {
            let Some(grant) = grant_in(&mut tx, &row.parse("id")?).await? else { continue };
            let (denial, token_until) = (row.get("denial")?, row.get("expires_at")?);
            holders.push(Holder { grant, enabled: row.flag("enabled")?, denial, token_until });
        }
        tx.finish(holders).await
    }

    /// Indeed's error, while its refusal of `employer` to a client-credentials app stands.
    pub async fn app_denial(&self, app: &str, employer: &EmployerId) -> Result<Option<String>> {
        let mut tx = self.pools.read().await?;
        let sql = "SELECT error FROM broker_denials WHERE source = $1 AND employer_id = $2 AND retry_at > $3";
        let row = tx.row(sql, args![&Source::App(app.into()).name(), employer, tx.now]).await?;
        tx.finish(row.map(|row| row.get("error")).transpose()?).await
    }
}

/// Opens the file for reading only, and runs the full integrity check, which a start does not.
async fn open_sqlite(path: &Path) -> Result<Pools> {
    // Even a reader would create the log and its index. With no log, no broker has the file open.
    let mut log = path.canonicalize().unwrap_or_else(|_| path.into()).into_os_string();
    log.push("-wal");
    let options = SqliteConnectOptions::new()
        .filename(path)
        .read_only(true)
        .immutable(!Path::new(&log).exists())
        .busy_timeout(Duration::from_secs(5));
    let pool = PoolOptions::new().max_connections(1).connect_with(options).await?;
    // Not through `Tx`, whose time limit a large file would pass.
    let finding: String = sqlx::query_scalar("PRAGMA integrity_check(1)").fetch_one(&pool).await?;
    if finding != "ok" {
        return Err(Error::Damaged(finding.replace('\n', " ")));
    }
    Ok(Pools::Sqlite { writer: pool.clone(), readers: pool, _keeper: None })
}
