//! Grants and tokens at rest, in SQLite or PostgreSQL. Every statement is written once, for both.
//!
//! `db` knows no table, a file in `tables` knows its own, and each other file has the transactions of one job.
//! A transaction that writes takes its locks in this order: a link, a user, grants, then the change counter.

/// The arguments of a statement, for `$1`, `$2` and so on.
macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::store::db::Arg::from($value)),*] };
}

mod db;
mod tables;

mod backup;
mod changes;
mod claim;
mod cleanup;
mod connect;
mod consent_links;
mod consent_result;
mod delivery;
pub mod durability;
mod employer_list;
mod grants;
mod history;
mod imports;
pub mod inspect;
mod listing;
mod locate;
mod lookup;
mod migrations;
mod open;
mod overview;
pub mod rekey;
mod restore;
mod save;
mod selection;
mod write_check;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;

pub use db::{CAUSES, Error, Result};
use db::{Database, Keyring};
pub use open::check_settings;

use crate::config::{Audiences, LiveSecret};

pub struct Store {
    db: Database,
    key_source: Arc<LiveSecret>,
    keys: ArcSwap<Keyring>,
    audiences: Audiences,
    /// This process, as the owner of leases.
    owner: String,
    lease: Duration,
    keep_alive: Duration,
    webhooks: bool,
    /// Keeps a flood of cold calls from taking the connections that other work needs.
    lookups: Semaphore,
}

impl Store {
    /// Fails at once during an outage, so that callers do not each wait to find out.
    pub fn check_up(&self) -> Result<()> {
        self.db.health.check()
    }

    /// One of [`CAUSES`], unless the store answers, is the primary and can write.
    pub fn problem(&self) -> Option<&'static str> {
        self.db.health.cause()
    }

    /// How many damaged values this process has come across.
    pub fn damage_count(&self) -> usize {
        db::damage::count()
    }

    fn keys(&self) -> Arc<Keyring> {
        self.keys.load_full()
    }
}
