//! Reading text files, and creating files that only their owner can read.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::{random_text, text};

/// Reads a settings, secret or key file. The message of a failure names the file.
pub fn read_text(path: &Path) -> Result<String, String> {
    const MAX: u64 = 4 << 20;
    let fail = |cause: &dyn std::fmt::Display| format!("cannot read {}: {cause}", path.display());
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(MAX + 1).read_to_end(&mut bytes)).map_err(|e| fail(&e))?;
    if bytes.len() as u64 > MAX {
        return Err(fail(&"it is larger than 4 MiB"));
    }
    text::decode(&bytes).map_err(|cause| fail(&cause))
}

pub fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Creates `path`, which must not exist, readable by its owner alone.
pub fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)
}

/// Puts `content` at `path` durably unless the file exists. Of several processes that race, one wins whole.
pub fn create_once(path: &Path, content: &str) -> io::Result<()> {
    through_draft(path, content, |draft| match fs::hard_link(draft, path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        // Some network and FUSE file systems have no hard links.
        Err(_) if !path.exists() => fs::rename(draft, path),
        other => other,
    })
}

/// Replaces `path` with `content` in one step.
pub fn replace(path: &Path, content: &str) -> io::Result<()> {
    through_draft(path, content, |draft| fs::rename(draft, path))
}

/// As [`replace`], for content that any user may read.
pub fn replace_public(path: &Path, content: &str) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    through_draft(path, content, |draft| {
        fs::set_permissions(draft, PermissionsExt::from_mode(0o644))?;
        fs::rename(draft, path)
    })
}

fn through_draft(path: &Path, content: &str, place: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."));
    create_private_dir(dir)?;
    let draft = dir.join(format!(".draft-{}", random_text()));
    let mut file = create_private(&draft)?;
    let placed =
        file.write_all(content.as_bytes()).and_then(|()| file.sync_all()).and_then(|()| place(&draft));
    let _ = fs::remove_file(&draft);
    placed?;
    File::open(dir)?.sync_all()
}
