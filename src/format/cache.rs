//! A cache's coded data: all that it holds of the library, apart from its keys.

use super::Owner;
use super::body::Body;
use super::envelope::{Envelope, Kind, Writer};
use super::layout::Layout;
use super::records::{BodyReader, BodyWriter};
use crate::Result;
use crate::scheme::Dimensions;
use crate::storage::WriteAt;

pub(crate) const ROLE: &str = "the cache";

fn header(owner: Owner, layout: &Layout) -> (Writer, Body) {
    let (mut header, body) = (Writer::default(), layout.body(Dimensions::cache_record));
    owner.write(&mut header);
    body.write(&mut header);
    (header, body)
}

pub(super) fn file_bytes(layout: &Layout) -> u64 {
    let (header, body) = header(Owner::NOBODY, layout);
    body.len().saturating_add(header.sealed_len())
}

pub(crate) fn start<'a>(
    target: &'a dyn WriteAt,
    owner: Owner,
    layout: &Layout,
) -> Result<BodyWriter<'a>> {
    let (header, body) = header(owner, layout);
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
        reader.expect_size().map(|()| Self { owner, reader })
    }

    pub(crate) fn expect_layout(&self, layout: &Layout) -> Result<()> {
        let fits = *self.reader.body() == layout.body(Dimensions::cache_record);
        if fits && layout.system.check_user(self.owner.user).is_ok() {
            return Ok(());
        }
        Err(self.reader.source().damaged("its header disagrees with the catalog"))
    }
}
