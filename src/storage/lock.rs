//! Locks between processes. The system releases them when their holder dies.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

use super::ownership;

/// A file whose inode number differs from its name's this often in a row has not been replaced each
/// time: its file system makes the numbers up.
const MOST_REPLACEMENTS: u32 = 16;

/// An exclusive lock on an empty file, held until it is dropped.
pub(crate) struct Lock {
    file: File,
}

impl Lock {
    /// Creates the file with `mode` if need be, and waits for it. Where the file system has no
    /// locks, the error is of the kind `Unsupported`.
    pub(crate) fn acquire(path: &Path, mode: u32) -> io::Result<Self> {
        let mut replacements = 0;
        loop {
            let file = open(path, mode)?;
            match file.lock() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.map_err(without_locks)?,
            }
            // The holder before us may have removed the file, and with it the lock's meaning.
            match (file.metadata()?, fs::metadata(path)) {
                (held, Ok(named)) if held.ino() == named.ino() => return Ok(Self { file }),
                (_, Ok(_)) if replacements == MOST_REPLACEMENTS => return Ok(Self { file }),
                (_, Ok(_)) => replacements += 1,
                (_, Err(error)) if error.kind() == io::ErrorKind::NotFound => {}
                (_, Err(error)) => return Err(error),
            }
        }
    }

    /// The file, which stays locked for as long as it is open.
    pub(crate) fn into_file(self) -> File {
        self.file
    }
}

fn open(path: &Path, mode: u32) -> io::Result<File> {
    // Over NFS, an exclusive lock needs a file that is open for writing.
    let mut options = OpenOptions::new();
    // Opening would otherwise hang on a pipe that has taken the file's place.
    options.append(true).mode(mode).custom_flags(OFlags::NONBLOCK.bits() as i32);
    match options.clone().create_new(true).open(path) {
        Ok(file) => Ok(file).inspect(|file| ownership::hand_over(file, path)),
        Err(_) => options.create(true).open(path),
    }
}

/// Adds the remedy to the error with which a file system has refused a lock.
pub(crate) fn without_locks(cause: io::Error) -> io::Error {
    let reason = format!(
        "{cause}; the file system has no working locks, so use a folder on a local disk, or mount it \
         with locking (NFS needs its lock service, and Lustre the option `flock`)"
    );
    io::Error::new(io::ErrorKind::Unsupported, reason)
}
