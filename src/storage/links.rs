//! Tells where a path leads, and whether two lead to one file.

use std::fs::{self, Metadata};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::parent;

/// As many as Linux follows.
const MOST_LINKS: usize = 40;

/// The path, and then the target of each symbolic link on from there, whether or not the last one
/// exists. Their folders are spelled with no link and no `..`.
pub(crate) fn hops(path: &Path) -> Vec<PathBuf> {
    let plain = |path: &Path| {
        let in_folder = |name| Some(fs::canonicalize(parent(path)).ok()?.join(name));
        path.file_name().map_or_else(|| fs::canonicalize(path).ok(), in_folder)
    };
    let follow = |link: &PathBuf| plain(&parent(link).join(fs::read_link(link).ok()?));
    std::iter::successors(plain(path), follow).take(MOST_LINKS + 1).collect()
}

/// Whether both exist and are one file or folder.
///
/// Inode numbers see through hard links and mounts. But some file systems give all files one number,
/// and some give a new one each time, so the numbers alone settle nothing.
pub(crate) fn is_same(one: &Path, other: &Path) -> bool {
    let (Ok(a), Ok(b)) = (fs::metadata(one), fs::metadata(other)) else { return false };
    let identity = |file: &Metadata| (file.dev(), file.ino(), file.len(), file.modified().ok());
    let plain = |path| fs::canonicalize(path).ok();
    identity(&a) == identity(&b) || plain(one).is_some_and(|one| Some(one) == plain(other))
}
