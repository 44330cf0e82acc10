//! What lies where in an update's body. The server and the user each work it out from the catalogs.
//!
//! The body has whole files: those that are new, and those that are gone, but for the bytes that
//! two versions of a file share. Everything is linear, so
//! a cache and its keys follow by adding their coding of the two. Where old bytes are not sent, a
//! stripe is replaced instead, and that takes the bytes which other files have in it. The rest of
//! such a file is sent as nodes of its hash tree, so every byte can be checked against the catalog.

mod file;
mod slot;
pub(crate) mod unchanged;

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use self::file::Shared;
pub(crate) use self::file::{SentCheck, SentFile};
pub(crate) use self::slot::SlotDelta;
use self::unchanged::Unchanged;
use super::Terms;
use crate::catalog::{CatalogFile, Occupant, spans};
use crate::check::tree;
use crate::format::ranges::{merged, overlap};
use crate::scheme::Holder;
use crate::{Catalog, Demands, Error, Layout, Result};

/// Refuses a placement whose keys cannot follow an update.
pub(crate) fn expect_updatable(catalog: &Catalog) -> Result<()> {
    let fixed = catalog.tiers().parts().find(|part| part.size.holder() == Holder::Key);
    match fixed {
        Some(part) => Err(Error::invalid(format!(
            "a site under {} cannot be updated, because its subfiles and its keys' positions are \
             numbered by the slots that it was placed with; place the library anew",
            part.scheme()
        ))),
        None => Ok(()),
    }
}

/// Whether the tier's pads have a fixed sum, and grow.
pub(crate) fn needs_anchor(old: &Layout, new: &Layout) -> bool {
    old.needs_keys() && old.demands() == Demands::Files && new.slots() > old.slots()
}

/// The files whose bytes only one of two editions has in that place. Both are in ascending order.
#[derive(Default)]
pub(crate) struct Moves {
    /// Places in the old catalog.
    pub(crate) left: Vec<usize>,
    /// Places in the new.
    pub(crate) arrived: Vec<usize>,
}

impl Moves {
    pub(crate) fn between(old: &Catalog, new: &Catalog) -> Self {
        Self { left: only_in(old, new), arrived: only_in(new, old) }
    }

    pub(crate) fn has_arrived(&self, file: usize) -> bool {
        self.arrived.binary_search(&file).is_ok()
    }
}

fn only_in(catalog: &Catalog, other: &Catalog) -> Vec<usize> {
    let is_in_other = |file: &CatalogFile| {
        let place @ (tier, extents) = &catalog.place_of(file);
        let Some(layout) = other.tiers().get(*tier) else { return false };
        let slot = layout.first_slot() + extents[0].slot;
        let offset = extents[0].offset;
        other.occupants(slot, &(offset..offset + 1)).iter().any(|occupant| {
            let twin = &other.files()[occupant.file];
            twin.contents() == file.contents() && other.place_of(twin) == *place
        })
    };
    let files = catalog.files().iter().enumerate();
    files.filter(|(_, file)| file.size > 0 && !is_in_other(file)).map(|(index, _)| index).collect()
}

/// What an update does to one tier.
#[derive(Default)]
pub(crate) struct TierChange {
    /// In order of slot.
    pub(crate) deltas: Vec<SlotDelta>,
    /// All that the anchor holds afterwards.
    pub(crate) anchor: Option<SlotDelta>,
    /// Whether keys lack bytes that they would need. That must not depend on their pads: keeping
    /// the keys that happen not to need them would keep only pads with a zero there.
    pub(crate) voids_keys: bool,
}

pub(crate) struct Delta {
    /// In the order of the body: those of the old catalog, and then those of the new.
    pub(crate) sent_files: Vec<SentFile>,
    pub(crate) tiers: Vec<TierChange>,
    pub(crate) bytes: u64,
}

/// Where a file's bytes go.
#[derive(Clone, Copy)]
enum Side {
    Old,
    New,
    Anchor,
}

/// Bytes of one file that a slot needs.
struct Need {
    side: Side,
    tier: usize,
    slot: usize,
    bytes: Range<u64>,
    file_offset: u64,
}

/// A file of the old catalog or of the new. The body has them in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Version {
    Old(usize),
    New(usize),
}

/// A [`Delta`] in the making.
struct Builder<'a> {
    old: &'a Catalog,
    new: &'a Catalog,
    moves: &'a Moves,
    terms: &'a [Terms],
    tiers: Vec<TierChange>,
    needs: BTreeMap<Version, Vec<Need>>,
    shared: HashMap<Version, Shared>,
    /// By tier and slot.
    deltas: BTreeMap<(usize, usize), SlotDelta>,
}

impl Delta {
    /// `terms` has an entry for each of the new tiers.
    pub(crate) fn new(
        old: &Catalog,
        new: &Catalog,
        moves: &Moves,
        terms: &[Terms],
        unchanged: &[Unchanged],
    ) -> Result<Self> {
        let mut builder = Builder {
            old,
            new,
            moves,
            terms,
            tiers: terms.iter().map(|_| TierChange::default()).collect(),
            needs: BTreeMap::new(),
            shared: HashMap::new(),
            deltas: BTreeMap::new(),
        };
        builder.pair_versions(unchanged)?;
        builder.take_out_old_files();
        for &index in &moves.arrived {
            builder.need_file(Version::New(index));
        }
        builder.refill_replaced_stripes();
        builder.need_anchors()?;
        Ok(builder.finish())
    }

    /// The tiers whose unspent keys cannot follow.
    pub(crate) fn void_tiers(&self) -> Vec<usize> {
        (0..self.tiers.len()).filter(|&tier| self.tiers[tier].voids_keys).collect()
    }
}

impl<'a> Builder<'a> {
    fn file(&self, version: Version) -> (&'a Catalog, &'a CatalogFile) {
        match version {
            Version::Old(index) => (self.old, &self.old.files()[index]),
            Version::New(index) => (self.new, &self.new.files()[index]),
        }
    }

    fn pair_versions(&mut self, pairs: &[Unchanged]) -> Result<()> {
        for (index, pair) in pairs.iter().enumerate() {
            let versions = [Version::Old(pair.old), Version::New(pair.new)];
            let sound = self.moves.left.binary_search(&pair.old).is_ok()
                && self.moves.has_arrived(pair.new)
                && !versions.iter().any(|version| self.shared.contains_key(version))
                && !pair.bytes.is_empty()
                && pair.in_place(self.old, self.new) == pair.bytes
                && self.terms[self.old.tier_of(&self.old.files()[pair.old]).tier()].old_bytes;
            if !sound {
                return Err(Error::invalid("its unchanged bytes do not go with its files"));
            }
            let [old_size, new_size] = versions.map(|version| self.file(version).1.size);
            let shared = Shared { pair: index, nodes: pair.nodes(old_size.min(new_size)) };
            self.shared.extend(versions.map(|version| (version, shared.clone())));
        }
        Ok(())
    }

    fn take_out_old_files(&mut self) {
        for &index in &self.moves.left {
            let file = &self.old.files()[index];
            let (tier, extents) = self.old.place_of(file);
            let layout = &self.old.tiers()[tier];
            if self.terms[tier].old_bytes {
                self.need_file(Version::Old(index));
                continue;
            }
            self.tiers[tier].voids_keys = layout.needs_keys();
            for (slot, bytes, _) in spans(&extents, file.size, layout.slot_bytes()) {
                self.replace(tier, slot, bytes);
            }
        }
        // The pinned slot's last stripe changes its length as the slot grows.
        let pinned_bytes = self.old.tiers().pinned_bytes();
        if (1..self.new.tiers().pinned_bytes()).contains(&pinned_bytes) {
            self.replace(self.terms.len() - 1, 0, pinned_bytes - 1..pinned_bytes);
        }
    }

    fn replace(&mut self, tier: usize, slot: u32, bytes: Range<u64>) {
        let parts = self.new.tiers()[tier].parts().iter();
        let stripes = parts.map(|part| part.span(part.stripes_of(&bytes)));
        self.deltas.entry((tier, slot as usize)).or_default().replaced.extend(stripes);
    }

    /// Needs all of a file that it does not share with its other version.
    fn need_file(&mut self, version: Version) {
        let (catalog, file) = self.file(version);
        let (tier, extents) = catalog.place_of(file);
        let side = if matches!(version, Version::Old(_)) { Side::Old } else { Side::New };
        let shared = self.shared.get(&version).map_or(&[][..], |shared| &shared.nodes);
        let needs = self.needs.entry(version).or_default();
        for (slot, bytes, start) in spans(&extents, file.size, catalog.tiers()[tier].slot_bytes()) {
            let in_slot = |offset: u64| bytes.start + (offset - start);
            for own in unchanged::without(start..start + (bytes.end - bytes.start), shared) {
                let bytes = in_slot(own.start)..in_slot(own.end);
                needs.push(Need { side, tier, slot: slot as usize, bytes, file_offset: own.start });
            }
        }
    }

    /// Needs the bytes that an occupant of a new slot has within `of`.
    fn need_share(&mut self, side: Side, layout: &Layout, occupant: &Occupant, of: &Range<u64>) {
        let bytes = overlap(&occupant.bytes, of);
        let slot = (occupant.slot - layout.first_slot()) as usize;
        let file_offset = occupant.file_offset + (bytes.start - occupant.bytes.start);
        let need = Need { side, tier: layout.tier(), slot, bytes, file_offset };
        self.needs.entry(Version::New(occupant.file)).or_default().push(need);
    }

    fn refill_replaced_stripes(&mut self) {
        let mut deltas = std::mem::take(&mut self.deltas);
        for (&(tier, slot), change) in &mut deltas {
            let layout = &self.new.tiers()[tier];
            change.replaced = merged(std::mem::take(&mut change.replaced));
            for stripes in &change.replaced {
                for neighbour in self.new.occupants(layout.first_slot() + slot as u32, stripes) {
                    if !self.moves.has_arrived(neighbour.file) {
                        self.need_share(Side::New, layout, neighbour, stripes);
                    }
                }
            }
        }
        self.deltas = deltas;
    }

    fn need_anchors(&mut self) -> Result<()> {
        for (tier, layout) in self.new.tiers().iter().enumerate() {
            let Terms { old_bytes, anchor } = self.terms[tier];
            if old_bytes && !layout.needs_keys() {
                return Err(Error::invalid("it has old bytes for a tier without keys"));
            }
            let before = self.old.tiers().get(tier);
            let before =
                before.filter(|old| needs_anchor(old, layout) && !self.tiers[tier].voids_keys);
            let slot = match (before, anchor) {
                (None, None) => continue,
                (Some(before), Some(slot)) if slot < before.slots() => slot,
                _ => return Err(Error::invalid("its anchor does not go with its new slots")),
            };
            self.tiers[tier].anchor =
                Some(SlotDelta { slot: slot as usize, ..SlotDelta::default() });
            for occupant in self.new.occupants(layout.first_slot() + slot, &(0..u64::MAX)) {
                self.need_share(Side::Anchor, layout, occupant, &occupant.bytes);
            }
        }
        Ok(())
    }

    fn finish(mut self) -> Delta {
        let mut sent_files = Vec::new();
        let mut body_bytes = 0;
        for (version, needs) in std::mem::take(&mut self.needs) {
            let sent = self.lay_out(version, &needs, &mut body_bytes);
            for Need { side, tier, slot, bytes, file_offset } in needs {
                let spans = match side {
                    Side::Old => &mut self.deltas.entry((tier, slot)).or_default().old,
                    Side::New => &mut self.deltas.entry((tier, slot)).or_default().new,
                    Side::Anchor => &mut self.tiers[tier].anchor.get_or_insert_default().new,
                };
                spans.push((bytes, sent.offset_of(file_offset)));
            }
            sent_files.push(sent);
        }
        for ((tier, slot), change) in self.deltas {
            self.tiers[tier].deltas.push(SlotDelta { slot, ..change });
        }
        for tier in &mut self.tiers {
            for change in tier.deltas.iter_mut().chain(&mut tier.anchor) {
                change.new.sort_unstable_by_key(|(bytes, _)| bytes.start);
                change.old.sort_unstable_by_key(|(bytes, _)| bytes.start);
            }
        }
        Delta { sent_files, tiers: self.tiers, bytes: body_bytes }
    }

    /// Puts a file's subtrees at the end of the body.
    fn lay_out(&mut self, version: Version, needs: &[Need], body_bytes: &mut u64) -> SentFile {
        let in_file =
            |need: &Need| need.file_offset..need.file_offset + (need.bytes.end - need.bytes.start);
        let wanted = merged(needs.iter().map(in_file).collect());
        let shared = self.shared.remove(&version);
        let nodes = shared.as_ref().map_or(&[][..], |shared| &shared.nodes);
        let mut subtrees = Vec::new();
        for subtree in tree::outline(self.file(version).1.size, &wanted, nodes) {
            let offset = *body_bytes;
            *body_bytes += subtree.stored_len();
            subtrees.push((subtree, offset));
        }
        let (Version::Old(file) | Version::New(file)) = version;
        SentFile { is_old: version == Version::Old(file), file, subtrees, shared }
    }
}
