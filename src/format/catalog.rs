//! The public description of a placement: its layout, and where each file lies in the slots.

use std::ffi::OsStr;
use std::fmt;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::PlacementId;
use super::envelope::Writer;
use super::fingerprint::Fingerprint;
use super::layout::Layout;
use super::name::{self, Name};
use super::request::Request;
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

    /// How many slots it lies in. A request for it spends as many keys.
    pub fn slots(&self) -> usize {
        self.extents.len()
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
pub(crate) struct Occupant {
    pub(crate) slot: u32,
    pub(crate) bytes: Range<u64>,
    pub(crate) file: usize,
    pub(crate) file_offset: u64,
}

/// Everything public about a placement. Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<Contents>);

struct Contents {
    id: PlacementId,
    layout: Layout,
    files: Vec<CatalogFile>,
    fingerprints: Vec<Fingerprint>,
    /// In order of slot, then offset.
    occupants: Vec<Occupant>,
    /// The most slots that any one file lies in.
    most_extents: usize,
}

impl Catalog {
    pub(crate) fn new(
        layout: Layout,
        files: Vec<CatalogFile>,
        fingerprints: Vec<Fingerprint>,
    ) -> Result<Self> {
        if fingerprints.len() != layout.slots() as usize {
            return Err(Error::invalid("the slots and their fingerprints differ in number"));
        }
        if files.is_empty() || !files.is_sorted_by(|a, b| a.name < b.name) {
            return Err(Error::invalid("the files are missing, repeated or out of order"));
        }
        let occupants = occupants(&layout, &files)?;
        let id = identify(&layout, &files, &fingerprints);
        let most_extents = files.iter().map(CatalogFile::slots).fold(1, usize::max);
        Ok(Self(Arc::new(Contents { id, layout, files, fingerprints, occupants, most_extents })))
    }

    /// The placement's identifier.
    pub fn id(&self) -> PlacementId {
        self.0.id
    }

    /// The placement's parameters and sizes.
    pub fn layout(&self) -> &Layout {
        &self.0.layout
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

    /// Checks that a request is well formed for this placement. A server that gathers requests
    /// can so turn a bad one away at once, where it would otherwise fail the whole delivery.
    pub fn check_request(&self, request: &Request) -> Result<()> {
        request.expect(self.id(), self.layout())?;
        // Each query costs the server a round, so a short request could order thousands.
        let (slots, most) = (request.slots(), self.0.most_extents);
        if slots > most {
            let reason = format!("it asks for {slots} slots, and no file lies in more than {most}");
            return Err(Error::damaged(&request.label, reason));
        }
        Ok(())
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
fn occupants(layout: &Layout, files: &[CatalogFile]) -> Result<Vec<Occupant>> {
    let slot_bytes = layout.slot_bytes();
    let misplaced =
        |file: &CatalogFile| Error::invalid(format!("\"{}\" does not fit its slots", file.name));
    // All but a file's last extent have a slot to themselves.
    if files.iter().map(CatalogFile::slots).sum::<usize>() > files.len() + layout.slots() as usize {
        return Err(Error::invalid("the files have more extents than the slots can hold"));
    }
    let mut occupants = Vec::new();
    for (index, file) in files.iter().enumerate() {
        limits::EXTENTS.check(file.extents.len() as u64, Advice::LargerSlots)?;
        if file.extents.len() as u64 != file.size.div_ceil(slot_bytes).max(1) {
            return Err(misplaced(file));
        }
        for (slot, bytes, file_offset) in spans(&file.extents, file.size, slot_bytes) {
            if slot >= layout.slots() || bytes.end > slot_bytes {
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

/// Hashes the values and not their JSON, so that reformatting a catalog does not change it.
fn identify(layout: &Layout, files: &[CatalogFile], fingerprints: &[Fingerprint]) -> PlacementId {
    let mut hasher = blake3::Hasher::new();
    let mut fields = Writer::default();
    fields.array(b"veilcast placement 1").u32(layout.users()).u32(layout.active());
    fields.bytes(layout.demands().name().as_bytes()).u8(layout.private().into());
    fields.list(layout.parts(), |fields, part| {
        fields.bytes(part.scheme().name().as_bytes()).u32(part.t());
        fields.u64(part.bytes()).u32(part.striping.block);
    });
    hasher.update(fields.u32(layout.slots()).u32(files.len() as u32).as_bytes());
    for fingerprint in fingerprints {
        hasher.update(&fingerprint.0);
    }
    for file in files {
        let mut fields = Writer::default();
        fields.bytes(file.name.as_bytes()).u64(file.size).array(&file.blake3);
        fields.list(&file.extents, |fields, extent| _ = fields.u32(extent.slot).u64(extent.offset));
        hasher.update(fields.as_bytes());
    }
    PlacementId(*hasher.finalize().as_bytes())
}
