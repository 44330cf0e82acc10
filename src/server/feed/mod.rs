//! Writes a library as one public stream.

mod reader;

use std::io::Write;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

pub use self::reader::FeedReader;
use super::Site;
use super::site::reader::SlotReader;
use crate::engine::Engine;
use crate::engine::ordered::{self, Ordered};
use crate::engine::progress::{Monitor, Phase};
use crate::format::body::Address;
use crate::format::envelope::Kind;
use crate::format::feed::{self, Bands, FeedKind};
use crate::format::records::checksum;
use crate::program::Block;
use crate::sync::locked;
use crate::{Error, Result, scheme};

const ROLE: &str = "the feed";
/// Writing is done by one thread at a time, and a few readers keep it busy.
const MOST_THREADS: usize = 8;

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
        let catalog = site.catalog();
        let tiers = site.catalog().tiers();
        let text = catalog.to_json();
        let parts = feed::preferred_bands(tiers, kind);
        let sealed = feed::header(catalog.id(), &text, &parts).seal(Kind::Feed)?;
        let failed = |cause| Error::io("write", ROLE, cause);
        site.reading(self, || {
            let sent = || parts.iter().enumerate().filter(|(_, bands)| bands.sent_blocks > 0);
            let total = sent().map(|(_, bands)| bands.part.slots_bytes()).sum();
            let monitor = Monitor::start(self, Phase::Feed, total)?;
            let reader = SlotReader::new(site, &monitor);
            output
                .write_all(&sealed.bytes)
                .and_then(|()| output.write_all(text.as_bytes()))
                .map_err(failed)?;
            for (section, bands) in sent() {
                let subfiles = scheme::code(&bands.part.size).key_feed_subfiles();
                let mut sink = |slices: &[&[u8]]| ordered::write_all(&mut output, ROLE, slices);
                let ordered = Ordered::new(&mut sink, 0);
                let records = bands.records() as u64;
                let waiting = Mutex::new(0..bands.count() * records);
                self.core.cpu.threads.run(MOST_THREADS, |failed| {
                    let mut buffer = Vec::new();
                    while !failed.load(Ordering::Relaxed)
                        && let Some(index) = { locked(&waiting).next() }
                    {
                        let turn = ordered.turn(index);
                        let at = Address {
                            section,
                            stripe: index / records,
                            record: (index % records) as usize,
                        };
                        let (record, read) =
                            read_record(&reader, bands, &subfiles, at, &mut buffer)?;
                        turn.write(&[record, &checksum(record, &sealed.seal, at)])?;
                        monitor.advance(read)?;
                    }
                    Ok(())
                })?;
            }
            output.flush().map_err(failed)
        })?;
        let bytes = text.len() as u64 + tiers.feed_bytes(kind);
        Ok(Fed { bytes, kind: feed::kind_of(&parts) })
    }
}

/// A record's blocks, and how many bytes of the slots were read for them.
fn read_record<'a>(
    reader: &SlotReader,
    bands: &Bands,
    subfiles: &[Block],
    at: Address,
    buffer: &'a mut Vec<u8>,
) -> Result<(&'a [u8], u64)> {
    let slots = bands.slots_of(at.record..at.record + 1);
    let band = reader.stripes(&bands.part, bands.stripes_of(at.stripe));
    buffer.resize(slots.len() * bands.slot_len(at.stripe), 0);
    band.read(slots.clone(), buffer)?;
    Ok((keep_sent(bands, at.stripe, subfiles, buffer), band.slot_bytes() * slots.len() as u64))
}

/// Moves the blocks that are sent to the front of `slots`, which hold a band each, and returns them.
fn keep_sent<'a>(bands: &Bands, band: u64, subfiles: &[Block], slots: &'a mut [u8]) -> &'a [u8] {
    if bands.is_whole() {
        return slots;
    }
    let mut read = 0;
    let mut kept = 0;
    while read < slots.len() {
        for len in bands.stripes_of(band).map(|stripe| bands.part.striping.block_len(stripe)) {
            for run in subfiles.chunk_by(|a, b| a + 1 == *b) {
                let start = read + run[0] as usize * len;
                slots.copy_within(start..start + run.len() * len, kept);
                kept += run.len() * len;
            }
            read += bands.part.size.subfiles * len;
        }
    }
    &slots[..kept]
}
