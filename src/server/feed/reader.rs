//! Makes any range of a feed's bytes on demand, so that a server need not store the feed.

use std::fmt;
use std::sync::Arc;

use super::read_record;
use crate::engine::Engine;
use crate::engine::progress::{Monitor, Phase};
use crate::format::body::{Address, Body, CHECKSUM_BYTES};
use crate::format::envelope::{Kind, Seal};
use crate::format::feed::{self, Bands, FeedKind};
use crate::format::records::checksum;
use crate::server::Site;
use crate::server::site::reader::SlotReader;
use crate::{Error, Result, scheme};

/// The bytes that [`Engine::feed`] writes, readable at any offset and from any thread.
pub struct FeedReader {
    engine: Engine,
    site: Arc<Site>,
    /// The envelope and the catalog.
    head: Vec<u8>,
    seal: Seal,
    parts: Vec<Bands>,
    body: Body,
}

impl Engine {
    /// Checks the site's library, and returns a reader of its feed.
    pub fn feed_reader(&self, site: Arc<Site>, kind: FeedKind) -> Result<FeedReader> {
        self.check_library(&site)?;
        let catalog = site.catalog();
        let text = catalog.to_json();
        let parts = feed::preferred_bands(catalog.tiers(), kind);
        let sealed = feed::header(catalog.id(), &text, &parts).seal(Kind::Feed)?;
        let head = [&sealed.bytes, text.as_bytes()].concat();
        let body = feed::body(&parts);
        Ok(FeedReader { engine: self.clone(), site, head, seal: sealed.seal, parts, body })
    }
}

impl FeedReader {
    /// The feed's length in bytes.
    pub fn size(&self) -> u64 {
        self.head.len() as u64 + self.body.len()
    }

    /// Fills `buffer` from `offset` on. It reads whole records of the library, of up to a few
    /// megabytes each, so ask for at least as much. It fails if one of those files has changed.
    pub fn read(&self, buffer: &mut [u8], offset: u64) -> Result<()> {
        let end = offset.checked_add(buffer.len() as u64).filter(|&end| end <= self.size());
        let end = end.ok_or_else(|| Error::invalid("those bytes lie beyond the feed's end"))?;
        let mut copy = |bytes: &[u8], start: u64| {
            let from = start.max(offset);
            let to = end.min(start + bytes.len() as u64);
            if from < to {
                buffer[(from - offset) as usize..(to - offset) as usize]
                    .copy_from_slice(&bytes[(from - start) as usize..(to - start) as usize]);
            }
        };
        copy(&self.head, 0);

        let monitor = Monitor::start(&self.engine, Phase::Feed, 0)?;
        let reader = SlotReader::new(&self.site, &monitor);
        let mut blocks = Vec::new();
        let head = self.head.len() as u64;
        for (section, bands) in self.parts.iter().enumerate().filter(|it| it.1.sent_blocks > 0) {
            let subfiles = scheme::code(&bands.part.size).key_feed_subfiles();
            let records = bands.records() as u64;
            let address = |index: u64| Address {
                section,
                stripe: index / records,
                record: (index % records) as usize,
            };
            let ends_before = |at| head + self.body.locate(at).end + CHECKSUM_BYTES <= offset;
            let mut first = 0;
            let mut last = bands.count() * records;
            while first < last {
                let middle = first.midpoint(last);
                if ends_before(address(middle)) { first = middle + 1 } else { last = middle }
            }
            for at in (first..bands.count() * records).map(address) {
                let start = head + self.body.locate(at).start;
                if start >= end {
                    break;
                }
                let (record, _) = read_record(&reader, bands, &subfiles, at, &mut blocks)?;
                copy(record, start);
                copy(&checksum(record, &self.seal, at), start + record.len() as u64);
            }
        }
        Ok(())
    }
}

impl fmt::Debug for FeedReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedReader").field("size", &self.size()).finish_non_exhaustive()
    }
}
