//! Warns when others can read keys, as they can after most ways of copying or unpacking them.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use veilcast::Cache;

use crate::cli::{Outcome, report};

/// Every command opens its cache here.
pub fn open_cache(folder: &Path) -> Outcome<Cache> {
    let cache = Cache::open(folder)?;
    check_cache(&cache, folder);
    Ok(cache)
}

pub fn check_cache(cache: &Cache, folder: &Path) {
    if !cache.is_private() {
        warn(folder, "keys and demands", "-R go=");
    }
}

pub fn check_pack(path: &Path) {
    check_file(path, "keys");
}

pub fn check_file(path: &Path, secrets: &str) {
    if path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o077 != 0) {
        warn(path, secrets, "600");
    }
}

fn warn(path: &Path, secrets: &str, mode: &str) {
    let path = report::quoted(path, "PATH");
    report::warn(format_args!(
        "{path} holds secret {secrets}, but its modes let others in; run `chmod {mode} {path}`, or \
         move it to a file system that has modes"
    ));
}
