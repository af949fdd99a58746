//! One transaction type over both databases.
//!
//! Every statement runs inside a transaction and is prepared without a name, so that PgBouncer in
//! transaction mode works.

use std::borrow::Cow;
use std::time::Duration;

use sqlx::pool::PoolConnection;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{AssertSqlSafe, Decode, Postgres, Row as _, Sqlite, Type};

use super::error::{Error, Result};
use crate::base::{Moment, fingerprint, millis, wall_offset_ms};
use crate::model::{Digest, EmployerId, GrantId, UserId};

/// Rows in one statement, well below either database's limit on arguments.
pub const BATCH: usize = 200;

/// How long one statement may take before its connection is given up.
const STATEMENT_TIMEOUT: Duration = Duration::from_secs(8);

/// The server ends the transaction of a frozen replica, which would otherwise keep its locks.
const POSTGRES_BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
    SET LOCAL idle_in_transaction_session_timeout = '2s'; SET LOCAL lock_timeout = '6s'; \
    SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint AS now";

#[derive(Clone, Copy)]
pub enum Arg<'a> {
    Int(Option<i64>),
    Text(Option<&'a str>),
    Bytes(&'a [u8]),
}

macro_rules! arg_from {
    ($($type:ty => |$value:ident| $arg:expr;)*) => {$(
        impl<'a> From<$type> for Arg<'a> {
            fn from($value: $type) -> Self {
                $arg
            }
        }
    )*};
}

arg_from! {
    i64 => |value| Self::Int(Some(value));
    Option<i64> => |value| Self::Int(value);
    bool => |value| Self::Int(Some(value.into()));
    Option<bool> => |value| Self::Int(value.map(i64::from));
    &'a str => |value| Self::Text(Some(value));
    &'a String => |value| Self::Text(Some(value));
    Option<&'a str> => |value| Self::Text(value);
    &'a Option<String> => |value| Self::Text(value.as_deref());
    &'a GrantId => |value| Self::Text(Some(value.as_str()));
    &'a UserId => |value| Self::Text(Some(value.as_str()));
    &'a EmployerId => |value| Self::Text(Some(value.as_str()));
    &'a Digest => |value| Self::Text(Some(value.as_str()));
    &'a Vec<u8> => |value| Self::Bytes(value);
}

pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

impl Row {
    pub fn get<T>(&self, column: &str) -> Result<T>
    where
        T: for<'r> Decode<'r, Sqlite> + for<'r> Decode<'r, Postgres> + Type<Postgres>,
    {
        Ok(match self {
            Self::Sqlite(row) => row.try_get_unchecked(column)?,
            Self::Postgres(row) => row.try_get(column)?,
        })
    }

    pub fn flag(&self, column: &str) -> Result<bool> {
        Ok(self.get::<i64>(column)? != 0)
    }

    /// A text column that holds an id or the name of a state.
    pub fn parse<T: std::str::FromStr>(&self, column: &str) -> Result<T> {
        self.parse_optional(column)?.ok_or_else(|| Error::Damaged(format!("{column} is missing in a row")))
    }

    pub fn parse_optional<T: std::str::FromStr>(&self, column: &str) -> Result<Option<T>> {
        let parse =
            |text: String| text.parse().map_err(|_| Error::Damaged(format!("a row has an invalid {column}")));
        self.get::<Option<String>>(column)?.map(parse).transpose()
    }
}

pub enum Connection {
    Sqlite(PoolConnection<Sqlite>),
    Postgres(PoolConnection<Postgres>),
}

/// An open transaction. End it with [`Tx::commit`]: dropping it closes the connection, which rolls back.
pub struct Tx {
    connection: Option<Connection>,
    /// Our clocks just before the database read its own.
    asked: Moment,
    /// The database's clock when the transaction began, in Unix milliseconds.
    pub now: i64,
}

macro_rules! bound {
    ($database:ty, $sql:expr, $args:expr) => {
        $args.iter().fold(sqlx::query::<$database>(AssertSqlSafe($sql)), |query, arg| match *arg {
            Arg::Int(value) => query.bind(value),
            Arg::Text(value) => query.bind(value.map(without_nul)),
            Arg::Bytes(value) => query.bind(value),
        })
    };
}

impl Tx {
    pub async fn begin(connection: Connection, writes: bool) -> Result<Self> {
        let mut tx = Self { connection: Some(connection), asked: Moment::now(), now: 0 };
        if tx.is_postgres() {
            let rows = tx.script(POSTGRES_BEGIN).await?;
            tx.now = rows.first().ok_or_else(closed)?.get::<i64>("now")? + wall_offset_ms();
        } else {
            tx.script(if writes { "BEGIN IMMEDIATE" } else { "BEGIN" }).await?;
            tx.asked = Moment::now();
            tx.now = tx.asked.unix_ms();
        }
        Ok(tx)
    }

    pub fn is_postgres(&self) -> bool {
        matches!(self.connection, Some(Connection::Postgres(_)))
    }

    /// Commits, and hands `value` back.
    pub async fn commit<T>(mut self, value: T) -> Result<T> {
        self.script("COMMIT").await?;
        self.connection = None;
        Ok(value)
    }

    /// Runs one or more statements that have no arguments.
    pub async fn script(&mut self, sql: &'static str) -> Result<Vec<Row>> {
        Ok(match self.connection.as_mut().ok_or_else(closed)? {
            Connection::Sqlite(db) => {
                in_time(sqlx::raw_sql(sql).fetch_all(&mut **db)).await?.into_iter().map(Row::Sqlite).collect()
            }
            Connection::Postgres(db) => in_time(sqlx::raw_sql(sql).fetch_all(&mut **db))
                .await?
                .into_iter()
                .map(Row::Postgres)
                .collect(),
        })
    }

    /// Runs a statement and returns the number of rows that it changed.
    pub async fn run(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<u64> {
        Ok(match self.connection.as_mut().ok_or_else(closed)? {
            Connection::Sqlite(db) => {
                in_time(bound!(Sqlite, sql, args).execute(&mut **db)).await?.rows_affected()
            }
            Connection::Postgres(db) => {
                in_time(bound!(Postgres, sql, args).execute(&mut **db)).await?.rows_affected()
            }
        })
    }

    pub async fn rows(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Vec<Row>> {
        Ok(match self.connection.as_mut().ok_or_else(closed)? {
            Connection::Sqlite(db) => in_time(bound!(Sqlite, sql, args).fetch_all(&mut **db))
                .await?
                .into_iter()
                .map(Row::Sqlite)
                .collect(),
            Connection::Postgres(db) => {
                let rows = in_time(bound!(Postgres, sql, args).fetch_all(&mut **db)).await?;
                rows.into_iter().map(Row::Postgres).collect()
            }
        })
    }

    /// The rows, each as `read` makes it.
    pub async fn read_all<T>(
        &mut self,
        sql: &str,
        args: &[Arg<'_>],
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.rows(sql, args).await?.iter().map(read).collect()
    }

    /// Runs `sql`, which ends in `IN`, for `values` a batch at a time. Returns the number of rows changed.
    pub async fn run_for_each<'a, T>(&mut self, sql: &str, args: &[Arg<'a>], values: &'a [T]) -> Result<u64>
    where
        &'a T: Into<Arg<'a>>,
    {
        let mut changed = 0;
        for batch in values.chunks(BATCH) {
            let all: Vec<Arg<'_>> = args.iter().copied().chain(batch.iter().map(Into::into)).collect();
            changed +=
                self.run(&format!("{sql} {}", placeholders(args.len() + 1, 1, batch.len())), &all).await?;
        }
        Ok(changed)
    }

    pub async fn row(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<Option<Row>> {
        Ok(self.rows(sql, args).await?.into_iter().next())
    }

    /// The column `n` of the first row, or zero.
    pub async fn number(&mut self, sql: &str, args: &[Arg<'_>]) -> Result<i64> {
        let row = self.row(sql, args).await?;
        Ok(row.map(|row| row.get::<Option<i64>>("n")).transpose()?.flatten().unwrap_or(0))
    }

    /// Waits until no other transaction holds `name`. A writing SQLite transaction is alone already.
    pub async fn lock(&mut self, name: &str) -> Result<()> {
        if self.is_postgres() {
            self.run("SELECT pg_advisory_xact_lock($1)", args![fingerprint(["indeed-broker", name])]).await?;
        }
        Ok(())
    }

    /// The database's time `duration` from now.
    pub fn after(&self, duration: Duration) -> i64 {
        self.now.saturating_add(millis(duration))
    }

    /// A time of the database's as one of ours. Any error makes it earlier, never later.
    pub fn to_moment(&self, stored: i64) -> Moment {
        self.asked.plus_ms(stored.saturating_sub(self.now))
    }

    /// A time of ours as one of the database's. Any error makes it earlier, never later.
    pub fn to_stored(&self, moment: Moment) -> i64 {
        self.now + moment.ms_after(Moment::now())
    }
}

impl Drop for Tx {
    fn drop(&mut self) {
        // The connection may be hung or in mid-transaction, so it must not go back to its pool.
        match self.connection.take() {
            Some(Connection::Sqlite(connection)) => drop(connection.detach()),
            Some(Connection::Postgres(connection)) => drop(connection.detach()),
            None => {}
        }
    }
}

/// `($1, $2), ($3, $4)` for `rows` rows of `width` values, counting from `first`.
pub fn placeholders(first: usize, rows: usize, width: usize) -> String {
    let row = |row: usize| {
        let columns: Vec<String> =
            (0..width).map(|column| format!("${}", first + row * width + column)).collect();
        format!("({})", columns.join(", "))
    };
    (0..rows).map(row).collect::<Vec<_>>().join(", ")
}

/// PostgreSQL's text cannot hold a NUL.
fn without_nul(text: &str) -> Cow<'_, str> {
    if text.contains('\0') { text.replace('\0', "\u{fffd}").into() } else { text.into() }
}

async fn in_time<T>(query: impl Future<Output = sqlx::Result<T>>) -> Result<T> {
    let silent = |_| Error::Unavailable(format!("no answer in {} s", STATEMENT_TIMEOUT.as_secs()));
    Ok(tokio::time::timeout(STATEMENT_TIMEOUT, query).await.map_err(silent)??)
}

fn closed() -> Error {
    Error::Unavailable("the connection is closed".into())
}

impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        const SQLITE_READONLY: i32 = 8;
        const SQLITE_CORRUPT: i32 = 11;
        const SQLITE_CANTOPEN: i32 = 14;
        const SQLITE_NOTADB: i32 = 26;
        match &error {
            sqlx::Error::Database(refusal) => {
                let (code, message) = (refusal.code().unwrap_or_default(), refusal.message().to_owned());
                if refusal.try_downcast_ref::<sqlx::sqlite::SqliteError>().is_some() {
                    return match code.parse::<i32>().unwrap_or(0) & 0xff {
                        SQLITE_CORRUPT | SQLITE_NOTADB => Self::Damaged(message),
                        SQLITE_READONLY | SQLITE_CANTOPEN => Self::Refused(message),
                        _ => Self::Unavailable(message),
                    };
                }
                // SQLSTATE classes: authorization, unknown database, unknown schema; and missing privilege.
                if ["28", "3D", "3F", "42501"].iter().any(|class| code.starts_with(class)) {
                    Self::Refused(message)
                } else {
                    Self::Unavailable(message)
                }
            }
            sqlx::Error::Io(io) if io.kind() == std::io::ErrorKind::InvalidData => {
                Self::Refused(io.to_string())
            }
            sqlx::Error::Tls(_) | sqlx::Error::Configuration(_) => Self::Refused(error.to_string()),
            sqlx::Error::ColumnDecode { .. } | sqlx::Error::ColumnNotFound(_) => {
                Self::Damaged(error.to_string())
            }
            sqlx::Error::PoolTimedOut => Self::Unavailable("no connection could be made in time".into()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}
