//! Opening a store: its format, its migrations and its keys are settled before anything else reads it.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;

use super::health::Health;
use super::keyring::{Keyring, SEALED_COLUMNS};
use super::pools::Pools;
use super::sql::Tx;
use super::{Error, Result, Store};
use crate::base::{Secret, random_text};
use crate::config::{LiveSecret, Settings, StoreUrl};

/// Migration `n` takes the store from format `n` to `n + 1`. A released one is never edited.
pub(super) const MIGRATIONS: &[&str] = &[concat!(
    include_str!("migrations/001/grants.sql"),
    include_str!("migrations/001/events.sql"),
    include_str!("migrations/001/consent.sql")
)];

/// Larger SQLite files are not read whole at every start.
const CHECK_WHOLE_BELOW: u64 = 8 << 20;

const KEY_CHECK: &str = "meta/key_check";

impl Store {
    /// Opens the store, creating or migrating it as needed. On any error it is left as it was.
    pub async fn open(settings: &Settings) -> Result<Self> {
        let key_source = settings.store.keys().map_err(|error| Error::Settings(Arc::new(error)))?;
        let mut store = Self {
            identity: 0,
            keys: ArcSwap::from_pointee(Keyring::parse(&key_source.get())?),
            key_source,
            pools: Pools::new(&settings.store).await?,
            owner: random_text(),
            lease: settings.store.lease,
            keep_alive: settings.tokens.keep_alive,
            webhooks: settings.webhook.is_some(),
            health: Health::new(),
            lookups: Semaphore::new(match settings.store.url {
                StoreUrl::Postgres(_) => (settings.store.max_connections - 1) / 2,
                _ => 1,
            }),
        };
        let check_whole = match &settings.store.url {
            StoreUrl::Sqlite(path) => path.metadata().is_ok_and(|file| file.len() < CHECK_WHOLE_BELOW),
            _ => false,
        };
        match (store.prepare(check_whole).await, &settings.store.url) {
            (Ok(identity), _) => {
                store.identity = identity;
                Ok(store)
            }
            (Err(Error::Damaged(why)), StoreUrl::Sqlite(path)) => {
                Err(Error::Damaged(format!("{}: {why}", path.display())))
            }
            (Err(Error::Refused(why)), StoreUrl::Sqlite(path)) => {
                Err(Error::Refused(format!("{}: {why}", path.display())))
            }
            (Err(error), _) => Err(error),
        }
    }

    /// Returns the store's identity.
    async fn prepare(&self, check_whole: bool) -> Result<i64> {
        let keys = self.keys.load_full();
        let mut tx = self.pools.write().await?;
        if check_whole {
            check_integrity(&mut tx).await?;
        }
        tx.lock("schema").await?;
        let (found, known) = (format_of(&mut tx).await?, MIGRATIONS.len() as i64);
        if found > known {
            return Err(Error::TooNew { found, known });
        }
        for migration in MIGRATIONS.iter().skip(found as usize) {
            tx.script(migration).await?;
        }
        if found < known {
            tx.run("UPDATE broker_meta SET value = $1 WHERE name = 'schema_version'", args![known]).await?;
        }
        if found == 0 {
            let sql = "INSERT INTO broker_meta (name, value, sealed) VALUES ('key_check', $1, $2)";
            tx.run(sql, args![fastrand::i64(1..), &keys.seal(KEY_CHECK, b"")]).await?;
        }
        check_keys(&mut tx, &keys).await?;
        announce_key(&mut tx, &keys).await?;
        let identity = identity_of(&mut tx).await?;
        tx.finish(identity).await
    }

    pub fn key_source(&self) -> &Arc<LiveSecret> {
        &self.key_source
    }

    /// Puts new keys in force, unless they could not read everything that is stored.
    pub async fn use_keys(&self, content: &Secret) -> Result<()> {
        let keys = Keyring::parse(content)?;
        let mut tx = self.pools.write().await?;
        check_keys(&mut tx, &keys).await?;
        announce_key(&mut tx, &keys).await?;
        tx.finish(()).await?;
        self.keys.store(Arc::new(keys));
        Ok(())
    }

    /// Makes later PostgreSQL connections with `url`, if it works.
    pub async fn use_url(&self, url: &Secret) -> Result<()> {
        self.pools.use_url(url, self.identity).await
    }

    /// Closes the connections, which folds SQLite's log into its file. A hung server does not hold this up.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.pools.close()).await;
    }
}

pub(super) async fn check_integrity(tx: &mut Tx) -> Result<()> {
    let rows = tx.script("PRAGMA quick_check(1)").await?;
    match rows.first().map(|row| row.get::<String>("quick_check")).transpose()? {
        Some(finding) if finding != "ok" => Err(Error::Damaged(finding.replace('\n', " "))),
        _ => Ok(()),
    }
}

/// The store's format, or 0 for an empty database.
pub(super) async fn format_of(tx: &mut Tx) -> Result<i64> {
    let ours = if tx.is_postgres() {
        // Not `to_regclass`, whose cache can miss tables that were made while we waited for the lock.
        "SELECT count(*) AS n FROM pg_tables WHERE tablename = 'broker_meta' AND schemaname = current_schema()"
    } else {
        "SELECT count(*) AS n FROM sqlite_schema WHERE name = 'broker_meta'"
    };
    if tx.number(ours, args![]).await? == 0 {
        if !tx.is_postgres() && tx.number("SELECT count(*) AS n FROM sqlite_schema", args![]).await? > 0 {
            return Err(Error::Refused("the file is another program's database".into()));
        }
        return Ok(0);
    }
    match tx.number("SELECT value AS n FROM broker_meta WHERE name = 'schema_version'", args![]).await? {
        ..=0 => Err(Error::Damaged("its format number is missing".into())),
        format => Ok(format),
    }
}

pub(super) async fn check_keys(tx: &mut Tx, keys: &Keyring) -> Result<()> {
    let check = tx.row("SELECT sealed FROM broker_meta WHERE name = 'key_check'", args![]).await?;
    let check = check.ok_or_else(|| Error::Damaged("its key check is missing".into()))?;
    keys.open(KEY_CHECK, &check.get::<Vec<u8>>("sealed")?)?;

    let given = keys.ids();
    for row in tx.rows("SELECT id FROM broker_keys", args![]).await? {
        let id: String = row.get("id")?;
        if !given.contains(&id) && values_under(tx, &id).await? > 0 {
            return Err(Error::WrongKey(id));
        }
    }
    Ok(())
}

/// A random number that a store gets when it is made.
pub(super) async fn identity_of(tx: &mut Tx) -> Result<i64> {
    tx.number("SELECT value AS n FROM broker_meta WHERE name = 'key_check'", args![]).await
}

/// How many stored values the key `id` encrypts.
pub(super) async fn values_under(tx: &mut Tx, id: &str) -> Result<i64> {
    let id = u32::from_str_radix(id, 16).unwrap_or(0).to_be_bytes().to_vec();
    let mut total = 0;
    for sealed in SEALED_COLUMNS {
        let sql =
            format!("SELECT count(*) AS n FROM {} WHERE substr({}, 2, 4) = $1", sealed.table, sealed.column);
        total += tx.number(&sql, args![&id]).await?;
    }
    Ok(total)
}

/// Records that this process encrypts with the first of `keys`.
pub(super) async fn announce_key(tx: &mut Tx, keys: &Keyring) -> Result<()> {
    let sql =
        "INSERT INTO broker_keys (id, seen_at) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET seen_at = $2";
    tx.run(sql, args![&keys.first_id(), tx.now]).await.map(drop)
}
