//! Writes a library as one public stream.

mod reader;
mod records;

use std::io::Write;

pub use self::reader::FeedReader;
use self::records::Records;
use super::site::Site;
use super::site::reader::SlotReader;
use crate::engine::Engine;
use crate::engine::ordered::{self, Ordered};
use crate::engine::progress::{Monitor, Phase};
use crate::format::feed::FeedKind;
use crate::{Error, Result};

const ROLE: &str = "the feed";
/// Writing is done by one thread at a time, and a few readers keep it busy.
const MOST_THREADS: usize = 8;
/// Each holds a record, which is rarely more than half of this.
const RAM_FOR_A_THREAD: usize = 8 << 20;

/// What [`Engine::feed`] did.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Fed {
    /// The size of what was written.
    pub bytes: u64,
    /// What the feed carries. It is whole where the scheme has no shorter feed for keys.
    pub kind: FeedKind,
}

impl Engine {
    /// Writes the site's library as a feed. It holds no secret, and is the same for every user and
    /// each time. After an error, discard what was written.
    pub fn feed(&self, site: &Site, kind: FeedKind, mut output: impl Write + Send) -> Result<Fed> {
        let records = Records::new(site.catalog(), kind)?;
        site.reading(self, || {
            let monitor = Monitor::start(self, Phase::Feed, records.library_bytes())?;
            let reader = SlotReader::new(site, &monitor);
            ordered::write_all(&mut output, ROLE, &[&records.head])?;
            let mut sink = |slices: &[&[u8]]| ordered::write_all(&mut output, ROLE, slices);
            let ordered = Ordered::new(&mut sink, 0, self.core.cpu.ram);
            let threads = (self.ram() / RAM_FOR_A_THREAD).clamp(1, MOST_THREADS);
            self.core.cpu.threads.for_each(threads, 0..records.count(), |index, buffer| {
                let turn = ordered.turn(index);
                let record = records.read(&reader, index, buffer)?;
                turn.write(&[record.blocks, &record.checksum])?;
                monitor.advance(record.library_bytes)
            })?;
            output.flush().map_err(|cause| Error::io("write", ROLE, cause))
        })?;
        Ok(Fed { bytes: records.size(), kind: records.kind() })
    }
}
