//! Locks between processes. The system releases them when their holder dies.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use rustix::fs::OFlags;

/// An exclusive lock on an empty file, held until it is dropped.
pub(crate) struct Lock {
    _file: File,
}

impl Lock {
    /// Creates the file with `mode` if need be, and waits for it.
    pub(crate) fn acquire(path: &Path, mode: u32) -> io::Result<Self> {
        loop {
            // Over NFS, an exclusive lock needs a file that is open for writing.
            let mut options = OpenOptions::new();
            // Opening would otherwise hang on a pipe that has taken the file's place.
            options.custom_flags(OFlags::NONBLOCK.bits() as i32);
            let file = options.append(true).create(true).mode(mode).open(path)?;
            file.lock()?;
            // The holder before us may have removed the file, and with it the lock's meaning.
            if file.metadata()?.nlink() > 0 {
                return Ok(Self { _file: file });
            }
        }
    }
}
