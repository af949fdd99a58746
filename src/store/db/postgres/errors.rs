//! What the driver's errors mean for the store.

use std::error::Error as _;
use std::io;

use crate::base::text::{printable, with_causes};
use crate::store::db::error::Error;

/// For a statement.
pub fn classify(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else { return Error::Unavailable(with_causes(&error)) };
    let (code, message) = (refusal.code().code(), printable(refusal.message(), 500));
    match code {
        "25006" => Error::ReadOnly(message),
        "53100" => Error::Full(message),
        "42P01" => Error::OtherStore(message),
        "XX001" | "XX002" => Error::Damaged(message),
        // Authorization, an unknown database or schema, and a missing privilege.
        _ if ["28", "3D", "3F", "42501"].iter().any(|class| code.starts_with(class)) => {
            Error::Refused(message)
        }
        _ => Error::Unavailable(message),
    }
}

/// For a new connection. `Refused` is what no second try would change.
pub fn classify_connect(error: &tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let is_network = |cause: &io::Error| {
            !matches!(cause.kind(), io::ErrorKind::InvalidData | io::ErrorKind::InvalidInput)
        };
        let may_pass = error.is_closed()
            || error.source().and_then(|cause| cause.downcast_ref()).is_some_and(is_network);
        return if may_pass {
            Error::Unavailable(with_causes(error))
        } else {
            Error::Refused(with_causes(error))
        };
    };
    let (code, message) = (refusal.code().code(), printable(refusal.message(), 500));
    let is_final = match &code[..code.len().min(2)] {
        // PgBouncer gives all its errors one code, so only their words tell them apart.
        "08" => ["authentication failed", "auth failed", "no such", "unsupported startup", "SSL required"]
            .iter()
            .any(|words| message.contains(words)),
        // Resources, a start or stop, and faults of the server.
        "53" | "57" | "58" | "XX" | "55" => false,
        _ => true,
    };
    if is_final { Error::Refused(message) } else { Error::Unavailable(message) }
}
