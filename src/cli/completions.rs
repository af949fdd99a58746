//! `completions`.

use clap::CommandFactory;
use clap_complete::Shell;

/// Print a script that completes these commands in a shell
#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(indeed-broker completions bash)
  indeed-broker completions zsh > ~/.zfunc/_indeed-broker
  indeed-broker completions fish > ~/.config/fish/completions/indeed-broker.fish")]
pub struct Args {
    /// The shell
    shell: Shell,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    // Not straight to standard output, where the generator would panic if the reader has gone.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut super::Cli::command(), env!("CARGO_PKG_NAME"), &mut script);
    // For bash, clap_complete 4.6 spells the hyphen in our name in two ways, and then completes no subcommand.
    let script = String::from_utf8_lossy(&script).replace("indeed__subcmd__broker", "indeed__broker");
    say!("{}", script.trim_end());
    Ok(())
}
