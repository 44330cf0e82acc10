//! A cache's coded data in its present edition: the file that was placed, seen through its patch.

use std::sync::Arc;

use super::Owner;
use super::body::{Address, Section};
use super::cache::CacheData;
use super::envelope::Envelope;
use super::patch::{Patch, Runs};
use super::records::{BodyReader, BodyWriter, RecordReader};
use crate::catalog::PlacementId;
use crate::catalog::layout::Part;
use crate::storage::Source;
use crate::{Catalog, Result};

/// A rewrite moves about this many bytes at a time.
const COPY_BYTES: usize = 1 << 20;

/// What neither the patch nor the data has is zero, as a slot that was added is at first.
pub(crate) struct CodedData {
    /// It has the present edition's placement.
    pub(crate) owner: Owner,
    base: Arc<CacheData>,
    patch: Option<Patch>,
    parts: Vec<Part>,
}

impl CodedData {
    /// For data of the catalog's own edition.
    pub(crate) fn whole(catalog: &Catalog, base: CacheData) -> Result<Self> {
        base.expect(catalog)?;
        let parts = catalog.tiers().parts().copied().collect();
        Ok(Self { owner: base.owner, base: Arc::new(base), patch: None, parts })
    }

    /// For data of an earlier edition, and the patch that brings it to the catalog's.
    pub(crate) fn patched(catalog: &Catalog, base: Arc<CacheData>, patch: &Source) -> Result<Self> {
        let source = patch;
        let patch = Patch::parse(&Envelope::read(patch, 0)?)?;
        let owner = Owner { placement: catalog.id(), ..base.owner };
        owner.expect(patch.owner, source.label())?;
        patch.base.expect(base.owner.placement, base.reader.source().label())?;
        let parts: Vec<Part> = catalog.tiers().parts().copied().collect();
        let grew_into = |(section, part): (&Section, &Part)| {
            let then = section.striping;
            let now = part.striping;
            let held = part.size.held as u64;
            let is_pinned = catalog.tiers()[part.tier].is_pinned();
            (then.subfiles, then.block) == (now.subfiles, now.block)
                && (then.bytes == now.bytes || (is_pinned && then.bytes < now.bytes))
                && section.stripes == (0..then.stripes())
                && matches!(section.records[..], [blocks]
                    if blocks <= part.size.cache_record() && blocks.is_multiple_of(held))
        };
        let sections = base.reader.body().sections();
        let fits = sections.len() <= parts.len() && sections.iter().zip(&parts).all(grew_into);
        if !fits || catalog.layout().system.check_user(owner.user).is_err() {
            return Err(base.reader.source().damaged("its header disagrees with the catalog"));
        }
        if !patch.fits(catalog.tiers()) {
            return Err(source.damaged("its header disagrees with the catalog"));
        }
        Ok(Self { owner, base, patch: Some(patch), parts })
    }

    /// The size of its files.
    pub(crate) fn stored_bytes(&self) -> u64 {
        self.base.reader.end() + self.patch.as_ref().map_or(0, |patch| patch.reader.end())
    }

    /// Its base under a later patch.
    pub(crate) fn with_patch(&self, catalog: &Catalog, patch: &Source) -> Result<Self> {
        Self::patched(catalog, Arc::clone(&self.base), patch)
    }

    pub(crate) fn source(&self) -> &Source {
        self.base.reader.source()
    }

    pub(crate) fn base_placement(&self) -> PlacementId {
        self.base.owner.placement
    }

    pub(crate) fn patched_runs(&self) -> Option<&Runs> {
        self.patch.as_ref().map(|patch| &patch.runs)
    }

    pub(crate) fn verify(&self) -> Result<()> {
        self.base.reader.verify()?;
        match self.patch.as_ref() {
            Some(patch) => patch.reader.verify(),
            None => Ok(()),
        }
    }

    pub(crate) fn record(&self, at: Address) -> DataRecord<'_> {
        let base = self.base_with(at).map(|(base, len)| (base.record(at), len));
        DataRecord { base, patch: self.patch.is_some().then_some((self, at)), done: 0 }
    }

    /// Reads one slot's share of a record, for a caller that has a better check than its checksum.
    pub(crate) fn read_share(&self, at: Address, slot: usize, share: &mut [u8]) -> Result<()> {
        let offset = (slot * share.len()) as u64;
        if !self.read_patch(at, slot, share)? {
            match self.base_with(at).filter(|&(_, len)| offset < len) {
                Some((base, _)) => base.read_unchecked(at, offset, share)?,
                None => share.fill(0),
            }
        }
        Ok(())
    }

    /// Writes all of it as data that needs no patch.
    pub(crate) fn rewrite(&self, target: &BodyWriter, done: impl Fn() -> Result<()>) -> Result<()> {
        let mut buffer = Vec::new();
        for part in self.parts.iter().filter(|part| part.size.held > 0) {
            for stripe in 0..part.striping.stripes() {
                let at = Address { section: part.section, stripe, record: 0 };
                let mut from = self.record(at);
                let mut to = target.record(at);
                let share = self.share_len(at);
                let slots = part.size.slots();
                let step = (COPY_BYTES / share).max(1);
                for first in (0..slots).step_by(step) {
                    buffer.resize(step.min(slots - first) * share, 0);
                    from.read(&mut buffer)?;
                    to.write(&buffer)?;
                    done()?;
                }
            }
        }
        Ok(())
    }

    fn share_len(&self, at: Address) -> usize {
        let part = &self.parts[at.section];
        part.size.held * part.striping.block_len(at.stripe)
    }

    /// The base and the length of its record, unless it has none of the present block length.
    fn base_with(&self, at: Address) -> Option<(&BodyReader, u64)> {
        let section = self.base.reader.body().sections().get(at.section)?;
        let len = section.striping.block_len(at.stripe);
        (len > 0 && len == self.parts[at.section].striping.block_len(at.stripe))
            .then(|| (&self.base.reader, section.records[0] * len as u64))
    }

    /// Returns whether the patch has this share.
    fn read_patch(&self, at: Address, slot: usize, share: &mut [u8]) -> Result<bool> {
        let Some(patch) = &self.patch else { return Ok(false) };
        let Some(within) = patch.runs.find(at, slot) else { return Ok(false) };
        patch.reader.record(within).read(share).map(|_| true)
    }
}

/// A record that has a share for each slot.
pub(crate) struct DataRecord<'a> {
    /// It may end before the last slots.
    base: Option<(RecordReader<'a>, u64)>,
    patch: Option<(&'a CodedData, Address)>,
    done: u64,
}

impl<'a> From<RecordReader<'a>> for DataRecord<'a> {
    fn from(record: RecordReader<'a>) -> Self {
        Self { base: Some((record, u64::MAX)), patch: None, done: 0 }
    }
}

impl DataRecord<'_> {
    /// Reads the shares of the next slots. They can be trusted only once the last has been read.
    pub(crate) fn read(&mut self, shares: &mut [u8]) -> Result<()> {
        let mut stored = 0;
        if let Some((base, len)) = &mut self.base {
            stored = len.saturating_sub(self.done).min(shares.len() as u64) as usize;
            base.read(&mut shares[..stored])?;
        }
        shares[stored..].fill(0);
        if let Some((data, at)) = self.patch.filter(|_| !shares.is_empty()) {
            let len = data.share_len(at);
            for (share, slot) in shares.chunks_mut(len).zip((self.done / len as u64) as usize..) {
                data.read_patch(at, slot, share)?;
            }
        }
        self.done += shares.len() as u64;
        Ok(())
    }
}
