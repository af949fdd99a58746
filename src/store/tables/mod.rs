//! One file for each table, with the statements on it alone. None imports another.

pub mod access_tokens;
pub mod apps;
pub mod changes;
pub mod denials;
pub mod employers;
pub mod events;
pub mod flows;
pub mod grants;
pub mod imports;
pub mod keys;
pub mod leases;
pub mod links;
pub mod meta;
pub mod outbox;
pub mod reservations;
