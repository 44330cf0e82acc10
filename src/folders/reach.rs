//! Where a walk through a library's folder leads, with its links.

use std::fs;
use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

use crate::storage::{links, parent};
use crate::{folders, limits};

/// Whether `path` is a link to a folder that holds the link or the library. The walk would notice
/// that loop only on coming round again, having taken in everything on the way.
pub(crate) fn leads_above(path: &Path, root: &Path) -> bool {
    let within = |inner: &Path, outer: &Path| {
        fs::canonicalize(inner).is_ok_and(|inner| inner.starts_with(outer))
    };
    path.is_symlink()
        && fs::canonicalize(path)
            .is_ok_and(|target| within(parent(path), &target) || within(root, &target))
}

/// Whether a scan of `root` would come to a file at any of `places`, directly or through a link.
pub(crate) fn would_reach(root: &Path, places: &[PathBuf]) -> bool {
    let holds = |top: &Path, place: &Path| {
        let is_top = |path: &Path| path == top || links::is_same(path, top);
        let nearest = place.ancestors().find(|path| is_top(path) || folders::is_secret(path));
        nearest.is_some_and(is_top)
    };
    let holds_any = |top: &Path| places.iter().any(|place| holds(top, place));
    let entered = |entry: &DirEntry| {
        let closed = || leads_above(entry.path(), root) || folders::is_secret(entry.path());
        entry.depth() == 0 || !(entry.file_type().is_dir() && closed())
    };
    let walk = WalkDir::new(root).follow_links(true).into_iter().filter_entry(entered);
    let mut links = walk.take(2 * limits::FILES.most as usize).filter_map(|entry| match entry {
        Ok(entry) => entry.path_is_symlink().then(|| entry.into_path()),
        // A link that is broken now may lead to the very file that is to be written.
        Err(error) => error.path().filter(|path| !path.exists()).map(Path::to_owned),
    });
    holds_any(root) || links.any(|link| links::hops(&link).last().is_some_and(|top| holds_any(top)))
}
