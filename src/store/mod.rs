//! Grants and tokens at rest, in SQLite or PostgreSQL. Every query is written once, for both.
//!
//! A transaction that writes takes its locks in this order: a user, then sources, then the change counter.

/// The arguments of a query, for `$1`, `$2` and so on.
macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::store::sql::Arg::from($value)),*] };
}

mod backup;
mod changes;
mod cleanup;
mod connect;
pub mod consent;
mod employers;
mod events;
mod grants;
mod health;
mod imports;
pub mod insight;
pub mod inspect;
mod keyring;
mod leases;
mod lookup;
mod open;
mod pools;
mod rekey;
mod restore;
mod settle;
mod sql;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::Semaphore;

pub use changes::Change;
pub use connect::Profile;
pub use events::EventKind;
pub use grants::{Cause, Grant, GrantFilter, GrantState, Tally};
pub use imports::Imported;
pub use leases::{Claim, Lease, Want};
pub use lookup::{AccessToken, Block, Slot, Source, Standing};
pub use rekey::Rekeying;
pub use restore::Restored;
pub use settle::{Fault, Settled, Settlement, Verdict};

use crate::config::LiveSecret;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error("the store refused the connection: {0}. Check store.url")]
    Refused(String),
    #[error("the store is damaged: {0}. Keep a copy of it as it is, and restore a backup into a new store")]
    Damaged(String),
    #[error(
        "the store has format {found}, and this program reads up to {known}. Run a newer indeed-broker. \
         Nothing was changed"
    )]
    TooNew { found: i64, known: i64 },
    #[error(
        "wrong store key: the store has values encrypted with key {0}, which is not among the keys given. \
         Add that key to store.key_file. Nothing was changed"
    )]
    WrongKey(String),
    #[error(transparent)]
    Settings(Arc<crate::config::Error>),
}

pub type Result<T> = std::result::Result<T, Error>;

pub struct Store {
    pools: pools::Pools,
    identity: i64,
    key_source: Arc<LiveSecret>,
    keys: ArcSwap<keyring::Keyring>,
    /// This process, as the owner of leases.
    owner: String,
    lease: Duration,
    keep_alive: Duration,
    webhooks: bool,
    health: health::Health,
    /// Keeps a flood of cold calls from taking the connections that saves and renewals need.
    lookups: Semaphore,
}
