//! What a site is: its files and their names, its tiers and layouts, and its editions.

mod bundles;
pub(crate) mod crowds;
pub(crate) mod editions;
pub(crate) mod fingerprint;
pub(crate) mod globs;
pub(crate) mod guarantees;
pub(crate) mod id;
pub(crate) mod layout;
pub(crate) mod name;
pub(crate) mod site_plan;
pub(crate) mod striping;
pub(crate) mod tiers;

use std::ffi::OsStr;
use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

pub use self::bundles::Bundle;
pub(crate) use self::bundles::files_under;
use self::fingerprint::Fingerprint;
pub use self::id::PlacementId;
use self::layout::Layout;
use self::name::Name;
use self::site_plan::SitePlan;
use self::tiers::Tiers;
use crate::storage::fields::Writer;
use crate::{Advice, Error, Result, limits};

/// The run of a file's bytes that lies in one slot, by where it starts.
/// All but a file's last extent fill their slots.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Extent {
    pub(crate) slot: u32,
    pub(crate) offset: u64,
}

/// One file of a library.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct CatalogFile {
    pub(crate) name: Name,
    pub(crate) size: u64,
    pub(crate) blake3: [u8; 32],
    /// An empty file has one too, so that a request for it looks like any other.
    pub(crate) extents: Vec<Extent>,
}

impl CatalogFile {
    /// Its path within the library.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// Its length in bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The BLAKE3 hash of its bytes.
    pub fn blake3(&self) -> &[u8; 32] {
        &self.blake3
    }

    /// How many slots it lies in. In a pool, a request for it may [ask for more](Catalog::request_slots).
    pub fn slots(&self) -> usize {
        self.extents.len()
    }

    /// See [`transports`](crate::transports).
    #[doc(hidden)]
    pub fn places(&self) -> impl DoubleEndedIterator<Item = (u32, u64)> {
        self.extents.iter().map(|extent| (extent.slot, extent.offset))
    }

    /// What tells its bytes from those of any other file.
    pub(crate) fn contents(&self) -> (u64, [u8; 32]) {
        (self.size, self.blake3)
    }

    pub(crate) fn write(&self, fields: &mut Writer) {
        fields.bytes(self.name.as_bytes()).u64(self.size).array(&self.blake3);
        fields.list(&self.extents, |fields, extent| _ = fields.u32(extent.slot).u64(extent.offset));
    }
}

/// Each extent's slot, its bytes within that slot, and its offset in the file.
pub(crate) fn spans(
    extents: &[Extent],
    size: u64,
    slot_bytes: u64,
) -> impl Iterator<Item = (u32, Range<u64>, u64)> {
    extents.iter().zip(0u64..).map(move |(extent, index)| {
        let start = index * slot_bytes;
        (
            extent.slot,
            extent.offset..extent.offset.saturating_add(slot_bytes.min(size - start)),
            start,
        )
    })
}

/// An extent that has bytes, as its slot sees it.
#[derive(Clone)]
pub(crate) struct Occupant {
    pub(crate) slot: u32,
    pub(crate) bytes: Range<u64>,
    pub(crate) file: usize,
    pub(crate) file_offset: u64,
}

/// Which files go together. The patterns are those that the library was placed with.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Grouping {
    /// The folders whose files share their slots, apart from those that are pinned. In order of name.
    pub(crate) bundles: Vec<Name>,
    pub(crate) pin_patterns: Vec<String>,
    pub(crate) bundle_patterns: Vec<String>,
    /// Whether a file that an update adds takes a slot of its own.
    pub(crate) one_per_slot: bool,
    pub(crate) plan: Option<SitePlan>,
}

/// Everything public about a placement. Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<Contents>);

#[derive(Clone)]
struct Contents {
    id: PlacementId,
    /// The lowest format version that can express it.
    version: u32,
    /// The identifiers of its earlier editions, oldest first.
    earlier: Vec<PlacementId>,
    tiers: Tiers,
    grouping: Grouping,
    files: Vec<CatalogFile>,
    fingerprints: Vec<Fingerprint>,
    /// In order of slot, then offset.
    occupants: Vec<Occupant>,
    /// In a pool, the slots that a request for each file asks for.
    padded_requests: Vec<u32>,
    /// For each tier, the most slots that any one request asks for.
    most_extents: Vec<usize>,
}

impl Catalog {
    pub(crate) fn new(
        tiers: Tiers,
        grouping: Grouping,
        files: Vec<CatalogFile>,
        fingerprints: Vec<Fingerprint>,
    ) -> Result<Self> {
        Self::after(Vec::new(), tiers, grouping, files, fingerprints)
    }

    pub(crate) fn after(
        earlier: Vec<PlacementId>,
        tiers: Tiers,
        grouping: Grouping,
        files: Vec<CatalogFile>,
        fingerprints: Vec<Fingerprint>,
    ) -> Result<Self> {
        limits::EDITIONS.check(earlier.len() as u64, "place the library anew")?;
        limits::FILES.check(files.len() as u64, "split the library")?;
        if fingerprints.len() != tiers.slots() as usize {
            return Err(Error::invalid("the slots and their fingerprints differ in number"));
        }
        if files.is_empty() || !files.is_sorted_by(|a, b| a.name < b.name) {
            return Err(Error::invalid("the files are missing, repeated or out of order"));
        }
        let occupants = occupants(&tiers, &files)?;
        bundles::check(&tiers, &grouping.bundles, &files)?;
        let mut most_extents = vec![1; tiers.len()];
        for file in &files {
            let most = &mut most_extents[tiers.of_slot(file.extents[0].slot).tier()];
            *most = file.slots().max(*most);
        }
        let mut version = if tiers[0].tiered || !earlier.is_empty() { 2 } else { 1 };
        for bundle in &grouping.bundles {
            let slots = bundles::slots_of(&tiers, &files[files_under(bundle, &files)]);
            if slots.len() > 1 {
                let most = &mut most_extents[tiers.of_slot(slots[0]).tier()];
                *most = slots.len().max(*most);
                version = 3;
            }
        }
        let mut padded_requests = Vec::new();
        if let Some(plan) = &grouping.plan {
            plan.check(&tiers)?;
            version = 4;
            if let Some(&largest) = plan.classes.last() {
                padded_requests = plan.requests(&tiers, &grouping.bundles, &files);
                most_extents[0] = most_extents[0].max(largest as usize);
            }
        }
        let id = id::identify(version, &earlier, &tiers, &grouping, &files, &fingerprints);
        Ok(Self(Arc::new(Contents {
            id,
            version,
            earlier,
            tiers,
            grouping,
            files,
            fingerprints,
            occupants,
            padded_requests,
            most_extents,
        })))
    }

    /// There must be one for each slot.
    pub(crate) fn with_fingerprints(self, fingerprints: Vec<Fingerprint>) -> Self {
        let draft = Arc::unwrap_or_clone(self.0);
        let Contents { version, earlier, tiers, grouping, files, .. } = &draft;
        let id = id::identify(*version, earlier, tiers, grouping, files, &fingerprints);
        Self(Arc::new(Contents { id, fingerprints, ..draft }))
    }

    /// The identifier of the placement, in this edition.
    pub fn id(&self) -> PlacementId {
        self.0.id
    }

    /// The placement's parameters and sizes. Where it has several [tiers](Self::tiers), these are
    /// the first one's.
    pub fn layout(&self) -> &Layout {
        &self.0.tiers[0]
    }

    /// All its tiers.
    pub fn tiers(&self) -> &Tiers {
        &self.0.tiers
    }

    /// The tier of one of its files.
    pub fn tier_of(&self, file: &CatalogFile) -> &Layout {
        self.0.tiers.of_slot(file.extents[0].slot)
    }

    pub(crate) fn version(&self) -> u32 {
        self.0.version
    }

    pub(crate) fn earlier(&self) -> &[PlacementId] {
        &self.0.earlier
    }

    pub(crate) fn grouping(&self) -> &Grouping {
        &self.0.grouping
    }

    /// The library's files, in order of name.
    pub fn files(&self) -> &[CatalogFile] {
        &self.0.files
    }

    /// The file of this name. It may be typed with `./`, in another Unicode normalization, or as
    /// [`Name`] displays it. The error suggests the nearest name.
    pub fn find(&self, name: impl AsRef<OsStr>) -> Result<&CatalogFile> {
        self.position(name.as_ref()).map(|index| &self.0.files[index])
    }

    /// The most slots that any one request in this tier asks for.
    pub(crate) fn most_extents(&self, tier: usize) -> usize {
        self.0.most_extents[tier]
    }

    pub(crate) fn position(&self, name: &OsStr) -> Result<usize> {
        name::find(&self.0.files, |file| &file.name, name.as_bytes())
    }

    pub(crate) fn fingerprints(&self) -> &[Fingerprint] {
        &self.0.fingerprints
    }

    /// The extents that have any of these bytes of a slot, in order.
    pub(crate) fn occupants(&self, slot: u32, bytes: &Range<u64>) -> &[Occupant] {
        let all = &self.0.occupants;
        let rest = &all[all.partition_point(|o| (o.slot, o.bytes.end) <= (slot, bytes.start))..];
        &rest[..rest.iter().take_while(|o| (o.slot, o.bytes.start) < (slot, bytes.end)).count()]
    }
}

impl fmt::Debug for Catalog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Catalog");
        fields.field("id", &self.id()).field("files", &self.files().len()).finish_non_exhaustive()
    }
}

/// Lists the extents by slot, and checks that they fit their files and slots and do not overlap.
fn occupants(tiers: &Tiers, files: &[CatalogFile]) -> Result<Vec<Occupant>> {
    let misplaced =
        |file: &CatalogFile| Error::invalid(format!("\"{}\" does not fit its slots", file.name));
    // All but a file's last extent have a slot to themselves.
    if files.iter().map(CatalogFile::slots).sum::<usize>() > files.len() + tiers.slots() as usize {
        return Err(Error::invalid("the files have more extents than the slots can hold"));
    }
    let mut occupants = Vec::new();
    for (index, file) in files.iter().enumerate() {
        limits::EXTENTS.check(file.extents.len() as u64, Advice::LargerSlots)?;
        let layout = tiers.of_slot(file.extents.first().map_or(0, |extent| extent.slot));
        let slot_bytes = layout.slot_bytes();
        let slots = layout.first_slot()..layout.first_slot() + layout.slots();
        if file.extents.len() as u64 != file.size.div_ceil(slot_bytes).max(1) {
            return Err(misplaced(file));
        }
        for (slot, bytes, file_offset) in spans(&file.extents, file.size, slot_bytes) {
            if !slots.contains(&slot) || bytes.end > slot_bytes {
                return Err(misplaced(file));
            }
            if !bytes.is_empty() {
                occupants.push(Occupant { slot, bytes, file: index, file_offset });
            }
        }
    }
    occupants.sort_unstable_by_key(|occupant| (occupant.slot, occupant.bytes.start));
    match occupants.windows(2).find(|w| w[0].slot == w[1].slot && w[0].bytes.end > w[1].bytes.start)
    {
        Some(overlap) => Err(misplaced(&files[overlap[1].file])),
        None => Ok(occupants),
    }
}
