//! Reads a feed's next records into memory, and checks and digests them while they are in cache.

use std::ops::Range;

use super::rebuild::Rebuilder;
use crate::Result;
use crate::catalog::layout::Part;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::check::files::{FileCheck, SlotCursor};
use crate::engine::Engine;
use crate::engine::progress::Monitor;
use crate::format::body::Address;
use crate::format::digests;
use crate::format::feed::{Bands, FeedFile};
use crate::user::make::Window;

/// Each further window of a band costs a reading and a writing of that band of each key.
const WINDOW_BYTES: usize = 40 << 20;
/// Each thread holds a record of a feed for keys, and all of them together at most this much.
const SCRATCH_BYTES: usize = 16 << 20;
const CACHE_LINE: usize = 64;

/// The memory that one window after another lies in.
#[derive(Default)]
pub(super) struct Buffers {
    blocks: Vec<u8>,
    digests: Vec<u8>,
}

impl Buffers {
    /// The blocks start on a cache line.
    fn take(&mut self, blocks: usize, digests: usize) -> (&mut [u8], &mut [u8]) {
        if self.blocks.len() < blocks + CACHE_LINE {
            // The old one goes first, and fresh pages cost nothing until bytes really come.
            self.blocks = Vec::new();
            self.blocks = vec![0; blocks + CACHE_LINE];
        }
        self.digests.resize(digests, 0);
        let start = self.blocks.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        (&mut self.blocks[start..][..blocks], &mut self.digests)
    }
}

/// What the windows of one part are checked with.
pub(super) struct Checks<'a> {
    pub(super) feed: &'a FeedFile,
    pub(super) bands: &'a Bands,
    /// Where the feed leaves out what the cache holds.
    pub(super) rebuilder: Option<Rebuilder<'a>>,
    pub(super) files: &'a FileCheck<'a>,
    pub(super) digest_key: &'a DigestKey,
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
    /// The length of the digests of one slot in a band.
    fn digests_len(&self, band: u64) -> usize {
        self.bands.stripes_of(band).count() * digests::per_stripe(&self.bands.part) * DIGEST_BYTES
    }

    /// The records of each window of a band. The windows are of about equal size.
    pub(super) fn windows(&self, band: u64) -> impl Iterator<Item = Range<usize>> {
        let record_len = self.bands.run() * (self.bands.slot_len(band) + self.digests_len(band));
        let most = (WINDOW_BYTES / record_len).max(1);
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
        let digests_len = self.digests_len(band);
        let (blocks, digests) = buffers.take(slots.len() * slot_len, slots.len() * digests_len);

        let shares = (blocks.chunks_mut(bands.run() * slot_len))
            .zip(digests.chunks_mut(bands.run() * digests_len))
            .zip(cursors[slots.clone()].chunks_mut(bands.run()));
        let runs = records.zip(shares).map(|(record, ((blocks, digests), cursors))| Run {
            record,
            blocks,
            digests,
            cursors,
            sent: Vec::new(),
        });
        let scratch_len = if bands.is_whole() { 1 } else { bands.run() * slot_len };
        let most = (SCRATCH_BYTES / scratch_len).max(2);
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
        Ok(FeedWindow { bands, band, slots, blocks, digests, is_rebuilt })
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
                self.digest_key.digest(blocks, digest)?;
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
    /// Both have each slot in turn, and within that each stripe.
    blocks: &'a [u8],
    digests: &'a [u8],
    is_rebuilt: bool,
}

impl FeedWindow<'_> {
    fn blocks(&self, stripe: u64, slot: usize) -> &[u8] {
        let slot_len = self.blocks.len() / self.slots.len();
        let stripe_len = self.part().striping.stripe_bytes() as usize;
        let rest = &self.blocks[slot * slot_len..][..slot_len];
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
