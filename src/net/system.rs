//! Small services of the operating system: temporary files, random bytes and locks.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::error::{Error, Result};

/// A file in `folder` that has no name, and so goes with its last handle or with the process.
pub fn nameless_file(folder: &Path) -> Result<File> {
    tempfile::tempfile_in(folder)
        .map_err(Error::cannot(format_args!("make a temporary file in {}", folder.display())))
}

/// The same in memory. A system that has no such files gets one in its temporary folder.
pub fn file_in_memory() -> Result<File> {
    #[cfg(target_os = "linux")]
    if let Ok(file) = rustix::fs::memfd_create("veilcast", rustix::fs::MemfdFlags::CLOEXEC) {
        return Ok(file.into());
    }
    nameless_file(&std::env::temp_dir())
}

/// What the file system of `folder` has left. One that does not say is taken to have no limit.
pub fn free_bytes(folder: &Path) -> u64 {
    let counts = rustix::fs::statvfs(folder).ok().filter(|counts| counts.f_blocks > 0);
    counts.map_or(u64::MAX, |counts| counts.f_bavail.saturating_mul(counts.f_frsize))
}

/// Gives back the disk space of bytes that will not be read again, where the system can.
pub fn free_space(file: &File, bytes: Range<u64>) {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::FallocateFlags as Flags;
        let flags = Flags::PUNCH_HOLE | Flags::KEEP_SIZE;
        let _ = rustix::fs::fallocate(file, flags, bytes.start, bytes.end - bytes.start);
    }
    #[cfg(not(target_os = "linux"))]
    let _ = (file, bytes);
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| io::Error::other(error.to_string()))
        .map_err(Error::cannot("draw random bytes"))?;
    Ok(bytes)
}

/// One request's panic must not take the others with it.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
