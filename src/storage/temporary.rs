//! Temporary names that do not pile up.
//!
//! Whoever makes a temporary file holds a lock on it, and whoever makes a temporary folder holds a
//! lock on a file within it. One that is not locked has lost its maker, and the next to come by
//! removes it.
//!
//! Nothing is removed while it is open. NFS would rename it instead, and its folder would stay.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;

use super::{Lock, create_private_folder, failed, parent};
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

fn fresh_name(folder: &Path) -> io::Result<PathBuf> {
    let random = getrandom::u64().map_err(|error| io::Error::other(error.to_string()))?;
    Ok(folder.join(format!("{PREFIX}{random:016x}{SUFFIX}")))
}

/// A temporary name. Dropping it removes what has the name, so it must outlive all that is open there.
#[derive(Debug)]
pub(super) struct Name(PathBuf);

impl Name {
    pub(super) fn fresh(folder: &Path) -> io::Result<Self> {
        fresh_name(folder).map(Self)
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        remove(&self.0);
    }
}

fn remove(path: &Path) {
    let _ = match fs::symlink_metadata(path) {
        Ok(entry) if entry.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) => Err(error),
    };
}

/// A new locked file under a temporary name.
pub(super) fn create_file(folder: &Path, mode: u32) -> io::Result<(File, Name)> {
    loop {
        let name = Name::fresh(folder)?;
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(name.path())?;
        // Where locks do not work, neither does sweeping, so the file is safe without one.
        let _ = file.lock();
        // A sweep may have come between creating and locking.
        if name.path().try_exists()? {
            return Ok((file, name));
        }
    }
}

/// Removes a file or a folder that `lock` is on or in. It loses its name while it is still locked,
/// so that whoever waits for the lock finds it gone.
pub(crate) fn remove_locked(path: &Path, lock: File) {
    let aside = fresh_name(parent(path)).and_then(|aside| fs::rename(path, &aside).map(|()| aside));
    drop(lock);
    remove(aside.as_deref().unwrap_or(path));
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
        {
            remove_locked(&path, lock);
        }
    }
}

/// A private folder in which to build what is then renamed out of it. Dropping it removes the rest.
pub(crate) struct StagingFolder {
    // Dropped in this order.
    _lock: Lock,
    name: Name,
}

impl StagingFolder {
    pub(crate) fn create(within: &Path) -> Result<Self> {
        sweep(within);
        let create = || loop {
            let name = Name::fresh(within)?;
            create_private_folder(name.path())?;
            match Lock::acquire(&name.path().join(FOLDER_LOCK), 0o600) {
                // A sweep came between creating and locking.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => return result.map(|lock| Self { _lock: lock, name }),
            }
        };
        create().map_err(failed("write in", within))
    }

    pub(crate) fn path(&self) -> &Path {
        self.name.path()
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
        assert!(living.path().exists() && staging.path().exists() && bystander.exists());
        assert!(!dead_file.exists() && !dead_folder.exists());
    }
}
