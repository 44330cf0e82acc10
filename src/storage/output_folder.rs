//! Folders that appear whole or not at all.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use walkdir::WalkDir;

use super::temporary::StagingFolder;
use super::{durable, failed, parent, sync_folder};
use crate::Result;

/// A folder that takes its name only on [`commit`](Self::commit), once all its files are safely on
/// disk. It replaces nothing but an empty folder, and nothing can be written outside it.
pub struct OutputFolder {
    path: PathBuf,
    built: PathBuf,
    _staging: StagingFolder,
}

impl OutputFolder {
    /// Starts a folder that will be `path`.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let given = path.as_ref();
        let path = fs::canonicalize(given).unwrap_or_else(|_| given.to_owned());
        let is_empty = fs::read_dir(&path).is_ok_and(|mut entries| entries.next().is_none());
        if !is_empty && path.symlink_metadata().is_ok() {
            let reason =
                "something has that name, and a folder replaces nothing; choose another name";
            return Err(failed("create", given)(io::Error::new(ErrorKind::AlreadyExists, reason)));
        }
        let staging = StagingFolder::create(parent(&path))?;
        let built = staging.path().join("folder");
        fs::create_dir(&built).map_err(failed("create", given))?;
        Ok(Self { path, built, _staging: staging })
    }

    /// Makes a new file, and the folders above it. `name` must be relative, with no `..`.
    pub fn create_file(&self, name: impl AsRef<Path>) -> io::Result<File> {
        if !name.as_ref().components().all(|step| matches!(step, Component::Normal(_))) {
            return Err(io::Error::new(ErrorKind::InvalidInput, "a name leads out of its folder"));
        }
        let path = self.built.join(name);
        fs::create_dir_all(parent(&path))?;
        File::create_new(path)
    }

    /// Flushes the files to disk, and gives the folder its name.
    pub fn commit(self) -> Result<()> {
        let sync = |entry: walkdir::Result<walkdir::DirEntry>| {
            durable::sync_if_possible(&File::open(entry?.path())?)
        };
        WalkDir::new(&self.built)
            .into_iter()
            .try_for_each(sync)
            .and_then(|()| fs::rename(&self.built, &self.path))
            .map_err(failed("write", &self.path))?;
        sync_folder(parent(&self.path))
    }
}

impl std::fmt::Debug for OutputFolder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("OutputFolder").field(&self.path).finish()
    }
}
