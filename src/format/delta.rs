//! What lies where in an update's body. The server and the user each work it out from the catalogs.
//!
//! The body has whole files: those that are new, and those that are gone. Everything is linear, so
//! a cache and its keys follow by adding their coding of the two. Where old bytes are not sent, a
//! stripe is replaced instead, and that takes the bytes which other files have in it. The rest of
//! such a file is sent as nodes of its hash tree, so every byte can be checked against the catalog.

use std::collections::BTreeMap;
use std::ops::Range;

use super::update::{Terms, UpdateFile};
use crate::catalog::layout::Part;
use crate::catalog::{CatalogFile, Occupant, spans};
use crate::check::tree::{self, Subtree};
use crate::scheme::Holder;
use crate::{Catalog, Demands, Error, Layout, Result, field};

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

/// The files of `catalog` whose bytes `other` does not have in the same place.
pub(crate) fn strangers(catalog: &Catalog, other: &Catalog) -> Vec<usize> {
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

/// All that the body has of one file.
pub(crate) struct SentFile {
    /// Whether `file` is a place in the old catalog.
    pub(crate) is_old: bool,
    pub(crate) file: usize,
    /// They cover the file, in order. Each has its offset in the body.
    pub(crate) subtrees: Vec<(Subtree, u64)>,
}

impl SentFile {
    /// Where the body has one of the file's bytes that are sent.
    fn offset_of(&self, at: u64) -> u64 {
        let (subtree, offset) =
            &self.subtrees[self.subtrees.partition_point(|(subtree, _)| subtree.bytes.end <= at)];
        offset + (at - subtree.bytes.start)
    }
}

/// Some bytes of a slot, and their offset in the body.
type Span = (Range<u64>, u64);

/// What the update adds to one slot.
#[derive(Default)]
pub(crate) struct Layer {
    /// It counts from the tier's first.
    pub(crate) slot: usize,
    new: Vec<Span>,
    old: Vec<Span>,
    /// Whole stripes that are zeroed first.
    replaced: Vec<Range<u64>>,
}

impl Layer {
    /// The stripes of a part that it changes.
    pub(crate) fn stripes(&self, part: &Part) -> Vec<Range<u64>> {
        let bytes = self.new.iter().chain(&self.old).map(|(bytes, _)| bytes).chain(&self.replaced);
        merged(bytes.map(|bytes| part.stripes_of(bytes)).collect())
    }

    pub(crate) fn replaces(&self, part: &Part, stripe: u64) -> bool {
        let start = part.span(stripe..stripe + 1).start;
        let next = self.replaced.partition_point(|bytes| bytes.end <= start);
        self.replaced.get(next).is_some_and(|bytes| bytes.contains(&start))
    }

    /// Fills `blocks` with one stripe.
    pub(crate) fn read(
        &self,
        update: &UpdateFile,
        (part, stripe): (&Part, u64),
        blocks: &mut [u8],
    ) -> Result<()> {
        let stripe = part.span(stripe..stripe + 1);
        blocks.fill(0);
        for (within, offset) in clipped(&self.new, &stripe) {
            update.read(&mut blocks[within], offset)?;
        }
        let mut old = Vec::new();
        for (within, offset) in clipped(&self.old, &stripe) {
            old.resize(within.len(), 0);
            update.read(&mut old, offset)?;
            field::add(&mut blocks[within], &old);
        }
        Ok(())
    }
}

/// The shares that sorted spans have in a stripe: where each lies in it, and in the body.
fn clipped(spans: &[Span], stripe: &Range<u64>) -> impl Iterator<Item = (Range<usize>, u64)> {
    let first = spans.partition_point(|(bytes, _)| bytes.end <= stripe.start);
    spans[first..].iter().take_while(|(bytes, _)| bytes.start < stripe.end).map(
        |(bytes, offset)| {
            let Range { start, end } = overlap(bytes, stripe);
            let within = (start - stripe.start) as usize..(end - stripe.start) as usize;
            (within, offset + (start - bytes.start))
        },
    )
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// In ascending order, with none empty and none that touch.
fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, range| {
        let touches = next.start <= range.end;
        range.end = range.end.max(if touches { next.end } else { 0 });
        touches
    });
    ranges
}

/// What an update does to one tier.
#[derive(Default)]
pub(crate) struct TierChange {
    /// In order of slot.
    pub(crate) layers: Vec<Layer>,
    /// All that the anchor holds afterwards.
    pub(crate) anchor: Option<Layer>,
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

/// Where a sent's bytes go.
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

/// By whether the file is of the new catalog, and its place there.
#[derive(Default)]
struct Needs(BTreeMap<(bool, usize), Vec<Need>>);

impl Needs {
    fn add_file(&mut self, side: Side, catalog: &Catalog, index: usize) {
        let file = &catalog.files()[index];
        let (tier, extents) = catalog.place_of(file);
        let needs = spans(&extents, file.size, catalog.tiers()[tier].slot_bytes()).map(
            |(slot, bytes, file_offset)| Need {
                side,
                tier,
                slot: slot as usize,
                bytes,
                file_offset,
            },
        );
        self.0.entry((!matches!(side, Side::Old), index)).or_default().extend(needs);
    }

    fn add_share(&mut self, side: Side, layout: &Layout, occupant: &Occupant, of: &Range<u64>) {
        let bytes = overlap(&occupant.bytes, of);
        let slot = occupant.slot - layout.first_slot();
        let file_offset = occupant.file_offset + (bytes.start - occupant.bytes.start);
        let need = Need { side, tier: layout.tier(), slot: slot as usize, bytes, file_offset };
        self.0.entry((true, occupant.file)).or_default().push(need);
    }
}

impl Delta {
    /// `terms` has an entry for each of the new tiers.
    pub(crate) fn new(old: &Catalog, new: &Catalog, terms: &[Terms]) -> Result<Self> {
        let mut tiers: Vec<TierChange> = terms.iter().map(|_| TierChange::default()).collect();
        let mut needs = Needs::default();
        let mut layers = BTreeMap::<_, Layer>::new();
        let mut replace = |tier: usize, slot: u32, bytes: Range<u64>| {
            let parts = new.tiers()[tier].parts().iter();
            let stripes = parts.map(|part| part.span(part.stripes_of(&bytes)));
            layers.entry((tier, slot as usize)).or_default().replaced.extend(stripes);
        };
        for index in strangers(old, new) {
            let file = &old.files()[index];
            let (tier, extents) = old.place_of(file);
            let layout = &old.tiers()[tier];
            if terms[tier].old_bytes {
                needs.add_file(Side::Old, old, index);
                continue;
            }
            tiers[tier].voids_keys = layout.needs_keys();
            for (slot, bytes, _) in spans(&extents, file.size, layout.slot_bytes()) {
                replace(tier, slot, bytes);
            }
        }
        // The pinned slot's last stripe changes its length as the slot grows.
        let pinned_bytes = old.tiers().pinned_bytes();
        if (1..new.tiers().pinned_bytes()).contains(&pinned_bytes) {
            replace(terms.len() - 1, 0, pinned_bytes - 1..pinned_bytes);
        }

        let added = strangers(new, old);
        for &index in &added {
            needs.add_file(Side::New, new, index);
        }
        for (&(tier, slot), layer) in &mut layers {
            let layout = &new.tiers()[tier];
            layer.replaced = merged(std::mem::take(&mut layer.replaced));
            for stripes in &layer.replaced {
                let occupants = new.occupants(layout.first_slot() + slot as u32, stripes).iter();
                for neighbour in occupants.filter(|it| added.binary_search(&it.file).is_err()) {
                    needs.add_share(Side::New, layout, neighbour, stripes);
                }
            }
        }
        for (index, layout) in new.tiers().iter().enumerate() {
            let tier = &mut tiers[index];
            let before = old.tiers().get(index);
            let before = before.filter(|old| needs_anchor(old, layout) && !tier.voids_keys);
            let slot = match (before, terms[index].anchor) {
                _ if terms[index].old_bytes && !layout.needs_keys() => {
                    return Err(Error::invalid("it has old bytes for a tier without keys"));
                }
                (None, None) => continue,
                (Some(before), Some(slot)) if slot < before.slots() => slot,
                _ => return Err(Error::invalid("its anchor does not go with its new slots")),
            };
            tier.anchor = Some(Layer { slot: slot as usize, ..Layer::default() });
            for occupant in new.occupants(layout.first_slot() + slot, &(0..u64::MAX)) {
                needs.add_share(Side::Anchor, layout, occupant, &occupant.bytes);
            }
        }

        let mut delta = Self { sent_files: Vec::new(), tiers, bytes: 0 };
        for ((is_new, file), needs) in needs.0 {
            let size = if is_new { new } else { old }.files()[file].size;
            delta.add_sent_file((!is_new, file), size, needs, &mut layers);
        }
        for ((tier, slot), layer) in layers {
            delta.tiers[tier].layers.push(Layer { slot, ..layer });
        }
        for layer in
            delta.tiers.iter_mut().flat_map(|it| it.layers.iter_mut().chain(&mut it.anchor))
        {
            layer.new.sort_unstable_by_key(|(bytes, _)| bytes.start);
            layer.old.sort_unstable_by_key(|(bytes, _)| bytes.start);
        }
        Ok(delta)
    }

    fn add_sent_file(
        &mut self,
        (is_old, file): (bool, usize),
        size: u64,
        needs: Vec<Need>,
        layers: &mut BTreeMap<(usize, usize), Layer>,
    ) {
        let in_file =
            |need: &Need| need.file_offset..need.file_offset + (need.bytes.end - need.bytes.start);
        let place = |subtree: Subtree| {
            let offset = self.bytes;
            self.bytes += subtree.stored_len();
            (subtree, offset)
        };
        let outline = tree::outline(size, &merged(needs.iter().map(in_file).collect()));
        let sent = SentFile { is_old, file, subtrees: outline.into_iter().map(place).collect() };
        for Need { side, tier, slot, bytes, file_offset } in needs {
            let spans = match side {
                Side::Old => &mut layers.entry((tier, slot)).or_default().old,
                Side::New => &mut layers.entry((tier, slot)).or_default().new,
                Side::Anchor => &mut self.tiers[tier].anchor.get_or_insert_default().new,
            };
            spans.push((bytes, sent.offset_of(file_offset)));
        }
        self.sent_files.push(sent);
    }
}
