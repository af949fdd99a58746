//! How the store fails.

use std::sync::Arc;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Trying again may help.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error("the store refused the connection: {0}. Check store.url")]
    Refused(String),
    #[error("the store is read-only: {0}")]
    ReadOnly(String),
    #[error("the store's server is a standby, and store.url must lead to the primary")]
    Standby,
    #[error("the store has no space left: {0}")]
    Full(String),
    #[error("store.url no longer leads to this store: {0}. Moving to another store needs a restart")]
    OtherStore(String),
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

impl Error {
    /// Whether a server may get over it by itself, as in a restart or a failover.
    pub fn may_pass(&self) -> bool {
        matches!(self, Self::Unavailable(_) | Self::ReadOnly(_) | Self::Standby | Self::Full(_))
    }

    pub fn in_settings(message: String) -> Self {
        Self::Settings(Arc::new(crate::config::Error(message)))
    }
}
