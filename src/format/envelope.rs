//! What every binary file starts with: its kind, its version, a header, and a hash of those.

use std::ops::RangeInclusive;

use zeroize::Zeroizing;

use crate::limits::{self, Limit};
use crate::storage::Source;
use crate::storage::fields::Writer;
use crate::{Error, Result};

pub(crate) const MAGIC: &[u8; 8] = b"VEILCAST";
/// The magic, the kind, the version and the header's length.
const PREAMBLE: usize = 20;

/// The BLAKE3 hash of a preamble and its header.
pub(crate) type Seal = [u8; 32];

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Kind {
    Cache,
    Key,
    Pack,
    Request,
    Broadcast,
    Ledger,
    Stamps,
    Feed,
    Digests,
    Update,
    Patch,
}

impl Kind {
    /// In the order of the variants.
    const TABLE: [(Self, &[u8; 4], &str); 11] = [
        (Self::Cache, b"DATA", "a cache's coded data"),
        (Self::Key, b"KEY1", "one of a cache's keys"),
        (Self::Pack, b"PACK", "a key pack"),
        (Self::Request, b"RQST", "a request"),
        (Self::Broadcast, b"BCST", "a broadcast"),
        (Self::Ledger, b"LDGR", "a cache's ledger"),
        (Self::Stamps, b"STMP", "a site's file stamps"),
        (Self::Feed, b"FEED", "a feed"),
        (Self::Digests, b"DGST", "a cache's digests"),
        (Self::Update, b"UPDT", "an update"),
        (Self::Patch, b"PTCH", "a cache's patch"),
    ];

    /// The kind that the start of a file states.
    pub(crate) fn of(start: &[u8]) -> Option<Self> {
        let tag = start.strip_prefix(MAGIC)?;
        Self::TABLE.iter().find(|entry| tag.starts_with(entry.1)).map(|entry| entry.0)
    }

    /// The format versions that this kind has had.
    pub(crate) fn versions(self) -> RangeInclusive<u32> {
        match self {
            Self::Key | Self::Request | Self::Broadcast => 1..=2,
            Self::Ledger => 1..=3,
            Self::Update | Self::Feed => 2..=3,
            Self::Digests | Self::Patch => 2..=2,
            _ => 1..=1,
        }
    }

    fn noun(self) -> &'static str {
        Self::TABLE[self as usize].2
    }
}

impl Writer {
    /// The size of the envelope around this header.
    pub(crate) fn sealed_len(&self) -> u64 {
        (PREAMBLE + self.as_bytes().len() + size_of::<Seal>()) as u64
    }

    /// Wraps the header in its envelope. One that no reader would accept is refused here.
    pub(crate) fn seal(&self, kind: Kind) -> Result<Sealed> {
        self.seal_version(kind, *kind.versions().start())
    }

    /// Seals a header that needs a later version than its kind's first.
    pub(crate) fn seal_version(&self, kind: Kind, version: u32) -> Result<Sealed> {
        let remedy = "ask for fewer slots at a time, or place with larger slots";
        limits::HEADER_BYTES.check(self.as_bytes().len() as u64, remedy)?;
        let mut file = Self::default();
        file.array(MAGIC).array(Kind::TABLE[kind as usize].1).u32(version).bytes(self.as_bytes());
        let seal = *blake3::hash(file.as_bytes()).as_bytes();
        file.array(&seal);
        Ok(Sealed { bytes: file.into_bytes(), seal })
    }
}

/// A whole envelope: preamble, header and seal.
pub(crate) struct Sealed {
    pub(crate) bytes: Zeroizing<Vec<u8>>,
    pub(crate) seal: Seal,
}

/// An envelope that was read and found intact.
pub(crate) struct Envelope {
    pub(crate) source: Source,
    pub(crate) kind: Kind,
    pub(crate) version: u32,
    pub(crate) sealed: Sealed,
    /// The offset in `source` just past the envelope.
    pub(crate) end: u64,
}

impl Envelope {
    pub(crate) fn read(source: &Source, offset: u64) -> Result<Self> {
        let file = source.label();
        let mut preamble = [0; PREAMBLE];
        source.read(&mut preamble, offset)?;
        let mut fields = Reader { rest: &preamble, source, version: 0 };
        if fields.array()? != *MAGIC {
            return Err(source.damaged("it is not a veilcast file, or its start is damaged"));
        }
        let _tag = fields.array::<4>()?;
        let version = fields.u32()?;
        let len = fields.u32()?;
        let Some(kind) = Kind::of(&preamble) else {
            return Err(
                source.damaged("it is of an unknown kind: damaged, or from a newer veilcast")
            );
        };
        check_version(version, *kind.versions().end(), file)?;
        if version < *kind.versions().start() {
            return Err(
                source.damaged(format_args!("{} never had format version {version}", kind.noun()))
            );
        }
        limits::HEADER_BYTES.check_in(len.into(), file)?;
        let total = PREAMBLE + len as usize + size_of::<Seal>();
        let end = offset + total as u64;
        let mut bytes = Zeroizing::new(preamble.to_vec());
        source.read_more(&mut bytes, total - PREAMBLE, offset + PREAMBLE as u64)?;
        let (hashed, stated) = bytes.split_at(total - size_of::<Seal>());
        let seal = *blake3::hash(hashed).as_bytes();
        if seal != stated {
            return Err(source.damaged("its header fails its checksum"));
        }
        Ok(Self { source: source.clone(), kind, version, sealed: Sealed { bytes, seal }, end })
    }

    /// Parses the whole header, which must be of this kind.
    pub(crate) fn parse<T>(
        &self,
        kind: Kind,
        parse: impl FnOnce(&mut Reader) -> Result<T>,
    ) -> Result<T> {
        let source = &self.source;
        let bytes = &self.sealed.bytes;
        if kind != self.kind {
            return Err(Error::damaged(
                source.label(),
                format!("it is {}, not {}", self.kind.noun(), kind.noun()),
            ));
        }
        let mut reader = Reader {
            rest: &bytes[PREAMBLE..bytes.len() - size_of::<Seal>()],
            source,
            version: self.version,
        };
        let value = parse(&mut reader)?;
        reader.require(reader.rest.is_empty(), "is longer than its fields")?;
        Ok(value)
    }

    /// Parses the header of a file that has nothing but its envelope.
    pub(crate) fn parse_whole<T>(
        &self,
        kind: Kind,
        parse: impl FnOnce(&mut Reader) -> Result<T>,
    ) -> Result<T> {
        let value = self.parse(kind, parse)?;
        self.source.expect_size(self.end)?;
        Ok(value)
    }
}

pub(super) fn check_version(found: u32, supported: u32, file: &str) -> Result<()> {
    match found {
        0 => Err(Error::damaged(file, "it states format version 0, which never existed")),
        _ if found > supported => {
            Err(Error::NewerFormat { file: file.to_owned(), found, supported })
        }
        _ => Ok(()),
    }
}

/// Reads the fields that a [`Writer`] wrote.
pub(crate) struct Reader<'a> {
    rest: &'a [u8],
    source: &'a Source,
    /// The format version of the header.
    pub(crate) version: u32,
}

impl<'a> Reader<'a> {
    /// The header is malformed unless `condition` holds; `fault` completes "its header ...".
    pub(crate) fn require(&self, condition: bool, fault: &str) -> Result<()> {
        if condition { Ok(()) } else { Err(self.malformed(fault)) }
    }

    pub(crate) fn malformed(&self, fault: &str) -> Error {
        self.source.damaged(format_args!("its header {fault}"))
    }

    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| self.malformed("ends within a field"))
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut array = [0; N];
        array.copy_from_slice(self.take(N)?);
        Ok(array)
    }

    pub(crate) fn u8(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn flag(&mut self) -> Result<bool> {
        let byte = self.u8()?;
        self.require(byte <= 1, "has a flag that is neither 0 nor 1")?;
        Ok(byte == 1)
    }

    pub(crate) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub(crate) fn count(&mut self, limit: &Limit) -> Result<u32> {
        let count = self.u32()?;
        limit.check_in(count.into(), self.source.label())?;
        Ok(count)
    }

    pub(crate) fn bytes(&mut self, limit: &Limit) -> Result<&'a [u8]> {
        let len = self.count(limit)?;
        self.take(len as usize)
    }

    /// The list grows only as its items are really read.
    pub(crate) fn list<T>(
        &mut self,
        limit: &Limit,
        mut read: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        (0..self.count(limit)?).map(|_| read(self)).collect()
    }
}
