//! Reads a feed's next records into memory, and checks and digests them while they are in cache.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::rebuild::Rebuilder;
use crate::Result;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::check::files::{FileCheck, SlotCursor};
use crate::engine::Engine;
use crate::engine::progress::Monitor;
use crate::format::body::Address;
use crate::format::digests;
use crate::format::feed::{Bands, FeedFile};
use crate::sync::locked;

/// Each further window of a band costs a reading and a writing of that band of each key.
const WINDOW_BYTES: usize = 40 << 20;
/// Each thread holds a record of a feed for keys, and all of them together at most this much.
const SCRATCH_BYTES: usize = 16 << 20;
const CACHE_LINE: usize = 64;

/// What the windows of one part are checked with.
pub(super) struct Checks<'a> {
    pub(super) feed: &'a FeedFile,
    pub(super) section: usize,
    /// Where the feed leaves out what the cache holds.
    pub(super) rebuilder: Option<Rebuilder<'a>>,
    pub(super) files: &'a FileCheck<'a>,
    pub(super) digest_key: &'a DigestKey,
    pub(super) monitor: &'a Monitor<'a>,
}

/// One band of some consecutive slots.
#[derive(Default)]
pub(super) struct Window {
    pub(super) slots: Range<usize>,
    /// The slots one after another, from `start` on.
    buffer: Vec<u8>,
    start: usize,
    slot_len: usize,
    /// The length of each stripe of a slot but the last.
    stripe_len: usize,
    /// For each slot, those of each stripe.
    digests: Vec<u8>,
    /// The length of the digests of a stripe of one slot.
    digest_len: usize,
}

/// One record's share of a window.
struct Run<'a> {
    record: usize,
    blocks: &'a mut [u8],
    digests: &'a mut [u8],
    cursors: &'a mut [SlotCursor],
}

impl Window {
    /// The records of each window of a band. The windows are of about equal size.
    pub(super) fn cuts(bands: &Bands, band: u64) -> impl Iterator<Item = Range<usize>> {
        let stripes = bands.stripes_of(band).count();
        let slot_len =
            bands.slot_len(band) + stripes * digests::per_stripe(&bands.part) * DIGEST_BYTES;
        let most = (WINDOW_BYTES / (bands.run() * slot_len)).max(1);
        let all = bands.records();
        let step = all.div_ceil(all.div_ceil(most));
        (0..all).step_by(step).map(move |first| first..all.min(first + step))
    }

    /// The blocks of one of the window's slots, in one of the band's stripes. Both count from 0.
    pub(super) fn blocks(&self, slot: usize, stripe: usize) -> &[u8] {
        let slot = &self.buffer[self.start + slot * self.slot_len..][..self.slot_len];
        slot.chunks(self.stripe_len).nth(stripe).expect("the stripe is within the band")
    }

    /// The digests of one of the band's stripes, for each slot in turn.
    pub(super) fn digests_of(&self, stripe: usize) -> Vec<u8> {
        let stripes = self.slot_len.div_ceil(self.stripe_len);
        self.digests
            .chunks(self.digest_len)
            .skip(stripe)
            .step_by(stripes)
            .flatten()
            .copied()
            .collect()
    }

    /// `cursors` has one for each slot of the tier.
    pub(super) fn read(
        &mut self,
        engine: &Engine,
        checks: &Checks,
        band: u64,
        records: Range<usize>,
        cursors: &mut [SlotCursor],
    ) -> Result<()> {
        let bands = &checks.feed.parts[checks.section];
        self.shape(bands, band, bands.slots_of(records.clone()));
        let run = bands.run();
        let slots = self.slots.clone();
        let slot_digests = self.digests.len() / slots.len();
        let blocks = self.buffer[self.start..][..slots.len() * self.slot_len]
            .chunks_mut(run * self.slot_len);
        let runs = (records.clone().zip(blocks))
            .zip(self.digests.chunks_mut(run * slot_digests).zip(cursors[slots].chunks_mut(run)))
            .map(|((record, blocks), (digests, cursors))| Run { record, blocks, digests, cursors });
        let waiting = Mutex::new(Some(runs));

        let scratch_len = if bands.is_whole() { 1 } else { run * self.slot_len };
        let threads = records.len().min((SCRATCH_BYTES / scratch_len).max(2));
        engine.core.cpu.threads.run(threads, |failed| {
            let mut sent = Vec::new();
            while !failed.load(Ordering::Relaxed) {
                let mut turn = locked(&waiting);
                let Some(mut run) = turn.as_mut().and_then(Iterator::next) else { break };
                // A stream is read in turn, and not at all after a failure. A file is read by all.
                let turn = checks.feed.reader.source().is_stream().then_some(turn);
                let received = checks.receive(band, &mut run, &mut sent);
                for mut turn in turn.into_iter().filter(|_| received.is_err()) {
                    *turn = None;
                }
                received?;
                checks.check(band, run, &sent)?;
            }
            Ok(())
        })
    }

    fn shape(&mut self, bands: &Bands, band: u64, slots: Range<usize>) {
        self.slot_len = bands.slot_len(band);
        self.stripe_len = bands.part.striping.stripe_bytes() as usize;
        self.digest_len = digests::per_stripe(&bands.part) * DIGEST_BYTES;
        self.digests.resize(slots.len() * bands.stripes_of(band).count() * self.digest_len, 0);
        let len = slots.len() * self.slot_len + CACHE_LINE;
        if self.buffer.len() < len {
            self.buffer = Vec::new();
            self.buffer = vec![0; len];
        }
        self.start = self.buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        self.slots = slots;
    }
}

impl Checks<'_> {
    /// Reads a record into its place, or into `sent` if it has gaps to fill.
    fn receive(&self, band: u64, run: &mut Run, sent: &mut Vec<u8>) -> Result<()> {
        let bands = &self.feed.parts[self.section];
        let at = Address { section: self.section, stripe: band, record: run.record };
        let target = if bands.is_whole() {
            &mut *run.blocks
        } else {
            sent.resize(run.blocks.len() / bands.part.size.subfiles * bands.sent_blocks, 0);
            sent
        };
        self.feed.reader.record(at).read(target).map(drop)
    }

    fn check(&self, band: u64, run: Run, mut sent: &[u8]) -> Result<()> {
        let bands = &self.feed.parts[self.section];
        let part = &bands.part;
        let stripes = bands.stripes_of(band);
        let span = part.span(stripes.clone());
        let mut digests = run.digests.chunks_mut(digests::per_stripe(part) * DIGEST_BYTES);
        let slots = bands.slots_of(run.record..run.record + 1);
        let count = slots.len() as u64;
        let mut held = Vec::new();

        for ((slot, blocks), cursor) in
            slots.zip(run.blocks.chunks_mut(bands.slot_len(band))).zip(run.cursors)
        {
            let each_stripe = blocks.chunks_mut(part.striping.stripe_bytes() as usize);
            for ((stripe, blocks), digest) in stripes.clone().zip(each_stripe).zip(&mut digests) {
                if let Some(rebuilder) = &self.rebuilder {
                    let at = Address { section: self.section, stripe, record: 0 };
                    rebuilder.rebuild(at, slot, &mut sent, &mut held, blocks)?;
                }
                self.digest_key.digest(blocks, digest)?;
            }
            self.files.absorb(cursor, blocks, span.end - span.start);
        }
        self.monitor.advance(count * (span.end - span.start))
    }
}
