//! Temporary names that do not pile up.
//!
//! Whoever makes a temporary file holds a lock on it, and whoever makes a temporary folder holds a
//! lock on a file within it. One that is not locked has lost its maker, and the next to come by
//! removes it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::{Lock, failed};
use crate::Result;

const PREFIX: &str = ".veilcast-";
const SUFFIX: &str = ".tmp";
const FOLDER_LOCK: &str = "lock";

pub(crate) fn is_temporary(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let random =
        name.strip_prefix(PREFIX.as_bytes()).and_then(|n| n.strip_suffix(SUFFIX.as_bytes()));
    random.is_some_and(|digits| digits.len() == 16 && digits.iter().all(u8::is_ascii_hexdigit))
}

pub(super) fn fresh_name(folder: &Path) -> io::Result<PathBuf> {
    let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    Ok(folder.join(format!("{PREFIX}{random:016x}{SUFFIX}")))
}

/// A new locked file under a temporary name.
pub(super) fn create_file(folder: &Path, mode: u32) -> io::Result<(File, PathBuf)> {
    loop {
        let path = fresh_name(folder)?;
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path)?;
        // Where locks do not work, neither does sweeping, so the file is safe without one.
        let _ = file.lock();
        // A sweep may have come between creating and locking.
        if file.metadata()?.nlink() > 0 {
            return Ok((file, path));
        }
    }
}

/// Removes what dead processes left in `folder`. A failure only leaves it for the next time.
pub(crate) fn sweep(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let path = entry.path();
        let Ok(kind) = entry.file_type() else { continue };
        if !is_temporary(&path) || !(kind.is_dir() || kind.is_file()) {
            continue;
        }
        let lock = if kind.is_dir() { path.join(FOLDER_LOCK) } else { path.clone() };
        // In a shared folder, anyone may have put a link or a pipe in the lock's place.
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
        let mut options = OpenOptions::new();
        options.append(true).create(kind.is_dir()).mode(0o600).custom_flags(flags);
        if let Ok(lock) = options.open(lock)
            && lock.try_lock().is_ok()
            // If another sweep has removed this lock, the maker may hold a new one.
            && lock.metadata().is_ok_and(|lock| lock.nlink() > 0)
        {
            let _ = if kind.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
        }
    }
}

/// A private folder in which to build what is then renamed out of it. Dropping it removes the rest.
pub(crate) struct StagingFolder {
    path: PathBuf,
    _lock: Lock,
}

impl StagingFolder {
    pub(crate) fn create(within: &Path) -> Result<Self> {
        sweep(within);
        let create = || loop {
            let path = fresh_name(within)?;
            fs::DirBuilder::new().mode(0o700).create(&path)?;
            match Lock::acquire(&path.join(FOLDER_LOCK), 0o600) {
                Ok(lock) => return Ok(Self { path, _lock: lock }),
                // A sweep came between creating and locking.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    let _ = fs::remove_dir_all(&path);
                    return Err(error);
                }
            }
        };
        create().map_err(failed("write in", within))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

impl Drop for StagingFolder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sweep_takes_only_what_has_no_living_maker() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path();
        let staging = StagingFolder::create(folder).unwrap();
        let (_held, living) = create_file(folder, 0o600).unwrap();
        let [dead_file, dead_folder] = [(); 2].map(|()| fresh_name(folder).unwrap());
        let bystander = folder.join(".veilcast-notes.tmp");
        fs::create_dir(&dead_folder).unwrap();
        for file in [&dead_file, &dead_folder.join("data"), &bystander] {
            fs::write(file, "x").unwrap();
        }
        sweep(folder);
        assert!(living.exists() && staging.path().exists() && bystander.exists());
        assert!(!dead_file.exists() && !dead_folder.exists());
    }
}
