//! Reads a feed's next records into memory, and checks and digests them while they are in cache.

use std::ops::Range;

use super::rebuild::Rebuilder;
use crate::Result;
use crate::backend::cpu::Buffer;
use crate::catalog::layout::Part;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::check::files::{FileCheck, SlotCursor};
use crate::engine::Engine;
use crate::engine::progress::Monitor;
use crate::format::body::Address;
use crate::format::digests;
use crate::format::feed::{Bands, FeedFile};
use crate::user::make::{Output, Window};

/// Larger windows gain nothing while the keys are few.
const USUAL_WINDOW_BYTES: usize = 40 << 20;
/// Each thread holds a record of a feed for keys, and all of them together at most this much.
const SCRATCH_BYTES: usize = 16 << 20;
/// Follows each record, so that slots whose length is a power of two do not share a cache's sets.
const GAP_BYTES: usize = 320;

/// The size of a window. Each further one costs a reading and a writing of a band of every key.
pub(super) fn most_bytes(engine: &Engine, parts: &[Bands], outputs: &[Output]) -> usize {
    let wanted = |bands: &Bands| {
        let keys = outputs.iter().filter(|output| output.is_key_of(bands.part.tier)).count();
        let wanted = (8 * keys).saturating_mul(bands.slot_len(0)).max(USUAL_WINDOW_BYTES);
        wanted.min(bands.records().saturating_mul(record_len(bands, 0)))
    };
    parts.iter().map(wanted).max().unwrap_or(0).min(engine.ram() / 8 * 5)
}

/// The memory that a whole record takes in a window.
fn record_len(bands: &Bands, band: u64) -> usize {
    bands.run() * (bands.slot_len(band) + digests_len(bands, band)) + GAP_BYTES
}

/// The length of the digests of one slot in a band.
fn digests_len(bands: &Bands, band: u64) -> usize {
    bands.stripes_of(band).count() * digests::per_stripe(&bands.part) * DIGEST_BYTES
}

/// The memory that one window after another lies in.
#[derive(Default)]
pub(super) struct Buffers {
    blocks: Option<Buffer>,
    digests: Vec<u8>,
}

impl Buffers {
    fn take(&mut self, blocks: usize, digests: usize) -> (&mut [u8], &mut [u8]) {
        // The old one goes first, and fresh pages cost nothing until bytes really come.
        self.blocks.take_if(|old| old.as_bytes().len() < blocks);
        let buffer = self.blocks.get_or_insert_with(|| Buffer::new(blocks, false));
        self.digests.resize(digests, 0);
        (buffer.bytes(blocks), &mut self.digests)
    }
}

/// What the windows of one part are checked with.
pub(super) struct Checks<'a> {
    pub(super) feed: &'a FeedFile,
    pub(super) bands: &'a Bands,
    /// Where the feed leaves out what the cache holds.
    pub(super) rebuilder: Option<Rebuilder<'a>>,
    pub(super) files: &'a FileCheck<'a>,
    pub(super) digest_key: Option<&'a DigestKey>,
    pub(super) monitor: &'a Monitor<'a>,
}

/// One record's share of a window.
struct Run<'a> {
    record: usize,
    blocks: &'a mut [u8],
    digests: &'a mut [u8],
    cursors: &'a mut [SlotCursor],
    /// The record as it was sent, if that has gaps to fill.
    sent: Vec<u8>,
}

impl Checks<'_> {
    /// The records of each window of a band. The windows are of about equal size.
    pub(super) fn windows(&self, band: u64, bytes: usize) -> impl Iterator<Item = Range<usize>> {
        let most = (bytes / record_len(self.bands, band)).max(1);
        let all = self.bands.records();
        let step = all.div_ceil(all.div_ceil(most));
        (0..all).step_by(step).map(move |first| first..all.min(first + step))
    }

    /// `cursors` has one for each slot of the tier.
    pub(super) fn read<'w>(
        &'w self,
        engine: &Engine,
        band: u64,
        records: Range<usize>,
        cursors: &mut [SlotCursor],
        buffers: &'w mut Buffers,
    ) -> Result<FeedWindow<'w>> {
        let bands = self.bands;
        let slots = bands.slots_of(records.clone());
        let slot_len = bands.slot_len(band);
        let digests_len = digests_len(bands, band);
        let stride = bands.run() * slot_len + GAP_BYTES;
        let blocks_len = slots.len() * slot_len + records.len() * GAP_BYTES;
        let (blocks, digests) = buffers.take(blocks_len, slots.len() * digests_len);

        let shares = (blocks.chunks_mut(stride))
            .zip(digests.chunks_mut(bands.run() * digests_len))
            .zip(cursors[slots.clone()].chunks_mut(bands.run()));
        let runs = records.zip(shares).map(|(record, ((blocks, digests), cursors))| Run {
            record,
            blocks: &mut blocks[..cursors.len() * slot_len],
            digests,
            cursors,
            sent: Vec::new(),
        });
        let scratch_len = if bands.is_whole() { 1 } else { bands.run() * slot_len };
        let most = (SCRATCH_BYTES.min(engine.ram() / 8) / scratch_len).max(2);
        let threads = &engine.core.cpu.threads;
        if self.feed.reader.source().is_stream() {
            // A stream is read as each run is taken, and not at all after a failure.
            let mut has_failed = false;
            let received = runs.map_while(|run| {
                if has_failed {
                    return None;
                }
                let received = self.receive(band, run);
                has_failed = received.is_err();
                Some(received)
            });
            threads.for_each(most, received, |run, held| self.check(band, run?, held))?;
        } else {
            threads.for_each(most, runs, |run, held| {
                self.check(band, self.receive(band, run)?, held)
            })?;
        }
        let is_rebuilt = self.rebuilder.is_some();
        Ok(FeedWindow { bands, band, slots, slot_len, blocks, digests, is_rebuilt })
    }

    fn receive<'r>(&self, band: u64, mut run: Run<'r>) -> Result<Run<'r>> {
        let bands = self.bands;
        let at = Address { section: bands.part.section, stripe: band, record: run.record };
        if bands.is_whole() {
            self.feed.reader.record(at).read(run.blocks)?;
        } else {
            run.sent = vec![0; run.blocks.len() / bands.part.size.subfiles * bands.sent_blocks];
            self.feed.reader.record(at).read(&mut run.sent)?;
        }
        Ok(run)
    }

    /// `held` is room for a slot's share of the cache's coded data.
    fn check(&self, band: u64, run: Run, held: &mut Vec<u8>) -> Result<()> {
        let bands = self.bands;
        let part = &bands.part;
        let stripes = bands.stripes_of(band);
        let span = part.span(stripes.clone());
        let slots = bands.slots_of(run.record..run.record + 1);
        let mut sent = &run.sent[..];
        let mut digests = run.digests.chunks_mut(digests::per_stripe(part) * DIGEST_BYTES);
        let each_slot = run.blocks.chunks_mut(bands.slot_len(band)).zip(run.cursors);
        for (slot, (blocks, cursor)) in slots.clone().zip(each_slot) {
            let each_stripe = blocks.chunks_mut(part.striping.stripe_bytes() as usize);
            for ((stripe, blocks), digest) in stripes.clone().zip(each_stripe).zip(&mut digests) {
                if let Some(rebuilder) = &self.rebuilder {
                    let at = Address { section: part.section, stripe, record: 0 };
                    rebuilder.rebuild(at, slot, &mut sent, held, blocks)?;
                }
                if let Some(key) = self.digest_key {
                    key.digest(blocks, digest)?;
                }
            }
            self.files.absorb(cursor, blocks, span.end - span.start);
        }
        self.monitor.advance(slots.len() as u64 * (span.end - span.start))
    }
}

/// One band of some consecutive slots, in memory.
pub(super) struct FeedWindow<'a> {
    bands: &'a Bands,
    band: u64,
    slots: Range<usize>,
    slot_len: usize,
    /// Both have each slot in turn, and within that each stripe. These have a gap after each record.
    blocks: &'a [u8],
    digests: &'a [u8],
    is_rebuilt: bool,
}

impl FeedWindow<'_> {
    fn blocks(&self, stripe: u64, slot: usize) -> &[u8] {
        let start = slot * self.slot_len + slot / self.bands.run() * GAP_BYTES;
        let stripe_len = self.part().striping.stripe_bytes() as usize;
        let rest = &self.blocks[start..][..self.slot_len];
        let rest = &rest[(stripe - self.stripes().start) as usize * stripe_len..];
        &rest[..rest.len().min(stripe_len)]
    }
}

impl Window for FeedWindow<'_> {
    fn part(&self) -> &Part {
        &self.bands.part
    }

    fn stripes(&self) -> Range<u64> {
        self.bands.stripes_of(self.band)
    }

    fn slots(&self) -> Range<usize> {
        self.slots.clone()
    }

    fn read(&self, stripe: u64, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        for (blocks, slot) in blocks.chunks_mut(blocks.len() / slots.len()).zip(slots) {
            blocks.copy_from_slice(self.blocks(stripe, slot));
        }
        Ok(())
    }

    fn borrow(&self, stripe: u64, slot: usize) -> Option<&[u8]> {
        Some(self.blocks(stripe, slot))
    }

    /// Progress was counted as the feed was read.
    fn progress(&self, _stripe: u64) -> u64 {
        0
    }

    fn proves_coded_data(&self) -> bool {
        self.is_rebuilt
    }

    /// They were made as the feed was read.
    fn digests(&self, stripe: u64, _key: &DigestKey) -> Result<Vec<u8>> {
        let stripes = self.stripes();
        let each = self.digests.chunks(digests::per_stripe(self.part()) * DIGEST_BYTES);
        let own = each.skip((stripe - stripes.start) as usize).step_by(stripes.count());
        Ok(own.flatten().copied().collect())
    }
}
