//! The store's keys: checking them, and encrypting every value again under the first while replicas serve.
//!
//! Each value names its key, so the work that is left can always be found, and a run can be resumed.

use std::sync::Arc;

use super::db::{Arg, Keyring, Tx, placeholders};
use super::tables::{keys, meta};
use super::{Error, Result, Store, changes};
use crate::base::Secret;
use crate::config::LiveSecret;
use crate::model::Change;

const BATCH: usize = 100;

/// A column of encrypted values. `place` is the SQL for the name that each value is bound to.
struct SealedColumn {
    table: &'static str,
    /// The primary key's columns, which are all text.
    key: &'static [&'static str],
    column: &'static str,
    place: &'static str,
}

/// Every such column. Key checks and key rotation go through this list.
const SEALED_COLUMNS: &[SealedColumn] = &[
    SealedColumn { table: "broker_grants", key: &["id"], column: "refresh_token", place: "'grant/' || id" },
    SealedColumn {
        table: "broker_access_tokens",
        key: &["source", "employer_id"],
        column: "token",
        place: "'access/' || source || '/' || employer_id",
    },
    SealedColumn { table: "broker_flows", key: &["id"], column: "sealed", place: "'flow/' || id" },
    SealedColumn { table: "broker_meta", key: &["name"], column: "sealed", place: "'meta/' || name" },
];

/// How far a run has come.
#[derive(Default)]
pub struct RekeyProgress {
    column: usize,
    /// The primary key of the last row that was looked at.
    after: Vec<String>,
}

/// Fails unless `ring` can read everything that is stored.
pub(super) async fn check_keys(tx: &mut Tx, ring: &Keyring) -> Result<()> {
    meta::check_key(tx, ring).await?;
    for id in keys::all(tx).await? {
        if !ring.ids().contains(&id) && values_under(tx, &id).await? > 0 {
            return Err(Error::WrongKey(id));
        }
    }
    Ok(())
}

/// How many stored values the key `id` encrypts.
async fn values_under(tx: &mut Tx, id: &str) -> Result<i64> {
    let id = u32::from_str_radix(id, 16).unwrap_or(0).to_be_bytes().to_vec();
    let mut total = 0;
    for sealed in SEALED_COLUMNS {
        let sql =
            format!("SELECT count(*) AS n FROM {} WHERE substr({}, 2, 4) = $1", sealed.table, sealed.column);
        total += tx.number(&sql, args![&id]).await?;
    }
    Ok(total)
}

impl Store {
    pub fn key_source(&self) -> &Arc<LiveSecret> {
        &self.key_source
    }

    /// The ids of the keys that this process has, the encrypting one first.
    pub fn key_ids(&self) -> Vec<String> {
        self.keys().ids()
    }

    /// Puts new keys in force, unless they could not read everything that is stored.
    pub async fn use_keys(&self, content: &Secret) -> Result<()> {
        let ring = Keyring::parse(content)?;
        let mut tx = self.db.bulk().await?;
        check_keys(&mut tx, &ring).await?;
        keys::report(&mut tx, &ring).await?;
        tx.commit(()).await?;
        self.keys.store(Arc::new(ring));
        Ok(())
    }

    /// Asks every replica to report which key it encrypts with. Returns the time of asking.
    pub async fn request_key_reports(&self) -> Result<i64> {
        let mut tx = self.db.write().await?;
        changes::publish(&mut tx, &Change::KeyReportRequest).await?;
        let asked_at = tx.now;
        tx.commit(asked_at).await
    }

    pub async fn report_key(&self) -> Result<()> {
        let mut tx = self.db.write().await?;
        keys::report(&mut tx, &self.keys()).await?;
        tx.commit(()).await
    }

    /// Keys other than our first with which some process has encrypted since `asked_at`.
    pub async fn other_keys_in_use(&self, asked_at: i64) -> Result<Vec<String>> {
        let mut tx = self.db.read().await?;
        let mut ids = keys::reported_since(&mut tx, asked_at).await?;
        ids.retain(|id| *id != self.keys().first_id());
        tx.commit(ids).await
    }

    /// How many values each of our keys but the first encrypts.
    pub async fn values_under_old_keys(&self) -> Result<Vec<(String, i64)>> {
        let (mut tx, mut counts) = (self.db.scan().await?, Vec::new());
        let ids = self.key_ids();
        for id in ids.iter().filter(|id| **id != ids[0]) {
            counts.push((id.clone(), values_under(&mut tx, id).await?));
        }
        tx.commit(counts).await
    }

    /// Does one batch, and returns how many values that was. `None` when the run has ended.
    pub async fn rekey_some(&self, run: &mut RekeyProgress) -> Result<Option<u64>> {
        let Some(SealedColumn { table, key, column, place }) = SEALED_COLUMNS.get(run.column) else {
            return Ok(None);
        };
        let (keys, names) = (self.keys(), key.join(", "));
        let first_key = keys.first_id_bytes();
        let mut args = vec![Arg::from(&first_key)];
        args.extend((0..key.len()).map(|part| Arg::from(run.after.get(part).map_or("", String::as_str))));
        let select = format!(
            "SELECT {names}, {column} AS sealed, {place} AS place FROM {table} \
             WHERE substr({column}, 2, 4) <> $1 AND ({names}) > {} ORDER BY {names} LIMIT {BATCH}",
            placeholders(2, 1, key.len())
        );
        // Only if the value is still the one that was read: a replica may have saved a newer token since.
        let update = format!(
            "UPDATE {table} SET {column} = $1 WHERE {column} = $2 AND ({names}) = {}",
            placeholders(3, 1, key.len())
        );

        let mut tx = self.db.bulk().await?;
        let (rows, mut done, mut last) = (tx.rows(&select, &args).await?, 0, Vec::new());
        for row in &rows {
            let (old, place): (Vec<u8>, String) = (row.get_or_default("sealed"), row.get("place")?);
            last = key.iter().map(|name| row.get(name)).collect::<Result<Vec<String>>>()?;
            // A value that does not open stays as it is, and shows in the count afterwards.
            let Ok(plain) = keys.open(&place, &old) else { continue };
            let new = keys.seal(&place, &plain);
            let args: Vec<Arg<'_>> =
                [Arg::from(&new), Arg::from(&old)].into_iter().chain(last.iter().map(Arg::from)).collect();
            done += tx.run(&update, &args).await?;
        }
        tx.commit(()).await?;
        *run = RekeyProgress { column: run.column + usize::from(rows.is_empty()), after: last };
        Ok(Some(done))
    }

    /// Forgets keys that encrypt nothing any more, which spares later starts the search for their values.
    pub async fn forget_unused_keys(&self, asked_at: i64) -> Result<()> {
        let unused = self.values_under_old_keys().await?.into_iter().filter(|(_, count)| *count == 0);
        let mut tx = self.db.bulk().await?;
        for (id, _) in unused {
            keys::forget(&mut tx, &id, asked_at).await?;
        }
        tx.commit(()).await
    }
}
