//! Positioned reading and writing, over files, memory or a caller's own storage.

use std::fs::{File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Mutex};

use rustix::fs::OFlags;
use zeroize::{Zeroize, Zeroizing};

use super::failed;
use crate::limits::Limit;
use crate::sync::locked;
use crate::text::{escape, label};
use crate::{Error, Result};

/// How many bytes a stream is taken at its word for.
const FIRST_READ: usize = 64 << 10;
const COPY_BYTES: usize = 256 << 10;

/// Bytes that several threads can read at any offset.
pub trait ReadAt: Send + Sync {
    /// How many bytes there are.
    fn size(&self) -> io::Result<u64>;

    /// Fills `buffer` from `offset` on, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// All the bytes, if they lie in memory. The kernels then read a library in place.
    fn as_bytes(&self) -> Option<&[u8]> {
        None
    }
}

/// Storage that several threads can write at any offset. The engine writes each byte once.
pub trait WriteAt: Sync {
    /// Writes all of `bytes` from `offset` on, growing the storage as needed.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
}

impl ReadAt for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, buffer, offset)
    }
}

impl WriteAt for File {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        FileExt::write_all_at(self, bytes, offset)
    }
}

impl ReadAt for Mutex<Vec<u8>> {
    fn size(&self) -> io::Result<u64> {
        InMemory(&*locked(self)).size()
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        InMemory(&*locked(self)).read_exact_at(buffer, offset)
    }
}

/// Memory that holds a key pack is wiped before it is freed. All else is too large to be worth it.
fn is_pack(bytes: &[u8]) -> bool {
    bytes.starts_with(b"VEILCASTPACK")
}

impl WriteAt for Mutex<Vec<u8>> {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let start = usize::try_from(offset).map_err(|_| io::ErrorKind::OutOfMemory)?;
        let end = start.checked_add(bytes.len()).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut vector = locked(self);
        if let Some(growth) = end.checked_sub(vector.len()) {
            if is_pack(&vector) && end > vector.capacity() {
                let mut larger = Vec::new();
                larger.try_reserve_exact(end.max(2 * vector.len()))?;
                larger.extend_from_slice(&vector);
                std::mem::replace(&mut *vector, larger).zeroize();
            }
            vector.try_reserve(growth)?;
            vector.resize(end, 0);
        }
        vector[start..end].copy_from_slice(bytes);
        Ok(())
    }
}

/// Adapts a positioned writer to the calls that write a stream, such as
/// [`Engine::deliver`](crate::Engine::deliver).
#[derive(Clone, Copy)]
pub struct Appender<'a> {
    target: &'a dyn WriteAt,
    offset: u64,
}

impl<'a> Appender<'a> {
    /// Writes to `target` from `offset` on.
    pub fn new(target: &'a dyn WriteAt, offset: u64) -> Self {
        Self { target, offset }
    }
}

impl Write for Appender<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.target.write_all_at(bytes, self.offset)?;
        self.offset += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct InMemory<T>(T);

impl<T: AsRef<[u8]> + Send + Sync> ReadAt for InMemory<T> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.as_ref().len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let rest = usize::try_from(offset).ok().and_then(|offset| self.0.as_ref().get(offset..));
        rest.unwrap_or_default().read_exact(buffer)
    }

    fn as_bytes(&self) -> Option<&[u8]> {
        Some(self.0.as_ref())
    }
}

/// A stream, which serves reads at ascending offsets by skipping what lies between.
struct Forward {
    stream: Box<dyn Read + Send>,
    offset: u64,
}

impl Forward {
    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let gap = offset.checked_sub(self.offset).ok_or(io::ErrorKind::NotSeekable)?;
        if io::copy(&mut (&mut self.stream).take(gap), &mut io::sink())? < gap {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.offset = offset + buffer.len() as u64;
        self.stream.read_exact(buffer)
    }
}

#[derive(Clone)]
enum Reader {
    Positioned(Arc<dyn ReadAt>),
    Stream(Arc<Mutex<Forward>>),
}

/// Bytes to read, and the label by which errors name them. Clones share the bytes.
#[derive(Clone)]
pub struct Source {
    label: String,
    reader: Reader,
    /// What to do if the bytes are damaged.
    remedy: &'static str,
}

/// The remedy for most damage.
pub(crate) const GOOD_COPY: &str = "get a good copy";

impl Source {
    /// A file. A pipe or a device is read as a [stream](Self::stream).
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let file = File::open(path).map_err(failed("open", path))?;
        let kind = file.metadata().map_err(failed("read", path))?.file_type();
        if kind.is_dir() {
            return Err(failed("read", path)(io::ErrorKind::IsADirectory.into()));
        }
        let label = label(path);
        Ok(if kind.is_file() { Self::new(&label, file) } else { Self::stream(&label, file) })
    }

    /// A file within a site or a cache, where a pipe would be damage and not a reason to wait.
    pub(crate) fn stored(path: &Path, remedy: &'static str) -> Result<Self> {
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(OFlags::NONBLOCK.bits() as i32);
        let file = options.open(path).map_err(failed("open", path))?;
        let regular = file.metadata().map_err(failed("read", path))?.is_file();
        let source = Self { remedy, ..Self::new(&label(path), file) };
        if regular { Ok(source) } else { Err(source.damaged("it is not a regular file")) }
    }

    /// A caller's own positioned reader.
    pub fn new(label: &str, reader: impl ReadAt + 'static) -> Self {
        Self::shared(label, Arc::new(reader))
    }

    pub(crate) fn shared(label: &str, reader: Arc<dyn ReadAt>) -> Self {
        Self { label: escape(label), reader: Reader::Positioned(reader), remedy: GOOD_COPY }
    }

    /// Bytes in memory, such as a `Vec<u8>` or an `Arc<[u8]>`.
    pub fn memory(label: &str, bytes: impl AsRef<[u8]> + Send + Sync + 'static) -> Self {
        Self::new(label, InMemory(bytes))
    }

    /// Bytes that can be read once, from first to last. A stream can carry a feed, a broadcast,
    /// a request, a key pack or a new cache's data, but not a library file.
    pub fn stream(label: &str, stream: impl Read + Send + 'static) -> Self {
        let forward = Forward { stream: Box::new(stream), offset: 0 };
        Self {
            label: escape(label),
            reader: Reader::Stream(Arc::new(Mutex::new(forward))),
            remedy: GOOD_COPY,
        }
    }

    pub(crate) fn label(&self) -> &str {
        &self.label
    }

    pub(crate) fn is_stream(&self) -> bool {
        matches!(self.reader, Reader::Stream(_))
    }

    /// `None` for a stream.
    pub(crate) fn size(&self) -> Result<Option<u64>> {
        let Reader::Positioned(reader) = &self.reader else { return Ok(None) };
        reader.size().map(Some).map_err(|cause| Error::io("read", &self.label, cause))
    }

    pub(crate) fn as_bytes(&self) -> Option<&[u8]> {
        let Reader::Positioned(reader) = &self.reader else { return None };
        reader.as_bytes()
    }

    pub(crate) fn try_read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &self.reader {
            Reader::Positioned(reader) => reader.read_exact_at(buffer, offset),
            Reader::Stream(stream) => locked(stream).read_exact_at(buffer, offset),
        }
    }

    /// Up to `len` bytes from the start. A stream, which must be unread, gives them again.
    pub(crate) fn peek(&self, len: u64) -> Result<Vec<u8>> {
        let Reader::Stream(stream) = &self.reader else {
            let mut start = vec![0; self.size()?.unwrap_or_default().min(len) as usize];
            return self.read(&mut start, 0).map(|()| start);
        };
        let stream = &mut locked(stream).stream;
        let mut start = Vec::new();
        let read = stream.take(len).read_to_end(&mut start);
        read.map_err(|cause| Error::io("read", &self.label, cause))?;
        let rest = std::mem::replace(stream, Box::new(io::empty()));
        *stream = Box::new(io::Cursor::new(start.clone()).chain(rest));
        Ok(start)
    }

    pub(crate) fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        self.try_read(buffer, offset).map_err(|cause| match cause.kind() {
            io::ErrorKind::UnexpectedEof => self.cut_short(),
            _ => Error::io("read", &self.label, cause),
        })
    }

    /// Appends `len` bytes from `offset` on. A length that the source states of itself is not taken
    /// at its word: `bytes` grows only as far as they are really there, and leaves no copy behind.
    pub(crate) fn read_more(
        &self,
        bytes: &mut Zeroizing<Vec<u8>>,
        len: usize,
        offset: u64,
    ) -> Result<()> {
        if self.size()?.is_some_and(|size| size < offset + len as u64) {
            return Err(self.cut_short());
        }
        let start = bytes.len();
        let total = bytes.len() + len;
        while bytes.len() < total {
            let read = bytes.len();
            let len = if self.is_stream() { total.min(FIRST_READ.max(4 * read)) } else { total };
            let mut larger = Zeroizing::new(vec![0; len]);
            larger[..read].copy_from_slice(bytes);
            self.read(&mut larger[read..], offset + (read - start) as u64)?;
            *bytes = larger;
        }
        Ok(())
    }

    /// All the bytes, unless they are more than `limit`.
    pub(crate) fn read_all(&self, limit: &Limit) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        if let Reader::Stream(stream) = &self.reader {
            let read = (&mut locked(stream).stream).take(limit.most + 1).read_to_end(&mut bytes);
            read.map_err(|cause| Error::io("read", &self.label, cause))?;
            return limit.check_in(bytes.len() as u64, &self.label).map(|()| bytes);
        }
        let size = self.size()?.unwrap_or_default();
        limit.check_in(size, &self.label)?;
        bytes.resize(size as usize, 0);
        self.read(&mut bytes, 0)?;
        Ok(bytes)
    }

    pub(crate) fn damaged(&self, fault: impl std::fmt::Display) -> Error {
        Error::damaged(&self.label, format!("{fault}; {}", self.remedy))
    }

    pub(crate) fn cut_short(&self) -> Error {
        self.damaged("it is cut short")
    }

    /// Checks that there are exactly `len` bytes. A stream is read to its end.
    pub(crate) fn expect_size(&self, len: u64) -> Result<()> {
        let longer = match self.size()? {
            Some(size) if size < len => return Err(self.cut_short()),
            Some(size) => size > len,
            None => {
                self.read(&mut [], len)?;
                match self.read(&mut [0], len) {
                    Err(Error::Damaged { .. }) => false,
                    result => result.map(|()| true)?,
                }
            }
        };
        if longer {
            return Err(self.damaged(format_args!("it has extra bytes after byte {len}")));
        }
        Ok(())
    }

    /// Makes the bytes readable at any offset: a stream becomes a [copy](Self::private_copy).
    pub(crate) fn spooled(self, len: u64) -> Result<Self> {
        if self.is_stream() { self.private_copy(len, None) } else { Ok(self) }
    }

    /// The bytes where nobody else can change them: in memory if they are there now, and otherwise
    /// in a nameless file in `folder`, or in the temporary one. Of a stream it copies what is unread,
    /// up to one byte past `len`, which is enough to tell that there are too many.
    pub(crate) fn private_copy(&self, len: u64, folder: Option<&Path>) -> Result<Self> {
        if let Some(bytes) = self.as_bytes() {
            return Ok(Self { label: self.label.clone(), ..Self::memory("", bytes.to_vec()) });
        }
        let failed = |cause| Error::io("keep a temporary copy of", &self.label, cause);
        let mut file =
            folder.map_or_else(tempfile::tempfile, tempfile::tempfile_in).map_err(failed)?;
        if let Reader::Stream(stream) = &self.reader {
            let mut forward = locked(stream);
            let rest = (len + 1).saturating_sub(forward.offset);
            file.set_len(forward.offset).map_err(failed)?;
            file.seek(SeekFrom::End(0)).map_err(failed)?;
            io::copy(&mut (&mut forward.stream).take(rest), &mut file).map_err(failed)?;
        } else {
            let mut buffer = vec![0; len.min(COPY_BYTES as u64) as usize];
            for offset in (0..len).step_by(COPY_BYTES) {
                let chunk = &mut buffer[..(len - offset).min(COPY_BYTES as u64) as usize];
                self.read(chunk, offset)?;
                file.write_all(chunk).map_err(failed)?;
            }
        }
        Ok(Self { label: self.label.clone(), ..Self::new("", file) })
    }
}

impl From<Vec<u8>> for Source {
    fn from(bytes: Vec<u8>) -> Self {
        const LABEL: &str = "the data in memory";
        if is_pack(&bytes) {
            Self::memory(LABEL, Zeroizing::new(bytes))
        } else {
            Self::memory(LABEL, bytes)
        }
    }
}

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Source").field(&self.label).finish()
    }
}
