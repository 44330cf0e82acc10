//! A cache's digests of the library, and the seed of their secret key.

use super::Owner;
use super::body::{Body, Section};
use super::envelope::{Envelope, Kind};
use super::records::{BodyReader, BodyWriter};
use crate::Result;
use crate::catalog::layout::Part;
use crate::catalog::striping::Striping;
use crate::catalog::tiers::Tiers;
use crate::check::digest::{DIGEST_BYTES, Seed};
use crate::scheme::Holder;
use crate::storage::WriteAt;
use crate::storage::fields::Writer;

pub(crate) const ROLE: &str = "the digests";

/// How many digests a stripe of one slot has, each of an equal share of its blocks.
///
/// Where a secret position decides which messages a decoder uses, it must check them all, and that
/// takes a digest of each block.
pub(crate) fn per_stripe(part: &Part) -> usize {
    if part.size.holder() == Holder::Key { part.size.subfiles } else { 1 }
}

/// A record for each stripe, with the digests of all the slots.
fn body(tiers: &Tiers) -> Body {
    let section = |part: &Part| {
        let stripes = part.striping.stripes();
        let block = DIGEST_BYTES as u32;
        Section {
            striping: Striping { bytes: stripes * u64::from(block), subfiles: 1, block },
            stripes: 0..stripes,
            records: vec![(part.size.slots() * per_stripe(part)) as u64],
        }
    };
    Body::new(tiers.parts().map(section).collect())
}

fn header(owner: Owner, seed: &Seed, tiers: &Tiers) -> (Writer, Body) {
    let mut header = Writer::default();
    let body = body(tiers);
    owner.write(&mut header);
    body.write(header.array(&seed[..]));
    (header, body)
}

pub(crate) fn file_bytes(tiers: &Tiers) -> u64 {
    let (header, body) = header(Owner::NOBODY, &Seed::default(), tiers);
    body.len().saturating_add(header.sealed_len())
}

pub(crate) fn start<'a>(
    target: &'a dyn WriteAt,
    owner: Owner,
    seed: &Seed,
    tiers: &Tiers,
) -> Result<BodyWriter<'a>> {
    let (header, body) = header(owner, seed, tiers);
    BodyWriter::start(target, ROLE, 0, &header.seal(Kind::Digests)?, body)
}

pub(crate) struct DigestFile {
    pub(crate) owner: Owner,
    pub(crate) seed: Seed,
    pub(crate) reader: BodyReader,
}

impl DigestFile {
    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        let file = envelope.parse(Kind::Digests, |reader| {
            let owner = Owner::read(reader)?;
            let seed = Seed::new(reader.array()?);
            let body = Body::read(reader)?;
            Ok(Self { owner, seed, reader: BodyReader::new(envelope, body) })
        })?;
        file.reader.expect_size()?;
        Ok(file)
    }

    pub(crate) fn expect(&self, owner: Owner, tiers: &Tiers) -> Result<()> {
        let source = self.reader.source();
        owner.expect(self.owner, source.label())?;
        if *self.reader.body() == body(tiers) {
            return Ok(());
        }
        Err(source.damaged("its header disagrees with the catalog"))
    }
}
