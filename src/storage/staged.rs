//! Secrets that are being made: they are written in any order, and can be read back.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::OFlags;
use zeroize::Zeroizing;

use super::source::{ReadAt, WriteAt};
use super::{durable, failed, ownership};
use crate::sync::locked;
use crate::text::label;
use crate::{Error, Result};

pub(crate) trait Staged: ReadAt + WriteAt {}

impl<T: ReadAt + WriteAt> Staged for T {}

/// Memory of a fixed size, which is wiped when it is dropped.
pub(crate) struct SecretBuffer(Mutex<Zeroizing<Vec<u8>>>);

impl SecretBuffer {
    /// `role` is what an error calls it.
    pub(crate) fn new(role: &str, len: u64) -> Result<Self> {
        let mut bytes = Vec::new();
        let len = len.try_into().unwrap_or(usize::MAX);
        bytes
            .try_reserve_exact(len)
            .map_err(|error| Error::io("make room for", role, error.into()))?;
        bytes.resize(len, 0);
        Ok(Self(Mutex::new(Zeroizing::new(bytes))))
    }
}

impl ReadAt for SecretBuffer {
    fn size(&self) -> io::Result<u64> {
        Ok(locked(&self.0).len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        locked(&self.0).get(offset as usize..).unwrap_or_default().read_exact(buffer)
    }
}

impl WriteAt for SecretBuffer {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        io::Write::write_all(
            &mut locked(&self.0).get_mut(offset as usize..).unwrap_or_default(),
            bytes,
        )
    }
}

/// A private file that is opened for each use, so that any number can be in the making at once.
pub(crate) struct StagedFile(PathBuf);

impl StagedFile {
    pub(crate) fn create(path: PathBuf) -> Result<Self> {
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&path);
        ownership::hand_over(&file.map_err(failed("create", &path))?, &path);
        Ok(Self(path))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// Flushes it to disk, where the file system has a way to.
    pub(crate) fn sync(&self) -> Result<()> {
        self.open()
            .and_then(|file| durable::sync_if_possible(&file))
            .map_err(failed("write", &self.0))
    }

    fn open(&self) -> io::Result<File> {
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
        OpenOptions::new().read(true).write(true).custom_flags(flags).open(&self.0)
    }

    /// The engine knows a writer only by its role, so the error itself carries the path.
    fn using<T>(&self, call: impl FnOnce(File) -> io::Result<T>) -> io::Result<T> {
        let named =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", label(&self.0)));
        self.open().and_then(call).map_err(named)
    }
}

impl ReadAt for StagedFile {
    fn size(&self) -> io::Result<u64> {
        self.using(|file| file.size())
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.using(|file| file.read_exact_at(buffer, offset))
    }
}

impl WriteAt for StagedFile {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.using(|file| file.write_all_at(bytes, offset))
    }
}
