//! What updates have changed in a cache's coded data. It lies beside that data, so that a small
//! update writes little, and a reader never meets a file that is half changed.

use std::ops::Range;

use super::body::{Address, Body, Section};
use super::envelope::{Envelope, Kind, Reader};
use super::records::{BodyReader, BodyWriter};
use super::{Owner, ranges};
use crate::catalog::PlacementId;
use crate::catalog::tiers::Tiers;
use crate::storage::WriteAt;
use crate::storage::fields::Writer;
use crate::{Result, limits};

pub(crate) const ROLE: &str = "the cache's patch";

/// Consecutive stripes of one slot. Each has a record, with the blocks that the cache holds of it.
#[derive(Clone)]
pub(crate) struct Run {
    /// The part, by its section in the coded data.
    pub(crate) section: usize,
    /// It counts from the tier's first.
    pub(crate) slot: usize,
    pub(crate) stripes: Range<u64>,
}

/// Runs in ascending order, none of which overlap.
#[derive(Default)]
pub(crate) struct Runs(Vec<Run>);

impl Runs {
    pub(crate) fn merging(mut runs: Vec<Run>) -> Self {
        runs.sort_unstable_by_key(|run| (run.section, run.slot, run.stripes.start));
        let alike = |a: &Run, b: &Run| (a.section, a.slot) == (b.section, b.slot);
        ranges::join(&mut runs, |run| &mut run.stripes, alike);
        Self(runs)
    }

    pub(crate) fn as_slice(&self) -> &[Run] {
        &self.0
    }

    /// Where a patch of these runs has one slot's share of the coded data's record `at`.
    pub(crate) fn find(&self, at: Address, slot: usize) -> Option<Address> {
        let wanted = (at.section, slot, at.stripe);
        let index =
            self.0.partition_point(|run| (run.section, run.slot, run.stripes.end) <= wanted);
        let run = self.0.get(index)?;
        ((run.section, run.slot, run.stripes.start) <= wanted).then_some(Address {
            section: index,
            stripe: at.stripe,
            record: 0,
        })
    }

    fn body(&self, shares: &Body) -> Body {
        let section = |run: &Run| Section {
            stripes: run.stripes.clone(),
            ..shares.sections()[run.section].clone()
        };
        Body::new(self.0.iter().map(section).collect())
    }
}

/// The coded data of one slot of each tier.
fn shares(tiers: &Tiers) -> Body {
    tiers.body(|size| size.held as u64)
}

fn header(owner: Owner, base: PlacementId, tiers: &Tiers, runs: &Runs) -> Writer {
    let mut header = Writer::default();
    owner.write(&mut header);
    shares(tiers).write(header.array(&base.0));
    header.list(&runs.0, |header, run| {
        header.u32(run.section as u32).u32(run.slot as u32);
        header.u64(run.stripes.start).u64(run.stripes.end);
    });
    header
}

pub(crate) fn file_bytes(tiers: &Tiers, runs: &Runs) -> u64 {
    let header = header(Owner::NOBODY, Owner::NOBODY.placement, tiers, runs);
    runs.body(&shares(tiers)).len().saturating_add(header.sealed_len())
}

/// `base` is the placement that the coded data states.
pub(crate) fn start<'a>(
    target: &'a dyn WriteAt,
    (owner, base): (Owner, PlacementId),
    tiers: &Tiers,
    runs: &Runs,
) -> Result<BodyWriter<'a>> {
    limits::RUNS.check(runs.0.len() as u64, "start again from a whole feed")?;
    let sealed = header(owner, base, tiers, runs).seal(Kind::Patch)?;
    BodyWriter::start(target, ROLE, 0, &sealed, runs.body(&shares(tiers)))
}

pub(crate) struct Patch {
    pub(crate) owner: Owner,
    pub(crate) base: PlacementId,
    shares: Body,
    pub(crate) runs: Runs,
    pub(crate) reader: BodyReader,
}

impl Patch {
    pub(crate) fn parse(envelope: &Envelope) -> Result<Self> {
        let patch = envelope.parse(Kind::Patch, |reader| {
            let owner = Owner::read(reader)?;
            let base = PlacementId(reader.array()?);
            let shares = Body::read(reader)?;
            let runs = Runs(reader.list(&limits::RUNS, |reader| read_run(reader, &shares))?);
            let in_order = runs.0.is_sorted_by(|a, b| {
                (a.section, a.slot, a.stripes.end) <= (b.section, b.slot, b.stripes.start)
            });
            reader.require(in_order, "has its runs out of order")?;
            let body = runs.body(&shares);
            reader.require(body.len() < 1 << 62, "describes more bytes than a file can hold")?;
            Ok(Self { owner, base, shares, runs, reader: BodyReader::new(envelope, body) })
        })?;
        patch.reader.expect_size()?;
        Ok(patch)
    }

    pub(super) fn fits(&self, tiers: &Tiers) -> bool {
        let slots: Vec<usize> = tiers.parts().map(|part| part.size.slots()).collect();
        self.shares == shares(tiers) && self.runs.0.iter().all(|run| run.slot < slots[run.section])
    }
}

fn read_run(reader: &mut Reader, shares: &Body) -> Result<Run> {
    let section = reader.u32()? as usize;
    let slot = reader.u32()? as usize;
    let stripes = reader.u64()?..reader.u64()?;
    let sound = shares.sections().get(section).is_some_and(|share| {
        share.records.len() == 1 && !stripes.is_empty() && stripes.end <= share.striping.stripes()
    });
    reader.require(sound, "describes impossible stripes")?;
    Ok(Run { section, slot, stripes })
}
