//! Encrypts every value again under the first key, while replicas serve.
//!
//! Each value names its key, so the work that is left can always be found, and a run can be resumed.

use super::changes::{Change, publish};
use super::keyring::{SEALED_COLUMNS, SealedColumn};
use super::open::{announce_key, values_under};
use super::sql::{Arg, placeholders};
use super::{Result, Store};

const BATCH: usize = 100;

/// How far a run has come.
#[derive(Default)]
pub struct Rekeying {
    column: usize,
    /// The primary key of the last row that was looked at.
    after: Vec<String>,
}

impl Store {
    /// The ids of the keys that this process has, the encrypting one first.
    pub fn key_ids(&self) -> Vec<String> {
        self.keys.load().ids()
    }

    /// Asks every replica to say which key it encrypts with. Returns the time of asking.
    pub async fn call_roll(&self) -> Result<i64> {
        let mut tx = self.pools.write().await?;
        publish(&mut tx, &Change::RollCall).await?;
        let asked_at = tx.now;
        tx.finish(asked_at).await
    }

    pub async fn answer_roll_call(&self) -> Result<()> {
        let mut tx = self.pools.write().await?;
        announce_key(&mut tx, &self.keys.load_full()).await?;
        tx.finish(()).await
    }

    /// Keys other than our first with which some process has encrypted since `asked_at`.
    pub async fn other_keys_in_use(&self, asked_at: i64) -> Result<Vec<String>> {
        let (mut tx, ours) = (self.pools.read().await?, self.keys.load().first_id());
        let rows = tx
            .rows("SELECT id FROM broker_keys WHERE seen_at >= $1 AND id <> $2", args![asked_at, &ours])
            .await?;
        tx.finish(rows.iter().map(|row| row.get("id")).collect()).await?
    }

    /// How many values each of our keys but the first encrypts.
    pub async fn values_under_old_keys(&self) -> Result<Vec<(String, i64)>> {
        let (mut tx, mut counts) = (self.pools.read().await?, Vec::new());
        let ids = self.key_ids();
        for id in ids.iter().filter(|id| **id != ids[0]) {
            counts.push((id.clone(), values_under(&mut tx, id).await?));
        }
        tx.finish(counts).await
    }

    /// Does one batch, and returns how many values that was. `None` when the run has ended.
    pub async fn rekey_some(&self, run: &mut Rekeying) -> Result<Option<u64>> {
        let Some(SealedColumn { table, key, column, place }) = SEALED_COLUMNS.get(run.column) else {
            return Ok(None);
        };
        let (keys, names) = (self.keys.load_full(), key.join(", "));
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

        let mut tx = self.pools.write().await?;
        let (rows, mut done, mut last) = (tx.rows(&select, &args).await?, 0, Vec::new());
        for row in &rows {
            let (old, place): (Vec<u8>, String) = (row.get("sealed")?, row.get("place")?);
            last = key.iter().map(|name| row.get(name)).collect::<Result<Vec<String>>>()?;
            // A value that does not open stays as it is, and shows in the count afterwards.
            let Ok(plain) = keys.open(&place, &old) else { continue };
            let new = keys.seal(&place, &plain);
            let args: Vec<Arg<'_>> =
                [Arg::from(&new), Arg::from(&old)].into_iter().chain(last.iter().map(Arg::from)).collect();
            done += tx.run(&update, &args).await?;
        }
        tx.finish(()).await?;
        *run = Rekeying { column: run.column + usize::from(rows.is_empty()), after: last };
        Ok(Some(done))
    }

    /// Forgets keys that encrypt nothing any more, which spares later starts the search for their values.
    pub async fn forget_unused_keys(&self, asked_at: i64) -> Result<()> {
        let unused = self.values_under_old_keys().await?.into_iter().filter(|(_, count)| *count == 0);
        let mut tx = self.pools.write().await?;
        for (id, _) in unused {
            tx.run("DELETE FROM broker_keys WHERE id = $1 AND seen_at < $2", args![&id, asked_at]).await?;
        }
        tx.finish(()).await
    }
}
