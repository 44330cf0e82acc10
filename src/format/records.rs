//! Reads and writes the checksummed records of a body.

use std::ops::Range;
use std::path::Path;

use crc_fast::{CrcAlgorithm, Digest};
use zeroize::Zeroizing;

use super::body::{Address, Body, CHECKSUM_BYTES};
use super::envelope::{Envelope, Seal, Sealed};
use crate::storage::{ReadAt, Source, WriteAt};
use crate::{Error, Result};

pub(crate) type Checksum = [u8; CHECKSUM_BYTES as usize];

fn new_digest() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Nvme)
}

/// Covering the seal and the address too catches an intact record that is in the wrong place.
fn conclude(mut digest: Digest, seal: &Seal, at: Address) -> Checksum {
    digest.update(seal);
    for number in [at.section as u64, at.stripe, at.record as u64] {
        digest.update(&number.to_le_bytes());
    }
    digest.finalize().to_le_bytes()
}

/// The checksum of a whole record.
pub(crate) fn checksum(blocks: &[u8], seal: &Seal, at: Address) -> Checksum {
    let mut digest = new_digest();
    digest.update(blocks);
    conclude(digest, seal, at)
}

/// A body, and the place in a file where it starts.
struct Located {
    body: Body,
    seal: Seal,
    start: u64,
}

/// A place within a record, and the checksum up to there.
struct Cursor {
    at: Address,
    rest: Range<u64>,
    digest: Digest,
}

impl Located {
    fn cursor(&self, at: Address) -> Cursor {
        let blocks = self.body.locate(at);
        Cursor {
            at,
            rest: self.start + blocks.start..self.start + blocks.end,
            digest: new_digest(),
        }
    }
}

impl Cursor {
    /// Moves past `bytes`. At the record's end, returns the checksum, which lies at `rest.end`.
    fn advance(&mut self, bytes: &[u8], seal: &Seal) -> Option<Checksum> {
        self.digest.update(bytes);
        self.rest.start += bytes.len() as u64;
        assert!(self.rest.start <= self.rest.end, "a program overran its record");
        (self.rest.is_empty() && !bytes.is_empty()).then(|| conclude(self.digest, seal, self.at))
    }
}

/// A body to read.
pub(crate) struct BodyReader {
    source: Source,
    located: Located,
}

impl BodyReader {
    /// For the body that follows this envelope.
    pub(crate) fn new(envelope: &Envelope, body: Body) -> Self {
        let located = Located { body, seal: envelope.sealed.seal, start: envelope.end };
        Self { source: envelope.source.clone(), located }
    }

    /// For a body that starts so many bytes after its envelope.
    pub(crate) fn after(mut self, gap: u64) -> Self {
        self.located.start += gap;
        self
    }

    pub(crate) fn source(&self) -> &Source {
        &self.source
    }

    pub(crate) fn body(&self) -> &Body {
        &self.located.body
    }

    /// The offset just past the body.
    pub(crate) fn end(&self) -> u64 {
        self.located.start + self.located.body.len()
    }

    /// Checks that the file ends with the body. A stream is read to its end, so this comes last.
    pub(crate) fn expect_end(&self) -> Result<()> {
        self.source.expect_size(self.end())
    }

    /// Checks where the file ends if that can be known at once, which for a stream it cannot.
    pub(crate) fn expect_size(&self) -> Result<()> {
        if self.source.is_stream() { Ok(()) } else { self.expect_end() }
    }

    /// Makes a stream readable in any order.
    pub(crate) fn spooled(self) -> Result<Self> {
        let end = self.end();
        let spooled = Self { source: self.source.spooled(end)?, ..self };
        spooled.expect_end()?;
        Ok(spooled)
    }

    /// Moves to a [copy](Source::private_copy), for a body that is checked first and used later.
    pub(crate) fn make_private(&mut self, folder: Option<&Path>) -> Result<()> {
        self.source = self.source.private_copy(self.end(), folder)?;
        self.expect_end()
    }

    pub(crate) fn record(&self, at: Address) -> RecordReader<'_> {
        RecordReader { file: self, cursor: self.located.cursor(at) }
    }

    /// Reads from within a record, for a caller that has a better check than its checksum.
    pub(crate) fn read_unchecked(&self, at: Address, offset: u64, bytes: &mut [u8]) -> Result<()> {
        self.source.read(bytes, self.located.cursor(at).rest.start + offset)
    }

    /// Checks records through a small buffer, and shows `copy` each stored byte with its offset.
    pub(crate) fn scan(
        &self,
        addresses: impl Iterator<Item = Address>,
        mut copy: impl FnMut(&[u8], u64) -> Result<()>,
    ) -> Result<()> {
        let mut buffer = Zeroizing::new(vec![0; self.body().len().min(256 << 10) as usize]);
        for at in addresses {
            let mut record = self.record(at);
            while !record.cursor.rest.is_empty() {
                let Range { start, end } = record.cursor.rest;
                let len = (end - start).min(buffer.len() as u64) as usize;
                let checksum = record.read(&mut buffer[..len])?;
                copy(&buffer[..len], start)?;
                if let Some(checksum) = checksum {
                    copy(&checksum, end)?;
                }
            }
        }
        Ok(())
    }

    pub(crate) fn verify(&self) -> Result<()> {
        self.scan(self.body().addresses(), |_, _| Ok(()))
    }

    /// Writes the envelope and the checked body as a file of their own.
    pub(crate) fn copy_to(
        &self,
        envelope: &Envelope,
        target: &dyn WriteAt,
        role: &str,
    ) -> Result<()> {
        let write = |bytes: &[u8], offset| {
            target.write_all_at(bytes, offset).map_err(|cause| Error::io("write", role, cause))
        };
        write(&envelope.sealed.bytes, 0)?;
        let origin = envelope.end - envelope.sealed.bytes.len() as u64;
        self.scan(self.body().addresses(), |bytes, offset| write(bytes, offset - origin))
    }
}

pub(crate) struct RecordReader<'a> {
    file: &'a BodyReader,
    cursor: Cursor,
}

impl RecordReader<'_> {
    /// Reads the record's next bytes. They can be trusted only after the read that reaches its end,
    /// which checks the checksum and returns it.
    pub(crate) fn read(&mut self, bytes: &mut [u8]) -> Result<Option<Checksum>> {
        let BodyReader { source, located } = self.file;
        if bytes.is_empty() {
            return Ok(None);
        }
        source.read(bytes, self.cursor.rest.start)?;
        let Some(computed) = self.cursor.advance(bytes, &located.seal) else { return Ok(None) };
        let mut stated = Checksum::default();
        let end = self.cursor.rest.end;
        source.read(&mut stated, end)?;
        if computed != stated {
            let fault = format!("the record that ends at byte {end} fails its checksum");
            return Err(source.damaged(fault));
        }
        Ok(Some(stated))
    }
}

/// A file to write, in any order of records.
pub(crate) struct BodyWriter<'a> {
    target: &'a dyn WriteAt,
    /// What errors call the target.
    role: &'static str,
    located: Located,
}

impl<'a> BodyWriter<'a> {
    /// Writes the envelope at `offset`.
    pub(crate) fn start(
        target: &'a dyn WriteAt,
        role: &'static str,
        offset: u64,
        sealed: &Sealed,
        body: Body,
    ) -> Result<Self> {
        let located =
            Located { body, seal: sealed.seal, start: offset + sealed.bytes.len() as u64 };
        let writer = Self { target, role, located };
        writer.write(&sealed.bytes, offset)?;
        Ok(writer)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.target
            .write_all_at(bytes, offset)
            .map_err(|cause| Error::io("write", self.role, cause))
    }

    /// Writes blocks that are yet to be read back and changed, and so need no checksum.
    pub(crate) fn write_draft(&self, at: Address, blocks: &[u8]) -> Result<()> {
        self.write(blocks, self.located.cursor(at).rest.start)
    }

    /// Reads the blocks of a record that was written. `file` must be the target.
    pub(crate) fn read_back(
        &self,
        file: &dyn ReadAt,
        at: Address,
        blocks: &mut [u8],
    ) -> Result<()> {
        let read = file.read_exact_at(blocks, self.located.cursor(at).rest.start);
        read.map_err(|cause| Error::io("read", self.role, cause))
    }

    pub(crate) fn record(&self, at: Address) -> RecordWriter<'_> {
        RecordWriter { file: self, cursor: self.located.cursor(at) }
    }
}

pub(crate) struct RecordWriter<'a> {
    file: &'a BodyWriter<'a>,
    cursor: Cursor,
}

impl RecordWriter<'_> {
    /// Writes the record's next bytes, and after the last of them its checksum.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let offset = self.cursor.rest.start;
        let checksum = self.cursor.advance(bytes, &self.file.located.seal);
        self.file.write(bytes, offset)?;
        match checksum {
            Some(checksum) => self.file.write(&checksum, self.cursor.rest.end),
            None => Ok(()),
        }
    }
}
