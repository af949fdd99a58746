//! Finds the primary among a URL's hosts, and connects to it with the protection that the URL asks for.

use std::path::Path;
use std::sync::atomic::Ordering;

use rustls::RootCertStore;
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connection::{Address, Connection, Endpoint, Transport};
use super::target::{Host, Target};
use super::tls::Mode;
use crate::base::text::printable;
use crate::base::tls;
use crate::store::db::error::{Error, Result};

/// 0 for a server that can write, 1 for a read-only primary, and 2 for a standby.
const RANK: &str = "SELECT CASE WHEN pg_is_in_recovery() THEN 2 \
    WHEN current_setting('transaction_read_only') = 'on' THEN 1 ELSE 0 END AS rank";

/// Gives the next best server if none can write, so that its first transaction tells why.
pub async fn connect(target: &Target) -> Result<Connection> {
    let (first, count) = (target.last_primary.load(Ordering::Relaxed), target.hosts.len());
    let (mut next_best, mut failures) = (None::<(u8, Connection)>, Vec::new());
    for position in (first..count).chain(0..first) {
        let host = &target.hosts[position];
        let addresses = in_time(target, resolve(host)).await.unwrap_or_else(|error| {
            failures.push((host, error));
            Vec::new()
        });
        let has_choice = count > 1 || addresses.len() > 1;
        for address in addresses {
            match in_time(target, connect_and_rank(target, host, address, has_choice)).await {
                Ok((0, connection)) => {
                    target.last_primary.store(position, Ordering::Relaxed);
                    return Ok(connection);
                }
                Ok(found) if next_best.as_ref().is_none_or(|(rank, _)| found.0 < *rank) => {
                    next_best = Some(found)
                }
                Ok(_) => {}
                Err(error) => failures.push((host, error)),
            }
        }
    }
    next_best.map(|(_, connection)| connection).ok_or_else(|| summarize(&failures))
}

async fn in_time<T>(target: &Target, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| {
        Error::Unavailable(format!(
            "no answer within connect_timeout, {} s",
            target.connect_timeout.as_secs()
        ))
    };
    timeout(target.connect_timeout, work).await.map_err(late)?
}

async fn resolve(host: &Host) -> Result<Vec<Address>> {
    if let Some(ip) = host.address {
        return Ok(vec![Address::Tcp((ip, host.port).into())]);
    }
    if host.name.starts_with('/') {
        return Ok(vec![Address::Unix(Path::new(&host.name).join(format!(".s.PGSQL.{}", host.port)))]);
    }
    let found = tokio::net::lookup_host((host.name.as_str(), host.port)).await;
    Ok(found.map_err(|error| Error::Unavailable(error.to_string()))?.map(Address::Tcp).collect())
}

async fn connect_and_rank(
    target: &Target,
    host: &Host,
    address: Address,
    has_choice: bool,
) -> Result<(u8, Connection)> {
    let connection = negotiate(target, host, address).await?;
    let row = if has_choice { connection.script(RANK).await? } else { None };
    Ok((row.map_or(Ok(0), |row| row.parse("rank"))?, connection))
}

/// As in libpq, `prefer` and `allow` try the other way after a refusal, and a Unix socket has no TLS.
async fn negotiate(target: &Target, host: &Host, address: Address) -> Result<Connection> {
    let mode = target.tls.mode;
    if matches!(address, Address::Unix(_)) || mode == Mode::Disable {
        let unused = tls::client().with_root_certificates(RootCertStore::empty()).with_no_client_auth();
        let transport =
            if matches!(address, Address::Unix(_)) { Transport::UnixSocket } else { Transport::Plain };
        let endpoint = Endpoint { address, name: host.name.clone(), tls: MakeRustlsConnect::new(unused) };
        let mut connection = log_in(target, host, &endpoint, SslMode::Disable).await?;
        connection.transport = transport;
        return Ok(connection);
    }
    let (settings, name) = (target.tls.clone(), host.name.clone());
    let configured = tokio::task::spawn_blocking(move || settings.configure(&name)).await;
    let (config, verifier) =
        configured.map_err(|error| Error::Unavailable(error.to_string()))?.map_err(Error::Refused)?;
    let endpoint = Endpoint { address, name: host.name.clone(), tls: MakeRustlsConnect::new(config) };
    let (first, second) = match mode {
        Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
        Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
        _ => (SslMode::Require, None),
    };
    let (mut connection, way) = match (log_in(target, host, &endpoint, first).await, second) {
        (Err(Error::Refused(why)), Some(second)) => match log_in(target, host, &endpoint, second).await {
            Ok(connection) => (connection, second),
            Err(Error::Refused(other)) if other != why => {
                return Err(Error::Refused(format!("{why}; {other}")));
            }
            Err(error) => return Err(error),
        },
        (outcome, _) => (outcome?, first),
    };
    connection.transport = match mode {
        _ if way == SslMode::Disable || !verifier.was_used() => Transport::Plain,
        Mode::VerifyFull => Transport::VerifiedName,
        _ if verifier.checks_chain() => Transport::VerifiedCa,
        _ => Transport::Unverified,
    };
    Ok(connection)
}

async fn log_in(target: &Target, host: &Host, endpoint: &Endpoint, way: SslMode) -> Result<Connection> {
    let mut outcome = Err(Error::Refused("there is no password".into()));
    for password in target.passwords_for(host) {
        let mut config = target.config.clone();
        if let Some(password) = password {
            config.password(password.expose());
        }
        outcome = Connection::open(endpoint, config.ssl_mode(way)).await;
        if !matches!(outcome, Err(Error::Refused(_))) {
            break;
        }
    }
    outcome
}

/// One refusal makes the whole a refusal: the other hosts of a cluster would say the same.
fn summarize(failures: &[(&Host, Error)]) -> Error {
    let line = |(host, error): &(&Host, Error)| {
        let why = match error {
            Error::Unavailable(why) | Error::Refused(why) => why.clone(),
            other => other.to_string(),
        };
        format!("{} port {}: {why}", printable(&host.name, 200), host.port)
    };
    let mut lines: Vec<String> = failures.iter().map(line).collect();
    lines.dedup();
    let is_refusal = failures.iter().any(|(_, error)| matches!(error, Error::Refused(_)));
    if is_refusal { Error::Refused(lines.join("; ")) } else { Error::Unavailable(lines.join("; ")) }
}
