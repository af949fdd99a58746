//! `restore`.

use crate::config::Settings;

#[derive(clap::Args)]
pub struct Args {}

pub async fn run(_: Args, _: &Settings) -> anyhow::Result<()> {
    anyhow::bail!("this command is not built yet")
}
