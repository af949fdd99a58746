//! What decides whether a PostgreSQL server keeps grants, for `doctor`.

use std::path::PathBuf;

pub use super::db::postgres::Transport;
use super::db::{Result, Tx};

const FACTS: &str = "SELECT pg_is_in_recovery() AS standby, current_setting('transaction_read_only') = 'on' AS read_only, \
    current_setting('fsync') = 'on' AS fsync, current_setting('synchronous_standby_names') <> '' AS waits_for_standby, \
    (SELECT reset_val FROM pg_settings WHERE name = 'synchronous_commit') AS default_commit, \
    (SELECT setting FROM pg_settings WHERE name = 'data_directory') AS folder, \
    (SELECT count(*) FROM pg_stat_replication) AS standbys, pg_database_size(current_database()) AS size";

pub struct Server {
    pub is_standby: bool,
    pub is_read_only: bool,
    pub fsync: bool,
    /// `synchronous_commit` outside the broker's transactions.
    pub default_commit: String,
    pub waits_for_standby: bool,
    pub standbys: i64,
    pub database_bytes: i64,
    /// The server's data folder, if the connection stays on this machine and the user may know it.
    pub local_folder: Option<PathBuf>,
    pub transport: Transport,
    pub is_local: bool,
}

impl Server {
    /// `None` on SQLite.
    pub(super) async fn read(tx: &mut Tx) -> Result<Option<Self>> {
        let Some((transport, is_local)) = tx.postgres().map(|server| (server.transport, server.is_local()))
        else {
            return Ok(None);
        };
        let Some(row) = tx.row(FACTS, args![]).await? else { return Ok(None) };
        Ok(Some(Self {
            is_standby: row.flag("standby")?,
            is_read_only: row.flag("read_only")?,
            fsync: row.flag("fsync")?,
            default_commit: row.get("default_commit")?,
            waits_for_standby: row.flag("waits_for_standby")?,
            standbys: row.get("standbys")?,
            database_bytes: row.get("size")?,
            local_folder: row.get::<Option<String>>("folder")?.filter(|_| is_local).map(PathBuf::from),
            transport,
            is_local,
        }))
    }
}
