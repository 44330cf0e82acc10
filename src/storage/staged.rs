//! Secrets that are being made: they are written in any order, and can be read back.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::OFlags;
use zeroize::Zeroizing;

use super::source::{ReadAt, WriteAt};
use super::{durable, failed, ownership, parent};
use crate::Result;
use crate::sync::locked;
use crate::text::label;

pub(crate) trait Staged: ReadAt + WriteAt {}

impl<T: ReadAt + WriteAt> Staged for T {}

const PAGE_BYTES: u64 = 16 << 10;

/// Memory of a fixed size, which is wiped when it is dropped. A sender may have stated that size,
/// so a page is taken only when it is first written.
pub(crate) struct SecretBuffer {
    len: u64,
    pages: Mutex<HashMap<u64, Zeroizing<Vec<u8>>>>,
}

impl SecretBuffer {
    pub(crate) fn new(len: u64) -> Self {
        Self { len, pages: Mutex::default() }
    }

    /// Cuts `len` bytes from `offset` on at the pages' ends. Returns whether they are all there.
    fn for_each_page(
        &self,
        offset: u64,
        len: usize,
        mut visit: impl FnMut(&mut [u8], Range<usize>),
    ) -> bool {
        if offset.saturating_add(len as u64) > self.len {
            return false;
        }
        let mut pages = locked(&self.pages);
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let start = at - at % PAGE_BYTES;
            let blank = || Zeroizing::new(vec![0; PAGE_BYTES.min(self.len - start) as usize]);
            let page = &mut pages.entry(start).or_insert_with(blank)[(at - start) as usize..];
            let taken = page.len().min(len - done);
            visit(&mut page[..taken], done..done + taken);
            done += taken;
        }
        true
    }
}

impl ReadAt for SecretBuffer {
    fn size(&self) -> io::Result<u64> {
        Ok(self.len)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let len = buffer.len();
        let fits = self.for_each_page(offset, len, |page, to| buffer[to].copy_from_slice(page));
        if fits { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }
}

impl WriteAt for SecretBuffer {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let len = bytes.len();
        let fits = self.for_each_page(offset, len, |page, from| page.copy_from_slice(&bytes[from]));
        if fits { Ok(()) } else { Err(io::ErrorKind::WriteZero.into()) }
    }
}

/// Flushing a whole file system takes others' files along, so it is only for many of our own.
const MOST_FLUSHED_APART: usize = 32;

/// A private file. Once closed it is opened for each use, so that any number can be in the making.
pub(crate) struct StagedFile {
    path: PathBuf,
    file: Option<File>,
}

impl StagedFile {
    pub(crate) fn create(path: PathBuf) -> Result<Self> {
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(&path);
        let file = file.map_err(failed("create", &path))?;
        ownership::hand_over(&file, &path);
        Ok(Self { path, file: Some(file) })
    }

    pub(crate) fn closed(self) -> Self {
        Self { file: None, ..self }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Flushes files of one file system to disk, where it has a way to.
    pub(crate) fn sync_all(files: &[&Self]) -> Result<()> {
        if files.len() > MOST_FLUSHED_APART {
            let flushed = files[0].open().and_then(|file| durable::sync_file_system(&file));
            if flushed.map_err(failed("write", parent(&files[0].path)))? {
                return Ok(());
            }
        }
        for file in files {
            let flushed = file.open().and_then(|file| durable::sync_if_possible(&file));
            flushed.map_err(failed("write", &file.path))?;
        }
        Ok(())
    }

    fn open(&self) -> io::Result<File> {
        let flags = (OFlags::NOFOLLOW | OFlags::NONBLOCK).bits() as i32;
        OpenOptions::new().read(true).write(true).custom_flags(flags).open(&self.path)
    }

    /// The engine knows a writer only by its role, so the error itself carries the path.
    fn using<T>(&self, call: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("{}: {error}", label(&self.path)))
        };
        match &self.file {
            Some(file) => call(file).map_err(named),
            None => self.open().and_then(|file| call(&file)).map_err(named),
        }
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
