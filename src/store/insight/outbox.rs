//! The webhook messages that wait, and the turn to deliver them, which one replica has at a time.

use std::time::Duration;

use crate::store::sql::{Row, Tx};
use crate::store::{Result, Store};

pub struct Message {
    pub id: String,
    pub body: String,
    /// How many tries have failed.
    pub attempts: i64,
    pub age: Duration,
}

/// The right to deliver. It is a row of `broker_meta` whose value, its end, also tells it from any other turn.
pub struct Turn {
    ends_at: i64,
}

/// What becomes of a message after a try.
pub enum Fate {
    Remove,
    RetryIn(Duration),
}

impl Store {
    /// Cheap enough to ask every second.
    pub async fn has_due_messages(&self) -> Result<bool> {
        self.check_up()?;
        let mut tx = self.pools.watch().await?;
        let due = tx.row("SELECT id FROM broker_outbox WHERE due_at <= $1 LIMIT 1", args![tx.now]).await?;
        tx.finish(due.is_some()).await
    }

    /// Takes the turn for `length`, with up to `limit` due messages, the longest due first.
    /// `None` while another replica has it.
    pub async fn take_turn(&self, length: Duration, limit: i64) -> Result<Option<(Turn, Vec<Message>)>> {
        let mut tx = self.pools.write().await?;
        let turn = Turn { ends_at: tx.after(length) };
        // A turn that ends far in the future is left from before the clock was set back.
        let sql = "INSERT INTO broker_meta AS m (name, value) VALUES ('webhook_turn', $1) \
                   ON CONFLICT (name) DO UPDATE SET value = $1 WHERE m.value <= $2 OR m.value > $3";
        if tx.run(sql, args![turn.ends_at, tx.now, tx.after(length * 2)]).await? == 0 {
            return tx.finish(None).await;
        }
        let sql = "SELECT id, body, attempts, created_at FROM broker_outbox WHERE due_at <= $1 ORDER BY due_at LIMIT $2";
        let rows = tx.rows(sql, args![tx.now, limit]).await?;
        let messages = rows.iter().map(|row| read_message(&tx, row)).collect::<Result<_>>()?;
        tx.finish(Some((turn, messages))).await
    }

    pub async fn end_turn(&self, turn: Turn, fates: &[(String, Fate)]) -> Result<()> {
        let mut tx = self.pools.write().await?;
        for (id, fate) in fates {
            match fate {
                Fate::Remove => tx.run("DELETE FROM broker_outbox WHERE id = $1", args![id]).await?,
                Fate::RetryIn(wait) => {
                    let sql = "UPDATE broker_outbox SET attempts = attempts + 1, due_at = $2 WHERE id = $1";
                    tx.run(sql, args![id, tx.after(*wait)]).await?
                }
            };
        }
        let sql = "UPDATE broker_meta SET value = 0 WHERE name = 'webhook_turn' AND value = $1";
        tx.run(sql, args![turn.ends_at]).await?;
        tx.finish(()).await
    }

    /// Removes the oldest messages beyond `most`, and returns how many that is.
    pub async fn trim_outbox(&self, most: i64) -> Result<u64> {
        let mut tx = self.pools.write().await?;
        let sql = "DELETE FROM broker_outbox WHERE (created_at, id) <= \
                   (SELECT created_at, id FROM broker_outbox ORDER BY created_at DESC, id DESC LIMIT 1 OFFSET $1)";
        let removed = tx.run(sql, args![most]).await?;
        tx.finish(removed).await
    }
}

fn read_message(tx: &Tx, row: &Row) -> Result<Message> {
    let age = u64::try_from(tx.now - row.get::<i64>("created_at")?).unwrap_or(0);
    Ok(Message {
        id: row.get("id")?,
        body: row.get("body")?,
        attempts: row.get("attempts")?,
        age: Duration::from_millis(age),
    })
}
