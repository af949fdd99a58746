//! An encrypted copy of the grants, which either database can write and read.
//!
//! The file is one line that names the format, then one sealed value that holds JSON. Access tokens,
//! consent links and undelivered webhooks are short-lived and are left out.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::grants::{Cause, GrantState, refresh_place};
use super::sql::{Row, Tx};
use super::{Error, Result, Store};
use crate::base::{EmployerId, GrantId, UserId};

const HEADER: &str = "indeed-broker backup 1\n";
const BATCH: i64 = 200;

#[derive(Serialize, Deserialize)]
pub struct Backup {
    /// Unix milliseconds.
    pub taken_at: i64,
    pub grants: Vec<SavedGrant>,
    /// The names in `broker_meta` that record a rotation.
    pub(super) rotations: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedGrant {
    pub(super) id: GrantId,
    pub app: String,
    pub(super) user: Option<UserId>,
    pub(super) email: Option<String>,
    pub(super) email_verified: Option<i64>,
    pub(super) scopes: String,
    pub(super) reference: Option<String>,
    pub(super) all_employers: bool,
    pub(super) state: GrantState,
    pub(super) cause: Option<Cause>,
    pub(super) unanswered: Option<Cause>,
    pub(super) refresh_token: String,
    pub(super) created_at: i64,
    pub(super) consented_at: i64,
    pub(super) refreshed_at: Option<i64>,
    pub(super) due_at: i64,
    /// Id, name, enabled.
    pub(super) employers: Vec<(EmployerId, String, bool)>,
    /// Digest, and the employers to enable.
    pub(super) imports: Vec<(String, Option<String>)>,
    /// Number, time, kind, detail.
    pub(super) events: Vec<(i64, i64, String, String)>,
}

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("this is not a backup of indeed-broker's")]
    NotABackup,
    #[error("a newer indeed-broker wrote this backup. Restore it with that version")]
    TooNew,
    #[error(
        "the backup is encrypted with key {0}, which is not among the store's keys. Add it to store.key_file as a last line"
    )]
    WrongKey(String),
    #[error("the backup is damaged or cut short")]
    Damaged,
}

impl Store {
    /// Reads in short transactions, so replicas go on serving.
    pub async fn take_backup(&self) -> Result<Backup> {
        let mut backup = Backup { taken_at: 0, grants: Vec::new(), rotations: Vec::new() };
        loop {
            let mut tx = self.pools.read().await?;
            let batch = self
                .saved_grants(&mut tx, backup.grants.last().map_or("", |grant| grant.id.as_str()))
                .await?;
            if batch.is_empty() {
                let rows =
                    tx.rows("SELECT name FROM broker_meta WHERE name LIKE 'rotates/%'", args![]).await?;
                backup.rotations = rows.iter().map(|row| row.get("name")).collect::<Result<_>>()?;
                backup.taken_at = tx.now;
                return tx.finish(backup).await;
            }
            backup.grants.extend(tx.finish(batch).await?);
        }
    }

    async fn saved_grants(&self, tx: &mut Tx, after: &str) -> Result<Vec<SavedGrant>> {
        let rows = tx
            .rows("SELECT * FROM broker_grants WHERE id > $1 ORDER BY id LIMIT $2", args![after, BATCH])
            .await?;
        let Some(last) = rows.last().map(|row| row.get::<String>("id")).transpose()? else {
            return Ok(Vec::new());
        };
        let range = (after, last.as_str());
        let employer = |row: &Row| Ok((row.parse("employer_id")?, row.get("name")?, row.flag("enabled")?));
        let mut employers = by_grant(tx, "broker_employers", range, employer).await?;
        let mut imports =
            by_grant(tx, "broker_imports", range, |row| Ok((row.get("digest")?, row.get("employers")?)))
                .await?;
        let event = |row: &Row| Ok((row.get("seq")?, row.get("at")?, row.get("kind")?, row.get("detail")?));
        let mut events = by_grant(tx, "broker_events", range, event).await?;
        let keys = self.keys.load();
        let saved = |row: &Row| {
            let id: GrantId = row.parse("id")?;
            Ok(SavedGrant {
                app: row.get("app")?,
                user: row.parse_optional("user_id")?,
                email: row.get("email")?,
                email_verified: row.get("email_verified")?,
                scopes: row.get("scopes")?,
                reference: row.get("reference")?,
                all_employers: row.flag("all_employers")?,
                state: row.parse("state")?,
                cause: row.parse_optional("cause")?,
                unanswered: row.parse_optional("unanswered")?,
                refresh_token: keys
                    .open_secret(&refresh_place(&id), &row.get::<Vec<u8>>("refresh_token")?)?
                    .expose()
                    .into(),
                created_at: row.get("created_at")?,
                consented_at: row.get("consented_at")?,
                refreshed_at: row.get("refreshed_at")?,
                due_at: row.get("due_at")?,
                employers: employers.remove(&id).unwrap_or_default(),
                imports: imports.remove(&id).unwrap_or_default(),
                events: events.remove(&id).unwrap_or_default(),
                id,
            })
        };
        rows.iter().map(saved).collect()
    }

    pub fn seal_backup(&self, backup: &Backup) -> serde_json::Result<Vec<u8>> {
        Ok([HEADER.as_bytes(), &self.keys.load().seal(HEADER, &serde_json::to_vec(backup)?)].concat())
    }

    /// Verifies the whole file, so that nothing is restored from a damaged one.
    pub fn open_backup(&self, file: &[u8]) -> std::result::Result<Backup, BackupError> {
        let Some(sealed) = file.strip_prefix(HEADER.as_bytes()) else {
            let version = file.strip_prefix(b"indeed-broker backup ").ok_or(BackupError::NotABackup)?;
            return Err(if matches!(version, [b'2'..=b'9', ..]) {
                BackupError::TooNew
            } else {
                BackupError::Damaged
            });
        };
        let json = self.keys.load().open(HEADER, sealed).map_err(|error| match error {
            Error::WrongKey(id) => BackupError::WrongKey(id),
            _ => BackupError::Damaged,
        })?;
        serde_json::from_slice(&json).map_err(|_| BackupError::Damaged)
    }
}

async fn by_grant<T>(
    tx: &mut Tx,
    table: &str,
    (after, last): (&str, &str),
    read: impl Fn(&Row) -> Result<T>,
) -> Result<HashMap<GrantId, Vec<T>>> {
    let mut found: HashMap<GrantId, Vec<T>> = HashMap::new();
    for row in tx
        .rows(&format!("SELECT * FROM {table} WHERE grant_id > $1 AND grant_id <= $2"), args![after, last])
        .await?
    {
        found.entry(row.parse("grant_id")?).or_default().push(read(&row)?);
    }
    Ok(found)
}
