//! Keeps files with their owners when root works on them.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::OFlags;

use super::parent;

pub(super) fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// Whether a folder is like /tmp, where anyone may have made a file in the hope of being handed it.
pub(super) fn is_common(folder: &Metadata) -> bool {
    const STICKY: u32 = 0o1000;
    folder.mode() & STICKY != 0
}

/// Gives a file the owner of `model`, and if it can the group too.
pub(super) fn copy(model: &Metadata, file: &File) -> io::Result<()> {
    let present = file.metadata()?;
    if present.gid() != model.gid() {
        let _ = fchown(file, None, Some(model.gid()));
    }
    if present.uid() == model.uid() { Ok(()) } else { fchown(file, Some(model.uid()), None) }
}

/// Gives what root has just made in a site or a cache to the owner of its folder, who could not use
/// it otherwise. Some file systems have no owners, so a failure is ignored.
pub(super) fn hand_over(file: &File, path: &Path) {
    if is_root()
        && let Ok(folder) = fs::metadata(parent(path))
        && folder.uid() != 0
        && !is_common(&folder)
    {
        let _ = copy(&folder, file);
    }
}

/// Makes a folder that only its owner can enter.
pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().mode(0o700).create(path)?;
    let flags = (OFlags::DIRECTORY | OFlags::NOFOLLOW).bits() as i32;
    if let Ok(folder) = OpenOptions::new().read(true).custom_flags(flags).open(path) {
        // A umask such as 177, meant for files, would shut out even the owner.
        if folder.metadata().is_ok_and(|folder| folder.mode() & 0o700 != 0o700) {
            let _ = folder.set_permissions(Permissions::from_mode(0o700));
        }
        hand_over(&folder, path);
    }
    Ok(())
}
