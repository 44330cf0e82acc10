//! Keys, and the packs that carry them from the server to a cache.

use zeroize::Zeroizing;

use super::Owner;
use super::body::Body;
use super::envelope::{Envelope, Kind};
use super::records::{BodyReader, BodyWriter};
use crate::catalog::layout::Layout;
use crate::catalog::tiers::Tiers;
use crate::scheme::{Dimensions, Secret, Ticket};
use crate::storage::fields::Writer;
use crate::storage::{Source, WriteAt};
use crate::{Error, Result, limits};

pub(crate) const ROLE: &str = "the keys";

/// Random. A cache remembers it, so as never to take the same pack twice.
pub(crate) type PackId = [u8; 16];

fn header(owner: Owner, ticket: &Ticket, secret: &Secret, layout: &Layout) -> (Writer, Body) {
    let mut header = Writer::default();
    let body = layout.body(Dimensions::key_record);
    owner.write(&mut header);
    header.array(ticket).bytes(&secret.pad).u32(*secret.position);
    if layout.tiered {
        header.u32(layout.tier() as u32);
    }
    body.write(&mut header);
    (header, body)
}

pub(super) fn file_bytes(layout: &Layout) -> u64 {
    let (header, body) = header(Owner::NOBODY, &Ticket::default(), &Secret::default(), layout);
    body.len().saturating_add(header.sealed_len() + layout.masking().pad_len() as u64)
}

pub(crate) fn start<'a>(
    target: &'a dyn WriteAt,
    offset: u64,
    owner: Owner,
    ticket: &Ticket,
    secret: &Secret,
    layout: &Layout,
) -> Result<BodyWriter<'a>> {
    let (header, body) = header(owner, ticket, secret, layout);
    BodyWriter::start(
        target,
        ROLE,
        offset,
        &header.seal_version(Kind::Key, 1 + u32::from(layout.tiered))?,
        body,
    )
}

pub(crate) struct Key {
    pub(crate) owner: Owner,
    pub(crate) ticket: Ticket,
    pub(crate) secret: Secret,
    /// `None` in format version 1.
    tier: Option<u32>,
    pub(crate) reader: BodyReader,
}

impl Key {
    /// More keys may follow this one, so the caller checks where the file ends.
    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        envelope.parse(Kind::Key, |reader| {
            let owner = Owner::read(reader)?;
            let ticket = reader.array()?;
            let pad = Zeroizing::new(reader.bytes(&limits::SLOTS)?.to_vec());
            let secret = Secret { pad, position: Zeroizing::new(reader.u32()?) };
            let tier = (reader.version > 1).then(|| reader.u32());
            Ok(Self {
                tier: tier.transpose()?,
                owner,
                ticket,
                secret,
                reader: BodyReader::new(envelope, Body::read(reader)?),
            })
        })
    }

    /// Returns its tier.
    pub(crate) fn expect<'a>(&self, owner: Owner, tiers: &'a Tiers) -> Result<&'a Layout> {
        let source = self.reader.source();
        owner.expect(self.owner, source.label())?;
        let fits = |layout: &&Layout| {
            layout.masking().form.tier == self.tier
                && *self.reader.body() == layout.body(Dimensions::key_record)
                && layout.masking().fits_secret(&self.secret)
        };
        let layout = tiers.with_keys().find(fits);
        layout.ok_or_else(|| source.damaged("a key's header disagrees with the catalog"))
    }
}

/// A pack's header. Its keys follow it, each as it would be in a file of its own.
pub(crate) struct Pack {
    pub(crate) owner: Owner,
    pub(crate) id: PackId,
    pub(crate) count: u32,
}

impl Pack {
    /// Where the first key starts.
    pub(crate) const HEADER_BYTES: u64 = 108;

    /// Writes the header.
    pub(crate) fn start(&self, target: &dyn WriteAt) -> Result<()> {
        let mut header = Writer::default();
        self.owner.write(&mut header);
        let sealed = header.array(&self.id).u32(self.count).seal(Kind::Pack)?;
        debug_assert_eq!(header.sealed_len(), Self::HEADER_BYTES);
        target.write_all_at(&sealed.bytes, 0).map_err(|cause| Error::io("write", ROLE, cause))
    }

    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        envelope.parse(Kind::Pack, |reader| {
            let owner = Owner::read(reader)?;
            let id = reader.array()?;
            let count = reader.count(&limits::KEYS)?;
            reader.require(count > 0, "announces no keys").map(|()| Self { owner, id, count })
        })
    }

    /// Visits each key, and checks that the file ends with the last.
    pub(crate) fn for_each_key(
        &self,
        source: &Source,
        mut visit: impl FnMut(&Envelope, &Key) -> Result<()>,
    ) -> Result<()> {
        let mut offset = Self::HEADER_BYTES;
        for _ in 0..self.count {
            let envelope = Envelope::read(source, offset)?;
            let key = Key::parse(&envelope)?;
            self.owner.expect(key.owner, source.label())?;
            visit(&envelope, &key)?;
            offset = key.reader.end();
        }
        source.expect_size(offset)
    }
}
