//! `check`.

use crate::base::text::printable;
use crate::config::{self, Env, Flow, Settings, StoreUrl};
use crate::indeed::client_tls;
use crate::store;
use crate::telemetry::traces;
use crate::web::Certificate;

/// Validate the settings and the files that they name, without contacting or changing anything
#[derive(clap::Args)]
#[command(after_help = "Example:
  indeed-broker check --config broker.toml")]
pub struct Args {}

pub fn run(settings: &Settings) -> anyhow::Result<()> {
    print_warnings(&validate(settings)?);
    say!("The settings are valid.");
    for app in settings.apps.iter() {
        let flow = match (app.flow, &app.client_secret) {
            (Flow::ClientCredentials, _) => "client credentials",
            (Flow::AuthorizationCode, Some(_)) => "authorization code",
            (Flow::AuthorizationCode, None) => "authorization code, as a public client (no secret)",
        };
        say!("  app {}: {flow}; scopes: {}", app.name, app.scopes.join(" "));
    }
    match &settings.store.url {
        StoreUrl::Memory => say!("  store: memory"),
        StoreUrl::Sqlite(path) => say!("  store: SQLite at {}", path.display()),
        StoreUrl::Postgres(_) => say!("  store: PostgreSQL"),
    }
    for listener in settings.listen.all() {
        let address = listener.address.map_or("off".into(), |address| address.to_string());
        say!("  {}: {address}{}", listener.name, if listener.tls.is_some() { ", with TLS" } else { "" });
    }
    if let Some(forward_proxy) = &settings.forward_proxy {
        say!("  forward proxy: on, with the CA {}", forward_proxy.ca.cert_file.display());
    }
    Ok(())
}

pub fn print_warnings(warnings: &[String]) {
    warnings.iter().for_each(|warning| note!("warning: {}", printable(warning, 2000)));
}

/// Everything that `serve` would refuse before it opens the store. Returns what it would warn about.
pub fn validate(settings: &Settings) -> config::Result<Vec<String>> {
    settings.check_for_serving()?;
    client_tls(settings.indeed.ca_file.as_deref())?;
    traces::are_wanted(&Env::of_process())?;
    for listener in settings.listen.all() {
        if let Some(files) = &listener.tls {
            Certificate::load(listener.name, files).map_err(config::Error)?;
        }
    }
    // The broker's own CA is made at the first start.
    if let Some(on) = settings.forward_proxy.as_ref().filter(|on| !on.makes_ca || on.ca.cert_file.exists()) {
        Certificate::for_indeed(&on.ca).map_err(config::Error)?;
    }
    store::check_settings(&settings.store)
}
