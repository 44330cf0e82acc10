//! Reaches a library's files, wherever they are kept.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;

use crate::catalog::CatalogFile;
use crate::format::stamps::Stamp;
use crate::text::label;
use crate::{Error, ReadAt, Result, Source};

/// Files are given with their places in the catalog.
#[derive(Clone)]
pub(crate) enum FileStore {
    Folder(PathBuf),
    Sources(Arc<[Source]>),
}

/// A file that is open for reading.
pub(crate) enum Opened {
    File(File),
    Source(Source),
}

impl Opened {
    pub(crate) fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self {
            Self::File(file) => file.read_exact_at(buffer, offset),
            Self::Source(source) => source.try_read(buffer, offset),
        }
    }

    /// `None` for a caller's own storage, whose bytes must not change.
    pub(crate) fn stamp(&self) -> io::Result<Option<Stamp>> {
        let Self::File(file) = self else { return Ok(None) };
        file.metadata().map(|metadata| Some(Stamp::of(&metadata)))
    }
}

impl FileStore {
    /// The change to a file that is not there.
    pub(crate) const MISSING: &str = "is missing";

    pub(crate) fn folder(&self) -> Option<&Path> {
        let Self::Folder(root) = self else { return None };
        Some(root)
    }

    /// A store of just these files, in this order.
    pub(crate) fn select(&self, files: impl Iterator<Item = usize>) -> Self {
        match self {
            Self::Folder(_) => self.clone(),
            Self::Sources(sources) => Self::Sources(files.map(|at| sources[at].clone()).collect()),
        }
    }

    pub(crate) fn open(&self, index: usize, file: &CatalogFile) -> io::Result<Opened> {
        match self {
            Self::Sources(sources) => Ok(Opened::Source(sources[index].clone())),
            Self::Folder(root) => {
                // Opening would otherwise hang on a pipe that has taken the file's place.
                let flags = OFlags::NONBLOCK.bits() as i32;
                OpenOptions::new()
                    .read(true)
                    .custom_flags(flags)
                    .open(path(root, file))
                    .map(Opened::File)
            }
        }
    }

    pub(crate) fn in_memory(&self, index: usize) -> Option<&[u8]> {
        let Self::Sources(sources) = self else { return None };
        sources[index].as_bytes()
    }

    /// The file's present stamp. It is an error if the file is gone or has another size.
    pub(crate) fn stamp(&self, index: usize, file: &CatalogFile) -> Result<Stamp> {
        let stamp = match self {
            // Only a stamp of all zeros stands for "not checked".
            Self::Sources(sources) => Stamp {
                size: sources[index].size()?.unwrap_or_default(),
                inode: 1,
                ..Stamp::default()
            },
            Self::Folder(root) => match fs::metadata(path(root, file)) {
                Ok(metadata) if metadata.is_file() => Stamp::of(&metadata),
                Ok(_) => return Err(self.changed(file, "is no longer a regular file")),
                Err(cause) => return Err(self.unreadable(file, cause)),
            },
        };
        if stamp.size != file.size {
            return Err(self.changed(file, &format!("has {} bytes, not {}", stamp.size, file.size)));
        }
        Ok(stamp)
    }

    pub(crate) fn changed(&self, file: &CatalogFile, change: &str) -> Error {
        Error::library_changed(self.label(file), change)
    }

    pub(crate) fn unreadable(&self, file: &CatalogFile, cause: io::Error) -> Error {
        match cause.kind() {
            io::ErrorKind::UnexpectedEof => self.changed(file, "shrank while it was being read"),
            io::ErrorKind::NotFound => self.changed(file, Self::MISSING),
            _ => Error::io("read", &self.label(file), cause),
        }
    }

    pub(crate) fn label(&self, file: &CatalogFile) -> String {
        match self {
            Self::Folder(root) => label(&path(root, file)),
            Self::Sources(_) => file.name.to_string(),
        }
    }
}

fn path(root: &Path, file: &CatalogFile) -> PathBuf {
    root.join(Path::new(&file.name))
}
