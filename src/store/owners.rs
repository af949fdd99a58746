//! Who owns a lease, and whether that process is alive.
//!
//! An owner is `PROCESS.NUMBER`. Beside a SQLite file, each process that takes leases keeps a file locked, and the
//! kernel unlocks it when the process dies. Nothing tells as much on PostgreSQL.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, OnceLock};

use crate::base::{lock, random_bytes, text};
use crate::model::HolderProcess;

pub struct Owners {
    pub process: String,
    next_number: AtomicU64,
    in_use: Mutex<HashSet<String>>,
    /// The path of a lock file, but for the process at its end.
    prefix: Option<PathBuf>,
    lock_file: OnceLock<Option<File>>,
}

/// The owner of one lease. Once it is dropped, a lease in its name is left over.
pub struct Owner<'a> {
    pub name: String,
    owners: &'a Owners,
}

impl Drop for Owner<'_> {
    fn drop(&mut self) {
        lock(&self.owners.in_use).remove(&self.name);
    }
}

fn process_in(owner: &str) -> &str {
    owner.split('.').next().unwrap_or(owner)
}

impl Owners {
    pub fn new(sqlite_file: Option<&Path>) -> Self {
        let prefix =
            sqlite_file.map(|file| extended(&file.canonicalize().unwrap_or_else(|_| file.into()), "-lock-"));
        let process = text::hex(&random_bytes::<16>());
        Self { process, next_number: 0.into(), in_use: Mutex::default(), prefix, lock_file: OnceLock::new() }
    }

    pub fn next(&self) -> Owner<'_> {
        // Without the file, others only wait longer to take a lease over.
        self.lock_file.get_or_init(|| self.create_lock_file().ok());
        let name = format!("{}.{}", self.process, self.next_number.fetch_add(1, Ordering::Relaxed));
        lock(&self.in_use).insert(name.clone());
        Owner { name, owners: self }
    }

    fn create_lock_file(&self) -> std::io::Result<File> {
        let path = self.lock_path(&self.process).ok_or(std::io::ErrorKind::Unsupported)?;
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path)?;
        // A file that is not locked would declare this process dead.
        file.lock().inspect_err(|_| drop(std::fs::remove_file(&path)))?;
        Ok(file)
    }

    pub fn process_of(&self, owner: &str) -> HolderProcess {
        match process_in(owner) {
            process if process == self.process => HolderProcess::This,
            process if self.is_dead(process) => HolderProcess::Dead,
            _ => HolderProcess::MayLive,
        }
    }

    fn lock_path(&self, process: &str) -> Option<PathBuf> {
        let is_name =
            process.len() == self.process.len() && process.bytes().all(|byte| byte.is_ascii_hexdigit());
        self.prefix.as_ref().filter(|_| is_name).map(|prefix| extended(prefix, process))
    }

    fn is_dead(&self, process: &str) -> bool {
        let file = self.lock_path(process).and_then(|path| File::open(path).ok());
        file.is_some_and(|file| file.try_lock_shared().is_ok())
    }

    /// Whether `owner` is this process's, and its request has ended.
    pub fn is_left_over(&self, owner: &str) -> bool {
        process_in(owner) == self.process && !lock(&self.in_use).contains(owner)
    }

    /// Removes the files of processes that are dead, or with `is_exiting` this one's, unless they own a lease.
    pub fn remove_lock_files<'a>(&self, owners: impl Iterator<Item = &'a str>, is_exiting: bool) {
        let needed: HashSet<&str> = owners.map(process_in).collect();
        let folder = self.prefix.as_deref().and_then(Path::parent);
        for entry in folder.into_iter().flat_map(std::fs::read_dir).flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let process = name.rsplit('-').next().unwrap_or_default();
            let has_ended = if process == self.process { is_exiting } else { self.is_dead(process) };
            if let Some(path) = self.lock_path(process).filter(|_| has_ended && !needed.contains(process)) {
                let _ = std::fs::remove_file(path);
            }
        }
    }
}

fn extended(path: &Path, ending: &str) -> PathBuf {
    let mut path = path.as_os_str().to_owned();
    path.push(ending);
    path.into()
}
