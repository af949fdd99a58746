//! The command line. Results go to standard output, and everything else to standard error.

/// `println!` for results, which does not panic when the reader has gone.
macro_rules! say {
    ($($format:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stdout(), $($format)*);
    }};
}

mod backup;
mod check;
mod client;
mod connect;
#[cfg(feature = "sandbox")]
mod demo;
mod grants;
mod keys;
mod pinned;
mod restore;
mod serve;
mod shutdown;
mod table;
mod wait;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::config::{self, Settings};
use crate::store;

/// Adds each employer's Indeed token to your calls, and keeps the grants behind them alive.
#[derive(Parser)]
#[command(name = "indeed-broker", version, max_term_width = 110)]
struct Cli {
    /// The settings file. Without one, the environment and the defaults apply
    #[arg(
        long,
        short,
        global = true,
        value_name = "FILE",
        env = "INDEED_BROKER_CONFIG",
        hide_env_values = true
    )]
    config: Option<PathBuf>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Serve(serve::Args),
    #[cfg(feature = "sandbox")]
    Demo(demo::Args),
    #[cfg(feature = "sandbox")]
    Sandbox(crate::sandbox::Args),
    Check(check::Args),
    Connect(connect::Args),
    Grants(grants::Args),
    Keys(keys::Args),
    Backup(backup::Args),
    Restore(restore::Args),
    Wait(wait::Args),
    Shutdown(shutdown::Args),
}

/// A mistake in how a command was called. It exits with 2, as bad settings do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Usage(String);

pub fn run() -> ExitCode {
    let Err(error) = dispatch(Cli::parse()) else { return ExitCode::SUCCESS };
    let _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("error: {}\n", crate::base::text::with_causes(&*error)).as_bytes(),
    );
    let bad_settings =
        error.is::<config::Error>() || matches!(error.downcast_ref(), Some(store::Error::Settings(_)));
    ExitCode::from(if bad_settings || error.is::<Usage>() { 2 } else { 1 })
}

fn dispatch(cli: Cli) -> anyhow::Result<()> {
    let settings = || Settings::load(cli.config.as_deref());
    match cli.command {
        Command::Serve(_) => serve::run(settings()?),
        #[cfg(feature = "sandbox")]
        Command::Demo(args) => demo::run(&args),
        #[cfg(feature = "sandbox")]
        Command::Sandbox(args) => block_on(crate::sandbox::run(args)),
        Command::Check(_) => check::run(&settings()?),
        Command::Grants(args) => block_on(grants::run(args, &settings()?)),
        Command::Connect(args) => block_on(connect::run(args, &settings()?)),
        Command::Keys(args) => block_on(keys::run(args, settings)),
        Command::Backup(args) => block_on(backup::run(args, &settings()?)),
        Command::Restore(args) => block_on(restore::run(args, &settings()?)),
        Command::Wait(args) => block_on(wait::run(&args, &settings()?)),
        Command::Shutdown(args) => block_on(shutdown::run(&args, &settings()?)),
    }
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}
