//! Makes any range of a feed's bytes on demand, so that a server need not store the feed.

use std::fmt;
use std::sync::Arc;

use super::records::Records;
use crate::engine::Engine;
use crate::engine::progress::{Monitor, Phase};
use crate::format::feed::FeedKind;
use crate::server::site::Site;
use crate::server::site::reader::SlotReader;
use crate::{Error, Result};

/// The bytes that [`Engine::feed`] writes, readable at any offset and from any thread. It is for
/// [transports](crate::transports).
pub struct FeedReader {
    engine: Engine,
    site: Arc<Site>,
    records: Records,
}

impl Engine {
    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn feed_reader(&self, site: Arc<Site>, kind: FeedKind) -> Result<FeedReader> {
        self.check_library(&site)?;
        let records = Records::new(site.catalog(), kind)?;
        Ok(FeedReader { engine: self.clone(), site, records })
    }
}

impl FeedReader {
    /// The feed's length in bytes.
    pub fn size(&self) -> u64 {
        self.records.size()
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
        copy(&self.records.head, 0);

        let monitor = Monitor::start(&self.engine, Phase::Feed, 0)?;
        let reader = SlotReader::new(&self.site, &monitor);
        let mut blocks = Vec::new();
        for number in self.records.first_after(offset)..self.records.count() {
            let start = self.records.locate(number).start;
            if start >= end {
                break;
            }
            let record = self.records.read(&reader, number, &mut blocks)?;
            copy(record.blocks, start);
            copy(&record.checksum, start + record.blocks.len() as u64);
        }
        Ok(())
    }
}

impl fmt::Debug for FeedReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FeedReader").field("size", &self.size()).finish_non_exhaustive()
    }
}
