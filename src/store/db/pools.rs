//! Connections to the database.

use std::path::Path;
use std::str::FromStr;
use std::sync::Mutex;
use std::time::Duration;

use sqlx::pool::PoolOptions;
use sqlx::postgres::PgConnectOptions;
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};
use sqlx::{ConnectOptions, PgPool, SqliteConnection, SqlitePool};

use super::error::{Error, Result};
use super::transaction::{Connection, Tx};
use crate::base::{Secret, files};
use crate::config::{self, StoreUrl};

pub enum Database {
    Sqlite {
        /// SQLite has one writer at a time; queueing here is fairer than its own busy loop.
        writer: SqlitePool,
        readers: SqlitePool,
        /// A database in memory lasts as long as one connection to it.
        _keeper: Option<Box<Mutex<SqliteConnection>>>,
    },
    Postgres {
        /// Empties when the replica is idle.
        work: PgPool,
        /// The one connection that stays, for periodic reads.
        watch: PgPool,
    },
}

impl Database {
    pub async fn new(settings: &config::Store) -> Result<Self> {
        match &settings.url {
            StoreUrl::Memory => {
                let options = SqliteConnectOptions::from_str("sqlite::memory:")?;
                let keeper = options.connect().await?;
                let pool = sqlite_pool(1, options);
                Ok(Self::Sqlite {
                    writer: pool.clone(),
                    readers: pool,
                    _keeper: Some(Box::new(Mutex::new(keeper))),
                })
            }
            StoreUrl::Sqlite(path) => {
                create_database_file(path)?;
                let options = SqliteConnectOptions::new()
                    .filename(path)
                    .journal_mode(SqliteJournalMode::Wal)
                    .synchronous(SqliteSynchronous::Full)
                    .busy_timeout(Duration::from_secs(5))
                    .pragma("secure_delete", "ON")
                    .pragma("cache_size", "-512");
                Ok(Self::Sqlite {
                    writer: sqlite_pool(1, options.clone()),
                    readers: sqlite_pool(2, options),
                    _keeper: None,
                })
            }
            StoreUrl::Postgres(url) => {
                let options = postgres_options(&url.get())?;
                let pool = |size: usize| {
                    PoolOptions::new().max_connections(size as u32).acquire_timeout(Duration::from_secs(2))
                };
                Ok(Self::Postgres {
                    work: pool(settings.max_connections - 1)
                        .idle_timeout(Duration::from_secs(3))
                        .connect_lazy_with(options.clone()),
                    watch: pool(1).connect_lazy_with(options),
                })
            }
        }
    }

    /// Opens the file for reading only, and runs the full integrity check, which a start does not.
    pub async fn inspect_sqlite(path: &Path) -> Result<Self> {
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
        Ok(Self::Sqlite { writer: pool.clone(), readers: pool, _keeper: None })
    }

    pub async fn read(&self) -> Result<Tx> {
        match self {
            Self::Sqlite { readers, .. } => {
                Tx::begin(Connection::Sqlite(readers.acquire().await?), false).await
            }
            Self::Postgres { work, .. } => {
                Tx::begin(Connection::Postgres(work.acquire().await?), false).await
            }
        }
    }

    pub async fn write(&self) -> Result<Tx> {
        match self {
            Self::Sqlite { writer, .. } => Tx::begin(Connection::Sqlite(writer.acquire().await?), true).await,
            Self::Postgres { .. } => self.read().await,
        }
    }

    /// For a write that saves a refresh token or renews a lease.
    pub async fn save(&self) -> Result<Tx> {
        self.write().await
    }

    /// For a write that may take long.
    pub async fn bulk(&self) -> Result<Tx> {
        self.write().await
    }

    /// For a short read that recurs while the replica is idle.
    pub async fn watch(&self) -> Result<Tx> {
        match self {
            Self::Sqlite { .. } => self.read().await,
            Self::Postgres { watch, .. } => {
                Tx::begin(Connection::Postgres(watch.acquire().await?), false).await
            }
        }
    }

    /// Makes later connections with `url`, if it leads to the store `identity` now.
    pub async fn use_url(&self, url: &Secret, identity_sql: &str, identity: i64) -> Result<()> {
        let Self::Postgres { work, watch } = self else { return Ok(()) };
        let options = postgres_options(url)?;
        let trial: PgPool =
            PoolOptions::new().acquire_timeout(Duration::from_secs(3)).connect_lazy_with(options.clone());
        let mut tx = Tx::begin(Connection::Postgres(trial.acquire().await?), false).await?;
        // Exchanges under way could not be saved in another database.
        if tx.number(identity_sql, args![]).await.ok() != Some(identity) {
            return Err(Error::Refused(
                "the new URL leads to another store, and moving needs a restart".into(),
            ));
        }
        drop(tx);
        work.set_connect_options(options.clone());
        watch.set_connect_options(options);
        Ok(())
    }

    pub async fn close(&self) {
        match self {
            Self::Sqlite { writer, readers, .. } => {
                readers.close().await;
                writer.close().await;
            }
            Self::Postgres { work, watch } => {
                work.close().await;
                watch.close().await;
            }
        }
    }
}

fn sqlite_pool(size: u32, options: SqliteConnectOptions) -> SqlitePool {
    PoolOptions::new()
        .max_connections(size)
        .acquire_timeout(Duration::from_secs(8))
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
        .connect_lazy_with(options)
}

/// SQLite would make the file readable by all. Its `-wal` and `-shm` files copy this one's mode.
fn create_database_file(path: &Path) -> Result<()> {
    if path.exists() {
        return Ok(());
    }
    files::create_once(path, "")
        .map_err(|error| Error::Refused(format!("cannot create {}: {error}", path.display())))
}

fn postgres_options(url: &Secret) -> Result<PgConnectOptions> {
    let options = PgConnectOptions::from_str(url.expose())?;
    let name = options.get_application_name().unwrap_or("indeed-broker").to_owned();
    // PgBouncer refuses `extra_float_digits`, and loses named statements between transactions.
    Ok(options.application_name(&name).extra_float_digits(None).statement_cache_capacity(0))
}
