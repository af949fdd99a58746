//! Opening a store: its format, its migrations and its keys are settled before anything else reads it.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;

use super::db::{Database, Health, Keyring, Tx};
use super::tables::{keys, meta};
use super::{Error, Result, Store, migrations, rekey};
use crate::base::{Secret, random_text};
use crate::config::{Settings, StoreUrl};

/// Larger SQLite files are not read whole at every start.
const CHECK_WHOLE_BELOW: u64 = 8 << 20;

impl Store {
    /// Opens the store, creating or migrating it as needed. On any error it is left as it was.
    pub async fn open(settings: &Settings) -> Result<Self> {
        let key_source = settings.store.keys().map_err(|error| Error::Settings(Arc::new(error)))?;
        let mut store = Self {
            identity: 0,
            keys: ArcSwap::from_pointee(Keyring::parse(&key_source.get())?),
            key_source,
            db: Database::new(&settings.store).await?,
            audiences: settings.audiences.clone(),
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
        let ring = self.keys();
        let mut tx = self.db.bulk().await?;
        if check_whole {
            check_integrity(&mut tx).await?;
        }
        tx.lock("schema").await?;
        migrations::migrate(&mut tx, &ring).await?;
        rekey::check_keys(&mut tx, &ring).await?;
        keys::report(&mut tx, &ring).await?;
        let identity = meta::identity(&mut tx).await?;
        tx.commit(identity).await
    }

    /// Makes later PostgreSQL connections with `url`, if it works.
    pub async fn use_url(&self, url: &Secret) -> Result<()> {
        self.db.use_url(url, meta::IDENTITY_SQL, self.identity).await
    }

    /// Closes the connections, which folds SQLite's log into its file. A hung server does not hold this up.
    pub async fn close(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(1), self.db.close()).await;
    }
}

async fn check_integrity(tx: &mut Tx) -> Result<()> {
    let rows = tx.script("PRAGMA quick_check(1)").await?;
    match rows.first().map(|row| row.get::<String>("quick_check")).transpose()? {
        Some(finding) if finding != "ok" => Err(Error::Damaged(finding.replace('\n', " "))),
        _ => Ok(()),
    }
}
