//! Which schemes a placement runs on which bytes of each slot, and the sizes that follow.

use std::ops::Range;

use serde::Serialize;

use super::striping::Striping;
use crate::scheme::{Demands, Dimensions, Masking, Scheme, System};
use crate::{Advice, Error, Result, limits};

/// The bytes of a slot that one read takes: enough to repay the call, and few enough to stay in cache.
const STRIPE_TARGET: u64 = 112 << 10;
/// Shorter blocks spend more time between kernel calls than in them.
const BLOCK_FLOOR: u64 = 320;
const CACHE_LINE: u64 = 64;

/// A range of each slot's bytes, and the scheme that serves it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Part {
    pub(crate) size: Dimensions,
    pub(crate) striping: Striping,
    /// Where the part starts in a slot.
    pub(crate) start: u64,
    /// Its place among the parts of its tier, which is its section in a key.
    pub(crate) place: usize,
    /// Its place among the parts of all tiers, which is its section in coded data and in feeds.
    pub(crate) section: usize,
    pub(crate) tier: usize,
    /// The number that the catalog gives to its tier's first slot.
    pub(crate) first_slot: u32,
}

impl Part {
    /// The scheme.
    pub fn scheme(&self) -> Scheme {
        self.size.scheme
    }

    /// The scheme's parameter. The cache grows with it, and the broadcast shrinks.
    pub fn t(&self) -> u32 {
        self.size.t as u32
    }

    /// The subpacketization: how many subfiles the part is cut into.
    pub fn subfiles(&self) -> u32 {
        self.striping.subfiles
    }

    /// How many bytes of each slot it covers.
    pub fn bytes(&self) -> u64 {
        self.striping.bytes
    }

    /// The bytes of a slot that are in these stripes. The last stripe has some padding after them.
    pub(crate) fn span(&self, stripes: Range<u64>) -> Range<u64> {
        let at = |stripe| self.start + self.bytes().min(stripe * self.striping.stripe_bytes());
        at(stripes.start)..at(stripes.end)
    }

    /// The stripes that hold any of these bytes of a slot.
    pub(crate) fn stripes_of(&self, bytes: &Range<u64>) -> Range<u64> {
        let within = |at: u64| at.clamp(self.start, self.start + self.bytes()) - self.start;
        let start = within(bytes.start);
        let end = within(bytes.end);
        let stripe = self.striping.stripe_bytes();
        if start < end { start / stripe..end.div_ceil(stripe) } else { 0..0 }
    }

    /// Each stripe costs time and memory, whatever its length. A sender must not multiply those by
    /// stating blocks far shorter than any release has chosen.
    pub(crate) fn expect_sensible_blocks(&self) -> Result<()> {
        const FEW_STRIPES: u64 = 64;
        let block = self.striping.block;
        if 16 * u64::from(block) >= preferred_block(&self.size)
            || self.striping.stripes() <= FEW_STRIPES
        {
            return Ok(());
        }
        Err(Error::invalid(format!("its blocks of {block} byte(s) are too short for its slots")))
    }

    /// Its bytes in all the slots of its tier.
    pub(crate) fn slots_bytes(&self) -> u64 {
        self.bytes() * self.size.slots() as u64
    }
}

impl Serialize for Part {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let scheme = self.scheme();
        let t = self.t();
        let bytes = self.bytes();
        let subfiles = self.subfiles();
        serde_json::json!({ "scheme": scheme, "t": t, "bytes": bytes, "subfiles": subfiles })
            .serialize(serializer)
    }
}

/// The block length for a new placement. Catalogs state theirs, so this is free to change.
fn preferred_block(size: &Dimensions) -> u64 {
    let wanted = (STRIPE_TARGET / size.subfiles as u64).max(BLOCK_FLOOR);
    let room = (limits::WORKSPACE_BYTES.most / size.work_blocks())
        .min(limits::STRIPE_BYTES.most / size.subfiles as u64);
    // An odd number of cache lines keeps the blocks of one step out of each other's cache sets.
    match wanted.min(room) / CACHE_LINE {
        0 => room.max(1),
        lines => ((lines - 1) | 1) * CACHE_LINE,
    }
}

/// The parameters of a placement, or of one of its [tiers](crate::planning::Tiers), and the sizes
/// of its files.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Layout {
    pub(crate) system: System,
    parts: Vec<Part>,
    pinned: bool,
    /// Whether its keys and queries state their tier, as they do from format version 2 on.
    pub(crate) tiered: bool,
}

impl Layout {
    /// Gives each scheme its number of bytes of a slot, in order.
    pub(crate) fn new(shares: &[(Dimensions, u64)]) -> Result<Self> {
        let shares = shares.iter().filter(|&&(_, bytes)| bytes > 0);
        Self::with_blocks(shares.map(|&(size, bytes)| (size, bytes, preferred_block(&size))))
    }

    /// The tier of pinned files: one slot that holds them all, which every cache has whole.
    pub(crate) fn pinned(system: System, bytes: u64) -> Result<Self> {
        let size = Dimensions::new(System { slots: 1, ..system }, Scheme::BASELINE, 1)?;
        Self::new(&[(size, bytes.max(1))])?.into_pinned()
    }

    pub(crate) fn into_pinned(self) -> Result<Self> {
        match self.parts[..] {
            [Part { size, .. }]
                if (size.scheme, size.t, size.slots()) == (Scheme::BASELINE, 1, 1) =>
            {
                Ok(Self { pinned: true, ..self })
            }
            _ => Err(Error::invalid("the pinned files are not cached whole")),
        }
    }

    /// Gives it its place among the tiers.
    pub(crate) fn number(&mut self, tier: usize, first_slot: u32, first_section: usize) {
        self.tiered = true;
        for part in &mut self.parts {
            *part = Part { section: first_section + part.place, tier, first_slot, ..*part };
        }
    }

    pub(crate) fn with_blocks(
        shares: impl Iterator<Item = (Dimensions, u64, u64)>,
    ) -> Result<Self> {
        let mut parts = Vec::new();
        let mut start = 0u64;
        for (size, bytes, block) in shares {
            if bytes == 0 || block == 0 {
                return Err(Error::invalid("a part of a slot has no bytes"));
            }
            let subfiles = size.subfiles as u32;
            limits::STRIPE_BYTES.check(block.saturating_mul(subfiles.into()), "lower t")?;
            limits::WORKSPACE_BYTES.check(block * size.work_blocks(), "lower t")?;
            parts.push(Part {
                size,
                striping: Striping { bytes, subfiles, block: block as u32 },
                start,
                place: parts.len(),
                section: parts.len(),
                tier: 0,
                first_slot: 0,
            });
            start = start.saturating_add(bytes);
            limits::PARTS.check(parts.len() as u64, "use fewer")?;
        }
        let system =
            parts.first().ok_or_else(|| Error::invalid("a slot has no parts"))?.size.system;
        limits::SLOT_BYTES.check(start, Advice::SmallerSlots)?;
        limits::LIBRARY_BYTES
            .check(start.saturating_mul(system.slots.into()), "split the library")?;
        Ok(Self { system, parts, pinned: false, tiered: false })
    }

    /// Its place among the placement's tiers, from 0.
    pub fn tier(&self) -> usize {
        self.parts[0].tier
    }

    /// Whether this is the tier of the pinned files, which cost no key and no traffic.
    pub fn is_pinned(&self) -> bool {
        self.pinned
    }

    pub(crate) fn first_slot(&self) -> u32 {
        self.parts[0].first_slot
    }

    /// The bytes of all its slots, with their padding.
    pub(crate) fn slots_bytes(&self) -> u64 {
        self.parts.iter().map(Part::slots_bytes).sum()
    }

    /// K, the number of users. They count from 1.
    pub fn users(&self) -> u32 {
        self.system.users
    }

    /// K', the number of users that one round serves.
    pub fn active(&self) -> u32 {
        self.system.active
    }

    /// N, the number of slots.
    pub fn slots(&self) -> u32 {
        self.system.slots
    }

    /// What users may ask for.
    pub fn demands(&self) -> Demands {
        self.system.demands
    }

    /// Whether demands are hidden.
    pub fn private(&self) -> bool {
        self.system.private
    }

    /// The size of each slot.
    pub fn slot_bytes(&self) -> u64 {
        self.parts.iter().map(Part::bytes).sum()
    }

    /// One part, or two under memory sharing.
    pub fn parts(&self) -> &[Part] {
        &self.parts
    }

    /// Whether a request spends keys. Without privacy it does not, nor under `uncoded` alone.
    pub fn needs_keys(&self) -> bool {
        self.masking().needs_keys()
    }

    /// What K' users would need if each were sent, on its own, all that its cache lacks
    /// of a slot. This is without privacy, and gives the cache its best use: `cache_bytes` of it,
    /// spread evenly over the slots.
    pub fn unicast_bytes(&self, cache_bytes: u64) -> u64 {
        let missing = self.slot_bytes().saturating_sub(cache_bytes / u64::from(self.slots()));
        missing.saturating_mul(self.active().into())
    }

    pub(crate) fn masking(&self) -> Masking {
        let tier = self.tiered.then_some(self.tier() as u32);
        Masking::new(self.system, tier, self.parts.iter().map(|part| part.size))
    }
}
