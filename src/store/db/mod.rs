//! Connections, transactions, encryption and health, for SQLite and PostgreSQL. It knows no table.

mod error;
mod health;
mod keyring;
mod pools;
mod transaction;

pub use error::{Error, Result};
pub use health::Health;
pub use keyring::Keyring;
pub use pools::Database;
pub use transaction::{Arg, BATCH, Row, Tx, placeholders};
