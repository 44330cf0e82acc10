//! Flushes files and folders to disk, where the file system has a way to.

use std::fs::File;
use std::io;
use std::path::Path;

use rustix::io::Errno;

use super::failed;
use crate::Result;

/// Whether a flush failed because the file system has none, and not because bytes were lost.
pub(super) fn is_unsupported(error: &io::Error) -> bool {
    let codes = [Errno::INVAL, Errno::NOSYS, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOTTY];
    Errno::from_io_error(error).is_some_and(|code| codes.contains(&code))
}

/// Makes a file's bytes survive a power cut.
pub(super) fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        // There the standard library uses F_FULLFSYNC, which SMB and others lack.
        Err(error) if cfg!(target_vendor = "apple") && is_unsupported(&error) => {
            Ok(rustix::fs::fsync(file)?)
        }
        result => result,
    }
}

/// Flushes a file that is worth having even where the file system cannot flush.
pub(super) fn sync_if_possible(file: &File) -> io::Result<()> {
    sync(file).or_else(|cause| if is_unsupported(&cause) { Ok(()) } else { Err(cause) })
}

/// Makes a folder's entries survive a power cut.
pub(crate) fn sync_folder(folder: &Path) -> Result<()> {
    match File::open(folder).and_then(|folder| sync(&folder)) {
        // Some network file systems cannot sync a folder, and commit its entries at once.
        Err(error) if is_unsupported(&error) => Ok(()),
        // A drop box takes files, but cannot be opened.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        result => result.map_err(failed("sync", folder)),
    }
}
