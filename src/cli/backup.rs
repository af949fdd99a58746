//! `backup`.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::{Usage, check};
use crate::base::files;
use crate::base::text::printable;
use crate::config::{Settings, StoreUrl};
use crate::store::{self, Store};

/// Write an encrypted copy of the grants, while the broker serves or not
#[derive(clap::Args)]
#[command(after_help = "Examples:
  indeed-broker backup grants.backup --config broker.toml
  kubectl exec deploy/my-service -c indeed-broker -- indeed-broker backup - > grants.backup")]
pub struct Args {
    /// The file to create, or - for standard output
    file: PathBuf,
}

pub async fn run(args: Args, settings: &Settings) -> anyhow::Result<()> {
    let to_stdout = args.file == Path::new("-");
    if to_stdout && std::io::stdout().is_terminal() {
        bail!(Usage("a backup is binary; name a file, or redirect standard output".into()));
    }
    if !to_stdout && args.file.exists() {
        bail!("{} exists, and a backup never replaces a file. Choose another name", args.file.display());
    }
    let store = open_existing(settings).await?;
    let (backup, damaged) = store.take_backup().await?;
    let file = store.seal_backup(&backup)?;
    store.close().await;

    let summary = format!(
        "Saved {} grants under key {}. Restoring needs that key.",
        backup.grants.len(),
        store.key_ids()[0]
    );
    if to_stdout {
        std::io::stdout()
            .write_all(&file)
            .and_then(|()| std::io::stdout().flush())
            .context("cannot write the backup")?;
        let _ = writeln!(std::io::stderr(), "{summary}");
    } else {
        write_new(&args.file, &file).with_context(|| format!("cannot write {}", args.file.display()))?;
        say!("{summary}");
    }
    for id in damaged {
        note!(
            "warning: grant {} is damaged, and was left out. Keep your earlier backups.",
            printable(&id, 64)
        );
    }
    Ok(())
}

/// Leaves no file behind that could be taken for a whole backup.
fn write_new(path: &Path, content: &[u8]) -> std::io::Result<()> {
    let mut file = files::create_private(path)?;
    file.write_all(content).and_then(|()| file.sync_all()).inspect_err(|_| drop(std::fs::remove_file(path)))
}

/// For commands that would do nothing useful on a store that they had just made.
pub(super) async fn open_existing(settings: &Settings) -> anyhow::Result<Store> {
    match &settings.store.url {
        StoreUrl::Memory => bail!(Usage("store.url is \"memory:\", which keeps nothing".into())),
        StoreUrl::Sqlite(path) if !path.exists() => {
            bail!("there is no store at {}. Give this command the broker's settings", path.display())
        }
        _ => open(settings).await,
    }
}

pub(super) async fn open(settings: &Settings) -> anyhow::Result<Store> {
    check::print_warnings(&store::check_settings(&settings.store)?);
    Ok(Store::open(settings).await?)
}
