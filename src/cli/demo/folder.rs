//! A demo's temporary folder, by which the other commands find it. It is locked for as long as its demo runs.

use std::fs::{File, TryLockError};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use tempfile::TempDir;

use crate::config::{Env, Settings};

const PREFIX: &str = "indeed-broker-demo-";
const SETTINGS: &str = "broker.toml";
const LOCK: &str = "running.lock";

pub struct Folder {
    dir: TempDir,
    _lock: File,
}

impl Folder {
    pub fn create() -> anyhow::Result<Self> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(PREFIX).permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        let dir = builder.tempdir().context("cannot make a temporary folder")?;
        let lock = File::create(dir.path().join(LOCK))?;
        lock.lock()?;
        Ok(Self { dir, _lock: lock })
    }

    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    pub fn settings_file(&self) -> PathBuf {
        self.path().join(SETTINGS)
    }
}

/// With an empty environment: the user's own credentials and store must play no part.
pub fn load(file: &Path) -> crate::config::Result<Settings> {
    Settings::load_with(Some(file), &Env::default())
}

/// This user's newest demo, unless the environment or a broker on the default settings shows that another is meant.
pub fn find_running() -> Option<(PathBuf, Settings)> {
    if Env::of_process().has_settings() {
        return None;
    }
    let mut demos: Vec<_> =
        std::fs::read_dir(std::env::temp_dir()).ok()?.flatten().filter_map(running).collect();
    demos.sort_by_key(|(started, ..)| *started);
    let own = Settings::load(None).ok()?;
    let address = own.listen.admin.address?;
    let own_runs = !demos.is_empty()
        && own.admin_token_path().exists()
        && demos.iter().all(|(.., demo)| demo.listen.admin.address != Some(address))
        && TcpStream::connect_timeout(&address, Duration::from_secs(1)).is_ok();
    demos.pop().filter(|_| !own_runs).map(|(_, file, settings)| (file, settings))
}

/// Anyone can make a folder there, and a command would send its admin requests where the settings in it say.
fn running(entry: std::fs::DirEntry) -> Option<(std::time::SystemTime, PathBuf, Settings)> {
    let folder = entry.file_name().to_str()?.starts_with(PREFIX).then(|| entry.metadata().ok())??;
    if !folder.is_dir() || folder.uid() != rustix::process::geteuid().as_raw() || folder.mode() & 0o077 != 0 {
        return None;
    }
    let lock = File::open(entry.path().join(LOCK)).ok()?;
    if !matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)) {
        return None;
    }
    let file = entry.path().join(SETTINGS);
    let settings = load(&file).ok()?;
    Some((lock.metadata().ok()?.modified().ok()?, file, settings))
}
