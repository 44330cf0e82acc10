//! An edge's folder: its cache, and the mark that claims the folder.

use std::fs::{self, DirBuilder, DirEntry, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::config::CACHE;
use super::trust::Trust;
use crate::Cache;
use crate::net::error::{Error, Result};
use crate::net::system::random;
use crate::running::Guard;
use crate::storage::OutputFile;
use crate::storage::lock::without_locks;

const MARK: &str = "veilcast-edge";
const VERSION: &str = "1\n";
/// It is there while the cache is as the origin made it, and no feed has confirmed it.
const UNCONFIRMED: &str = ".veilcast-from-origin";
/// What has come so far of a cache's download. The rest of the name says of which.
const INCOMING_PREFIX: &str = ".veilcast-incoming";
/// A cache takes such a name in one step, so that half of one is never left under its own.
const DISCARDED_PREFIX: &str = ".veilcast-discarded";

pub struct StateFolder {
    path: PathBuf,
    user: u32,
    /// Locked for as long as the edge runs.
    _mark: File,
}

impl StateFolder {
    pub fn claim(path: &Path, user: u32) -> Result<Self> {
        let failed = || Error::cannot(format!("use the folder {}", path.display()));
        DirBuilder::new().mode(0o700).recursive(true).create(path).map_err(failed())?;
        // An edge deletes a cache that is of no use, so it must be sure that it is one.
        if !path.join(MARK).exists() && path.join(CACHE).symlink_metadata().is_ok() {
            Cache::open(path.join(CACHE))?;
        }
        Guard::new().check(path.join(MARK))?;
        let mark = OpenOptions::new().read(true).append(true).create(true).open(path.join(MARK));
        let mut mark = mark.map_err(failed())?;
        mark.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::StateInUse { path: path.to_owned() },
            TryLockError::Error(error) => failed()(without_locks(error)),
        })?;
        let mut version = String::new();
        (&mark).take(64).read_to_string(&mut version).map_err(failed())?;
        if version.is_empty() {
            mark.write_all(VERSION.as_bytes()).map_err(failed())?;
        } else if version != VERSION {
            return Err(Error::NewerState { path: path.to_owned() });
        }
        Ok(Self { path: path.to_owned(), user, _mark: mark })
    }

    pub fn cache_path(&self) -> PathBuf {
        self.path.join(CACHE)
    }

    pub fn is_unconfirmed(&self) -> bool {
        !matches!(self.path.join(UNCONFIRMED).try_exists(), Ok(false))
    }

    pub fn set_unconfirmed(&self, is_unconfirmed: bool) -> Result<()> {
        let path = self.path.join(UNCONFIRMED);
        if is_unconfirmed {
            return Ok(OutputFile::create_private(path)?.commit()?);
        }
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Error::cannot(format!("remove {}", path.display()))),
        }
    }

    /// The file for the download of this name, with what an earlier attempt left in it. Those of
    /// other downloads are removed.
    pub fn incoming(&self, download: &str) -> Result<File> {
        let name = format!("{INCOMING_PREFIX}-{download}");
        self.remove_incoming(Some(&name));
        let mut options = OpenOptions::new();
        let opened =
            options.read(true).write(true).create(true).mode(0o600).open(self.path.join(name));
        opened.map_err(Error::cannot(format!("use the folder {}", self.path.display())))
    }

    pub fn remove_incoming(&self, except: Option<&str>) {
        for entry in self.entries(INCOMING_PREFIX) {
            if except.is_none_or(|name| entry.file_name() != name) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    fn entries(&self, prefix: &str) -> impl Iterator<Item = DirEntry> {
        let entries = fs::read_dir(&self.path).into_iter().flatten().flatten();
        entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(prefix.as_bytes()))
    }

    /// The cache of an earlier run. It is checked whole now, because damage that only some demands
    /// ran into would show in what the edge did next.
    pub fn existing_cache(&self, trust: &Trust) -> Result<Option<Cache>> {
        self.remove_discarded();
        let path = self.cache_path();
        let checked = match Cache::open(&path) {
            Ok(cache) if cache.user() != self.user => {
                return Err(Error::ForeignCache { path, found: cache.user(), expected: self.user });
            }
            Ok(cache) => {
                trust.note(&cache);
                trust.save()?;
                cache.verify().map(|()| cache)
            }
            Err(error) => {
                if path.exists() && is_damage(&error) {
                    trust.note_damaged(&path);
                }
                Err(error)
            }
        };
        match checked {
            Ok(cache) => {
                if !cache.is_private() {
                    let path = path.display();
                    tracing::warn!(
                        "{path} holds secret keys and demands, but its modes let others in; run \
                         `chmod -R go= {path}`, or move it to a file system that has modes"
                    );
                }
                return Ok(Some(cache));
            }
            Err(_) if !path.exists() => {}
            Err(error) if is_damage(&error) => tracing::warn!("{error}; replacing the cache"),
            Err(error) => return Err(error.into()),
        }
        self.discard_cache(trust)?;
        Ok(None)
    }

    /// Its keys go with it. A new cache starts with none, so none can be spent twice. What it
    /// has taught the edge to rely on is saved first.
    pub fn discard_cache(&self, trust: &Trust) -> Result<()> {
        trust.save()?;
        let cache = self.cache_path();
        let discarded = format!("{DISCARDED_PREFIX}-{}", hex::encode(random::<8>()?));
        match fs::rename(&cache, self.path.join(discarded)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            renamed => renamed.map_err(Error::cannot(format!("remove {}", cache.display())))?,
        }
        self.remove_discarded();
        Ok(())
    }

    /// On NFS this fails while another process has one of the files open, which is no reason to
    /// stop serving.
    fn remove_discarded(&self) {
        for entry in self.entries(DISCARDED_PREFIX) {
            if let Err(error) = fs::remove_dir_all(entry.path()) {
                let path = entry.path();
                tracing::warn!("cannot remove {}: {error}; it is left for later", path.display());
            }
        }
    }
}

/// Whether an error from opening or verifying a cache calls for a new one, and will not clear up as
/// a lack of descriptors may.
pub fn is_damage(error: &crate::Error) -> bool {
    use crate::Error::{Damaged, Foreign, Io, Limit};
    match error {
        Io { cause, .. } => cause.kind() == io::ErrorKind::NotFound,
        Damaged { .. } | Foreign { .. } | Limit { .. } => true,
        _ => false,
    }
}
