//! A feed's records by their numbers: where each lies, and what it holds.

use std::ops::Range;

use crate::backend::SharedSlots;
use crate::format::body::{Address, Body, CHECKSUM_BYTES};
use crate::format::envelope::Seal;
use crate::format::feed::{self, Bands, FeedKind};
use crate::format::records::{Checksum, checksum};
use crate::program::Block;
use crate::server::site::reader::SlotReader;
use crate::{Catalog, Result, scheme};

pub(super) struct Records {
    /// The envelope and the catalog.
    pub(super) head: Vec<u8>,
    seal: Seal,
    kind: FeedKind,
    parts: Vec<Bands>,
    /// For each part, the numbers of its records, and the subfiles that a feed for keys sends.
    numbers: Vec<Range<u64>>,
    subfiles: Vec<Vec<Block>>,
    body: Body,
}

pub(super) struct Record<'a> {
    pub(super) blocks: &'a [u8],
    pub(super) checksum: Checksum,
    /// How many bytes of the slots were read for it.
    pub(super) library_bytes: u64,
}

impl Records {
    pub(super) fn new(catalog: &Catalog, kind: FeedKind) -> Result<Self> {
        kind.check(catalog.tiers())?;
        let text = catalog.to_json();
        let parts = feed::preferred_bands(catalog.tiers(), kind);
        let sealed = feed::seal(catalog.id(), &text, &parts, kind)?;
        let mut numbers = Vec::new();
        let mut subfiles = Vec::new();
        let mut next = 0;
        for bands in &parts {
            let count =
                if bands.sent_blocks > 0 { bands.count() * bands.records() as u64 } else { 0 };
            numbers.push(next..next + count);
            subfiles.push(scheme::code(&bands.part.size).key_feed_subfiles());
            next += count;
        }
        let head = [&sealed.bytes, text.as_bytes()].concat();
        let kind = kind.of(&parts);
        Ok(Self {
            head,
            seal: sealed.seal,
            kind,
            body: feed::body(&parts),
            parts,
            numbers,
            subfiles,
        })
    }

    pub(super) fn kind(&self) -> FeedKind {
        self.kind
    }

    /// The length of the whole feed.
    pub(super) fn size(&self) -> u64 {
        self.head.len() as u64 + self.body.len()
    }

    pub(super) fn count(&self) -> u64 {
        self.numbers.last().map_or(0, |numbers| numbers.end)
    }

    /// How many bytes of the slots are read for all of them.
    pub(super) fn library_bytes(&self) -> u64 {
        let sent = self.parts.iter().filter(|bands| bands.sent_blocks > 0);
        sent.map(|bands| bands.part.slots_bytes()).sum()
    }

    fn address(&self, number: u64) -> Address {
        let section = self.numbers.partition_point(|numbers| numbers.end <= number);
        let within = number - self.numbers[section].start;
        let in_a_band = self.parts[section].records() as u64;
        Address { section, stripe: within / in_a_band, record: (within % in_a_band) as usize }
    }

    /// A record's bytes within the feed, with its checksum.
    pub(super) fn locate(&self, number: u64) -> Range<u64> {
        let blocks = self.body.locate(self.address(number));
        let head = self.head.len() as u64;
        head + blocks.start..head + blocks.end + CHECKSUM_BYTES
    }

    /// The number of the first record that ends after `offset`.
    pub(super) fn first_after(&self, offset: u64) -> u64 {
        let mut candidates = 0..self.count();
        while !candidates.is_empty() {
            let middle = candidates.start.midpoint(candidates.end);
            if self.locate(middle).end <= offset {
                candidates.start = middle + 1;
            } else {
                candidates.end = middle;
            }
        }
        candidates.start
    }

    pub(super) fn read<'a>(
        &self,
        reader: &SlotReader,
        number: u64,
        buffer: &'a mut Vec<u8>,
    ) -> Result<Record<'a>> {
        let at = self.address(number);
        let bands = &self.parts[at.section];
        let slots = bands.slots_of(at.record..at.record + 1);
        let band = reader.stripes(&bands.part, bands.stripes_of(at.stripe));
        buffer.resize(slots.len() * bands.slot_len(at.stripe), 0);
        band.read(slots.clone(), buffer)?;
        let blocks = keep_sent(bands, at.stripe, &self.subfiles[at.section], buffer);
        let library_bytes = band.slot_bytes() * slots.len() as u64;
        Ok(Record { blocks, checksum: checksum(blocks, &self.seal, at), library_bytes })
    }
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
