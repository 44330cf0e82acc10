//! A cache's coded data: all that it holds of the library, apart from its keys.

use super::Owner;
use super::body::Body;
use super::envelope::{Envelope, Kind};
use super::records::{BodyReader, BodyWriter};
use crate::Result;
use crate::catalog::Catalog;
use crate::catalog::tiers::Tiers;
use crate::scheme::Dimensions;
use crate::storage::WriteAt;
use crate::storage::fields::Writer;

pub(crate) const ROLE: &str = "the cache";

fn header(owner: Owner, tiers: &Tiers) -> (Writer, Body) {
    let mut header = Writer::default();
    let body = tiers.body(Dimensions::cache_record);
    owner.write(&mut header);
    body.write(&mut header);
    (header, body)
}

pub(super) fn file_bytes(tiers: &Tiers) -> u64 {
    let (header, body) = header(Owner::NOBODY, tiers);
    body.len().saturating_add(header.sealed_len())
}

pub(crate) fn start<'a>(
    target: &'a dyn WriteAt,
    owner: Owner,
    tiers: &Tiers,
) -> Result<BodyWriter<'a>> {
    let (header, body) = header(owner, tiers);
    BodyWriter::start(target, ROLE, 0, &header.seal(Kind::Cache)?, body)
}

pub(crate) struct CacheData {
    pub(crate) owner: Owner,
    pub(crate) reader: BodyReader,
}

impl CacheData {
    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        let (owner, body) = envelope
            .parse(Kind::Cache, |reader| Ok((Owner::read(reader)?, Body::read(reader)?)))?;
        let reader = BodyReader::new(envelope, body);
        reader.expect_size()?;
        Ok(Self { owner, reader })
    }

    pub(crate) fn expect(&self, catalog: &Catalog) -> Result<()> {
        catalog.expect_current(self.owner.placement, self.reader.source().label())?;
        let tiers = catalog.tiers();
        let fits = *self.reader.body() == tiers.body(Dimensions::cache_record);
        if fits && tiers[0].system.check_user(self.owner.user).is_ok() {
            return Ok(());
        }
        Err(self.reader.source().damaged("its header disagrees with the catalog"))
    }
}
