//! `shutdown`.

use std::time::Duration;

use http::Method;

use super::client::AdminClient;
use crate::config::Settings;

/// Ask the running broker to stop cleanly, as SIGTERM does. For a Job whose work is done
#[derive(clap::Args)]
#[command(after_help = "Example:
  indeed-broker shutdown --config broker.toml")]
pub struct Args {}

pub async fn run(_: &Args, settings: &Settings) -> anyhow::Result<()> {
    // A broker that waits for its store has the admin port, but does not answer on it yet.
    if super::wait::is_starting(settings).await {
        anyhow::bail!(
            "the broker is still waiting for the store, and takes no commands yet. SIGTERM stops it"
        );
    }
    let admin = AdminClient::new(settings)?;
    admin.send(admin.request(Method::POST, "/v1/shutdown").timeout(Duration::from_secs(30))).await?;
    say!("The broker is stopping.");
    Ok(())
}
