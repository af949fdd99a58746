//! `shutdown`.

use http::Method;

use super::client::AdminClient;
use crate::config::Settings;

/// Ask the running broker to stop cleanly, as SIGTERM does. For a Job whose work is done
#[derive(clap::Args)]
#[command(after_help = "Example:
  indeed-broker shutdown --config broker.toml")]
pub struct Args {}

pub async fn run(_: &Args, settings: &Settings) -> anyhow::Result<()> {
    let admin = AdminClient::new(settings)?;
    admin.send(admin.request(Method::POST, "/v1/shutdown")).await?;
    say!("The broker is stopping.");
    Ok(())
}
