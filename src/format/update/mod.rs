//! An update: how a catalog changes into its next edition, and the bytes that caches need to follow.
//!
//! The header has the changes to the catalog. The body is one run of bytes, and the two catalogs
//! determine what lies where in it.

pub(crate) mod delta;

use std::io::Write;

use self::delta::unchanged::Unchanged;
use super::body::{Address, Body, Section};
use super::envelope::{Envelope, Kind, Reader, Seal};
use super::records::{BodyReader, checksum};
use crate::catalog::fingerprint::Fingerprint;
use crate::catalog::name::Name;
use crate::catalog::striping::Striping;
use crate::catalog::tiers::TierSize;
use crate::catalog::{Catalog, CatalogFile, Extent, Grouping, PlacementId};
use crate::storage::fields::Writer;
use crate::{Error, Result, limits};

const ROLE: &str = "the update";
const RECORD_BYTES: u32 = 1 << 20;

/// What an update carries for one tier, beyond its new files.
#[derive(Clone, Copy, Default)]
pub(crate) struct Terms {
    /// Whether it has the old bytes of all the files that left the tier. Keys need those.
    pub(crate) old_bytes: bool,
    /// An old slot that it has whole, so that a pad can grow and keep the sum of its elements.
    pub(crate) anchor: Option<u32>,
}

/// How one sorted list becomes another.
struct Edit<T> {
    /// Places in the old list, in ascending order.
    removed: Vec<u32>,
    added: Vec<T>,
}

impl<T: Clone + PartialEq> Edit<T> {
    fn between(old: &[T], new: &[T], name: fn(&T) -> &Name) -> Self {
        let lacks = |list: &[T], item: &T| {
            let place = list.binary_search_by(|other| name(other).cmp(name(item)));
            place.ok().is_none_or(|place| list[place] != *item)
        };
        Self {
            removed: (0..old.len() as u32).filter(|&at| lacks(new, &old[at as usize])).collect(),
            added: new.iter().filter(|item| lacks(old, item)).cloned().collect(),
        }
    }

    fn applied_to(&self, old: impl Iterator<Item = T>, name: fn(&T) -> &Name) -> Vec<T> {
        let kept = old.zip(0..).filter(|(_, at)| self.removed.binary_search(at).is_err());
        let mut new: Vec<T> = kept.map(|(item, _)| item).chain(self.added.clone()).collect();
        new.sort_by(|a, b| name(a).cmp(name(b)));
        new
    }

    fn write(&self, header: &mut Writer, write: impl FnMut(&mut Writer, &T)) {
        header.list(&self.removed, |header, &at| _ = header.u32(at)).list(&self.added, write);
    }

    fn read(reader: &mut Reader, read: fn(&mut Reader) -> Result<T>) -> Result<Self> {
        let removed = reader.list(&limits::FILES, Reader::u32)?;
        reader.require(removed.is_sorted(), "has its removals out of order")?;
        Ok(Self { removed, added: reader.list(&limits::FILES, read)? })
    }
}

/// All of an update but its body.
pub(crate) struct Changes {
    pub(crate) leads_to: PlacementId,
    /// It equals `leads_to` in an update that changes nothing.
    pub(crate) follows: PlacementId,
    /// The identifier of edition 0.
    pub(crate) origin: PlacementId,
    /// The edition that it leads to.
    pub(crate) edition: u32,
    one_per_slot: bool,
    sizes: Vec<TierSize>,
    pub(crate) terms: Vec<Terms>,
    pub(crate) unchanged: Vec<Unchanged>,
    files: Edit<CatalogFile>,
    bundles: Edit<Name>,
    fingerprints: Vec<(u32, Fingerprint)>,
}

impl Changes {
    pub(crate) fn between(
        old: &Catalog,
        new: &Catalog,
        terms: Vec<Terms>,
        unchanged: Vec<Unchanged>,
    ) -> Self {
        let files: Vec<_> = old.files_within(new.tiers()).collect();
        let carried = old.fingerprints_within(new.tiers());
        let fingerprints = (0..).zip(new.fingerprints().iter().copied());
        Self {
            leads_to: new.id(),
            follows: old.id(),
            origin: old.origin(),
            edition: new.edition(),
            one_per_slot: new.grouping().one_per_slot,
            sizes: new.tiers().sizes(),
            terms,
            unchanged,
            files: Edit::between(&files, new.files(), CatalogFile::name),
            bundles: Edit::between(&old.grouping().bundles, &new.grouping().bundles, |name| name),
            fingerprints: fingerprints.filter(|&(at, it)| carried[at as usize] != it).collect(),
        }
    }

    /// The catalog that it leads to, from the one that it follows.
    pub(crate) fn applied_to(&self, old: &Catalog) -> Result<Catalog> {
        let tiers = old.tiers().grown(&self.sizes)?;
        // A few bytes of a header must not order terabytes of zeros.
        let added = || self.files.added.iter();
        let extents: usize = added().map(CatalogFile::slots).sum();
        let bytes = added().fold(1, |sum, file| file.size.saturating_add(sum));
        if (tiers.slots() - old.tiers().slots()) as usize > extents
            || tiers.pinned_bytes() - old.tiers().pinned_bytes() > bytes
        {
            return Err(Error::invalid("it adds more room than its files take"));
        }
        let mut fingerprints = old.fingerprints_within(&tiers);
        for &(slot, fingerprint) in &self.fingerprints {
            let lacking = || Error::invalid("it has a fingerprint for a slot that there is not");
            *fingerprints.get_mut(slot as usize).ok_or_else(lacking)? = fingerprint;
        }
        let files = self.files.applied_to(old.files_within(&tiers), CatalogFile::name);
        let bundles = self.bundles.applied_to(old.grouping().bundles.iter().cloned(), |name| name);
        let grouping =
            Grouping { bundles, one_per_slot: self.one_per_slot, ..old.grouping().clone() };
        let new = old.followed_by(tiers, grouping, files, fingerprints)?;
        if (new.id(), new.edition()) != (self.leads_to, self.edition) {
            return Err(Error::invalid("its changes do not give the catalog that it names"));
        }
        if self.one_per_slot != old.gives_each_file_a_slot() {
            return Err(Error::invalid("it changes how files are packed"));
        }
        expect_room_is_used(old, &new)?;
        Ok(new)
    }

    fn version(&self) -> u32 {
        if self.unchanged.is_empty() { 2 } else { 3 }
    }

    fn write(&self, header: &mut Writer) {
        header.array(&self.leads_to.0).array(&self.follows.0).array(&self.origin.0);
        header.u32(self.edition).u8(self.one_per_slot.into());
        let tiers: Vec<_> = self.sizes.iter().zip(&self.terms).collect();
        header.list(&tiers, |header, (size, terms)| {
            header.u32(size.slots).u64(size.slot_bytes).u32(size.block_bytes);
            header.u8(terms.old_bytes.into()).u32(terms.anchor.map_or(0, |slot| slot + 1));
        });
        self.files.write(header, |header, file| file.write(header));
        self.bundles.write(header, |header, name| _ = header.bytes(name.as_bytes()));
        header.list(&self.fingerprints, |header, (slot, it)| _ = header.u32(*slot).array(&it.0));
        if self.version() > 2 {
            header.list(&self.unchanged, Unchanged::write);
        }
    }

    fn read(reader: &mut Reader) -> Result<Self> {
        let mut id = || reader.array().map(PlacementId);
        let leads_to = id()?;
        let follows = id()?;
        let origin = id()?;
        let edition = reader.count(&limits::EDITIONS)?;
        let one_per_slot = reader.flag()?;
        let tiers = reader.list(&limits::TIERS, |reader| {
            let slots = reader.u32()?;
            let slot_bytes = reader.u64()?;
            let block_bytes = reader.u32()?;
            let terms = Terms { old_bytes: reader.flag()?, anchor: reader.u32()?.checked_sub(1) };
            Ok((TierSize { slots, slot_bytes, block_bytes }, terms))
        })?;
        let (sizes, terms) = tiers.into_iter().unzip();
        let files = Edit::read(reader, read_file)?;
        let bundles = Edit::read(reader, read_name)?;
        let fingerprints = reader
            .list(&limits::SLOTS, |reader| Ok((reader.u32()?, Fingerprint(reader.array()?))))?;
        let mut unchanged = Vec::new();
        if reader.version > 2 {
            unchanged = reader.list(&limits::FILES, Unchanged::read)?;
        }
        Ok(Self {
            leads_to,
            follows,
            origin,
            edition,
            one_per_slot,
            sizes,
            terms,
            unchanged,
            files,
            bundles,
            fingerprints,
        })
    }
}

/// Each slot costs a user digests and time for all its stripes, however little it holds. A writer
/// adds one only when no gap will do, so any two new ones hold more than one could.
fn expect_room_is_used(old: &Catalog, new: &Catalog) -> Result<()> {
    for layout in new.tiers().iter() {
        let Some(before) = old.tiers().get(layout.tier()) else {
            layout.parts()[0].expect_sensible_blocks()?;
            continue;
        };
        if layout.slot_bytes() > before.slot_bytes() {
            layout.parts()[0].expect_sensible_blocks()?;
        }
        let added = layout.first_slot() + before.slots()..layout.first_slot() + layout.slots();
        let occupants = added.clone().flat_map(|slot| new.occupants(slot, &(0..u64::MAX)));
        let bytes: u64 = occupants.map(|occupant| occupant.bytes.end - occupant.bytes.start).sum();
        if !new.grouping().one_per_slot && added.len() as u64 > 2 * bytes / layout.slot_bytes() + 1
        {
            return Err(Error::invalid("it adds more room than its files take"));
        }
    }
    Ok(())
}

fn read_name(reader: &mut Reader) -> Result<Name> {
    let bytes = reader.bytes(&limits::NAME_BYTES)?;
    Name::new(bytes).map_err(|_| reader.malformed("has a name that no file can have"))
}

fn read_file(reader: &mut Reader) -> Result<CatalogFile> {
    let name = read_name(reader)?;
    let size = reader.u64()?;
    let blake3 = reader.array()?;
    let extent = |reader: &mut Reader| Ok(Extent { slot: reader.u32()?, offset: reader.u64()? });
    Ok(CatalogFile { name, size, blake3, extents: reader.list(&limits::EXTENTS, extent)? })
}

fn body(bytes: u64) -> Body {
    let striping = Striping { bytes, subfiles: 1, block: RECORD_BYTES };
    let section = Section { striping, stripes: 0..striping.stripes(), records: vec![1] };
    Body::new(Vec::from_iter((bytes > 0).then_some(section)))
}

fn address(record: u64) -> Address {
    Address { section: 0, stripe: record, record: 0 }
}

/// Writes an update from its first byte to its last.
pub(crate) struct UpdateWriter<'a> {
    output: &'a mut dyn Write,
    seal: Seal,
    record: Vec<u8>,
    records_done: u64,
    written: u64,
}

impl<'a> UpdateWriter<'a> {
    /// The body is to have `bytes` bytes.
    pub(crate) fn start(output: &'a mut dyn Write, changes: &Changes, bytes: u64) -> Result<Self> {
        let mut header = Writer::default();
        changes.write(&mut header);
        header.u64(bytes);
        let remedy = "change fewer files at a time, or place the library anew";
        limits::HEADER_BYTES.check(header.as_bytes().len() as u64, remedy)?;
        let sealed = header.seal_version(Kind::Update, changes.version())?;
        output.write_all(&sealed.bytes).map_err(|cause| Error::io("write", ROLE, cause))?;
        let written = sealed.bytes.len() as u64;
        Ok(Self { output, seal: sealed.seal, record: Vec::new(), records_done: 0, written })
    }

    /// The size of the whole update, if its body is to have `bytes` bytes and none is written yet.
    pub(crate) fn size_with(&self, bytes: u64) -> u64 {
        self.written + body(bytes).len()
    }

    pub(crate) fn push(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let room = RECORD_BYTES as usize - self.record.len();
            let (taken, rest) = bytes.split_at(room.min(bytes.len()));
            self.record.extend_from_slice(taken);
            if taken.len() == room {
                self.end_record()?;
            }
            bytes = rest;
        }
        Ok(())
    }

    /// Returns the size of the whole update.
    pub(crate) fn finish(mut self) -> Result<u64> {
        if !self.record.is_empty() {
            self.end_record()?;
        }
        self.output.flush().map(|()| self.written).map_err(|cause| Error::io("write", ROLE, cause))
    }

    fn end_record(&mut self) -> Result<()> {
        let checksum = checksum(&self.record, &self.seal, address(self.records_done));
        self.record.extend(checksum);
        self.output.write_all(&self.record).map_err(|cause| Error::io("write", ROLE, cause))?;
        self.records_done += 1;
        self.written += self.record.len() as u64;
        self.record.clear();
        Ok(())
    }
}

/// An update whose header has been read.
pub(crate) struct UpdateFile {
    pub(crate) changes: Changes,
    /// The size of the body, without its checksums.
    pub(crate) bytes: u64,
    pub(crate) reader: BodyReader,
}

impl UpdateFile {
    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        let (changes, bytes) =
            envelope.parse(Kind::Update, |reader| Ok((Changes::read(reader)?, reader.u64()?)))?;
        limits::LIBRARY_BYTES.check_in(bytes / 2, envelope.source.label())?;
        let reader = BodyReader::new(envelope, body(bytes));
        reader.expect_size()?;
        Ok(Self { changes, bytes, reader })
    }

    /// Reads from the body, once its checksums have been verified.
    pub(crate) fn read(&self, mut bytes: &mut [u8], mut offset: u64) -> Result<()> {
        let record_bytes = u64::from(RECORD_BYTES);
        while !bytes.is_empty() {
            let within = offset % record_bytes;
            let (head, rest) =
                bytes.split_at_mut(bytes.len().min((record_bytes - within) as usize));
            self.reader.read_unchecked(address(offset / record_bytes), within, head)?;
            offset += head.len() as u64;
            bytes = rest;
        }
        Ok(())
    }
}
