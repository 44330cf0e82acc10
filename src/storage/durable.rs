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

/// Flushes all of the file system that has `file`, and returns whether that could be relied on. Some
/// that are remote or in user space would only seem to do it.
#[cfg(target_os = "linux")]
pub(super) fn sync_file_system(file: &File) -> io::Result<bool> {
    let local = [
        libc::EXT4_SUPER_MAGIC,
        libc::XFS_SUPER_MAGIC,
        libc::BTRFS_SUPER_MAGIC,
        libc::F2FS_SUPER_MAGIC,
        libc::OVERLAYFS_SUPER_MAGIC,
    ];
    if !rustix::fs::fstatfs(file).is_ok_and(|it| local.contains(&(it.f_type as _))) {
        return Ok(false);
    }
    match rustix::fs::syncfs(file).map_err(io::Error::from) {
        Err(cause) if is_unsupported(&cause) => Ok(false),
        result => result.map(|()| true),
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) fn sync_file_system(_file: &File) -> io::Result<bool> {
    Ok(false)
}

/// Has the system start writing a file's bytes to disk, so that a later flush finds little left.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "no safe crate of ours has this call")]
pub(super) fn start_writing(file: &File) {
    use std::os::fd::AsRawFd;
    // SAFETY: it takes only numbers, and the descriptor is open. The later flush reports any error.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(not(target_os = "linux"))]
pub(super) fn start_writing(_file: &File) {}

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
