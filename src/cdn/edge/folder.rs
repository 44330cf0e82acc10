//! An edge's folder. All that has a name there is the cache, and the mark that claims the folder.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use veilcast::{Cache, Error};

use crate::cdn::runtime::nameless_file;
use crate::cli::{Failure, Outcome};

const MARK: &str = "veilcast-edge";
const VERSION: &str = "1\n";
const CACHE: &str = "cache";
/// Where a cache goes in one step, so that half of one is never left under its own name.
const DISCARDED: &str = ".veilcast-discarded";

pub struct Folder {
    path: PathBuf,
    user: u32,
    /// Locked for as long as the edge runs.
    _mark: File,
}

impl Folder {
    pub fn claim(path: &Path, user: u32) -> Outcome<Self> {
        let shown = path.display();
        let failed = || Failure::cannot::<io::Error>(format!("use the folder {shown}"));
        DirBuilder::new().mode(0o700).recursive(true).create(path).map_err(failed())?;
        // An edge deletes a cache that is of no use, so it must be sure that it is one.
        if !path.join(MARK).exists() && path.join(CACHE).symlink_metadata().is_ok() {
            Cache::open(path.join(CACHE))?;
        }
        let mark = OpenOptions::new().read(true).append(true).create(true).open(path.join(MARK));
        let mut mark = mark.map_err(failed())?;
        mark.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                Failure::new(format!("another edge is using {shown}; give each its own --state"))
            }
            TryLockError::Error(error) => failed()(error),
        })?;
        let mut version = String::new();
        (&mark).take(64).read_to_string(&mut version).map_err(failed())?;
        if version.is_empty() {
            mark.write_all(VERSION.as_bytes()).map_err(failed())?;
        } else if version != VERSION {
            return Err(Failure::new(format!("{shown} is a newer release's; upgrade veilcast")));
        }
        Ok(Self { path: path.to_owned(), user, _mark: mark })
    }

    pub fn cache_path(&self) -> PathBuf {
        self.path.join(CACHE)
    }

    pub fn nameless_file(&self) -> Outcome<File> {
        nameless_file(&self.path)
    }

    /// The cache of an earlier run. It is checked whole now, because damage that only some demands
    /// ran into would show in what the edge did next.
    pub fn existing_cache(&self) -> Outcome<Option<Cache>> {
        let path = self.cache_path();
        let checked = Cache::open(&path).and_then(|cache| cache.verify().map(|()| cache));
        match checked {
            Ok(cache) if cache.user() == self.user => return Ok(Some(cache)),
            Ok(cache) => {
                return Err(Failure::new(format!(
                    "{} is user {}'s, but the credentials are user {}'s; give each edge its own --state",
                    path.display(),
                    cache.user(),
                    self.user
                )));
            }
            Err(_) if !path.exists() => {}
            Err(error) if is_damage(&error) => tracing::warn!("{error}; replacing the cache"),
            Err(error) => return Err(error.into()),
        }
        self.discard_cache().map(|()| None)
    }

    /// Its keys go with it. A new cache starts with none, so none can be spent twice.
    pub fn discard_cache(&self) -> Outcome {
        let discarded = self.path.join(DISCARDED);
        let unless_absent = |result: io::Result<()>| match result {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result,
        };
        unless_absent(fs::remove_dir_all(&discarded))
            .and_then(|()| unless_absent(fs::rename(self.cache_path(), &discarded)))
            .and_then(|()| unless_absent(fs::remove_dir_all(&discarded)))
            .map_err(Failure::cannot(format!("remove {}", self.cache_path().display())))
    }
}

/// Whether an error from a cache calls for a new one, and will not pass as a full disk may.
pub fn is_damage(error: &Error) -> bool {
    match error {
        Error::Io { cause, .. } => cause.kind() == io::ErrorKind::NotFound,
        Error::Damaged { .. }
        | Error::Foreign { .. }
        | Error::NotServed { .. }
        | Error::Verification { .. }
        | Error::Limit { .. } => true,
        _ => false,
    }
}
