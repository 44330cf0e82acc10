//! Makes a cache's patch and digests for the next edition.

use std::ops::Range;

use super::deltas::{Coder, segments};
use crate::catalog::layout::Part;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::engine::Work;
use crate::format::body::Address;
use crate::format::coded_data::CodedData;
use crate::format::patch::{self, Run, Runs};
use crate::format::records::BodyWriter;
use crate::format::update::delta::{Delta, SlotDelta};
use crate::format::{cache, digests};
use crate::user::Cache;
use crate::user::cache::edition::NextEdition;
use crate::user::cache::store::Item;
use crate::user::make::holdings::{self, Holding};
use crate::{Catalog, Result, Source, field, scheme};

/// Each update copies the patch. Once that is more than one part in so many of the coded data, the
/// data is written anew instead, which takes no longer than a few such copies.
const DATA_PER_PATCH: u64 = 8;
const MOST_THREADS: usize = 64;

fn address(part: &Part, stripe: u64) -> Address {
    Address { section: part.section, stripe, record: 0 }
}

pub(super) struct PatchRuns {
    /// Those that the update changes.
    changed: Runs,
    /// Those, and the present patch's.
    all: Runs,
}

impl PatchRuns {
    pub(super) fn new(cache: &Cache, catalog: &Catalog, delta: &Delta) -> Self {
        let mut changed = Vec::new();
        for part in catalog.tiers().parts().filter(|part| part.size.held > 0) {
            for change in &delta.tiers[part.tier].deltas {
                let run = |stripes| Run { section: part.section, slot: change.slot, stripes };
                changed.extend(change.stripes(part).into_iter().map(run));
            }
        }
        let present = cache.data().patched_runs().map_or(&[][..], Runs::as_slice);
        Self { all: Runs::merging([present, &changed].concat()), changed: Runs::merging(changed) }
    }

    /// The size of the next patch.
    pub(super) fn bytes(&self, catalog: &Catalog) -> u64 {
        patch::file_bytes(catalog.tiers(), &self.all)
    }
}

pub(super) fn make_patch(
    coder: &Coder,
    runs: &PatchRuns,
    next: &mut NextEdition,
    work: &mut Work,
) -> Result<()> {
    let old = coder.cache.data();
    let tiers = coder.catalog.tiers();
    let len = runs.bytes(coder.catalog);
    let file = next.stage(Item::Patch, len)?;
    let patch = patch::start(&*file, (coder.owner(), old.base_placement()), tiers, &runs.all)?;
    copy_unchanged(coder, runs, &patch)?;
    for part in tiers.parts().filter(|part| part.size.held > 0) {
        code_part(coder, part, &runs.all, &patch, work)?;
    }
    let patched = old.with_patch(coder.catalog, &Source::shared(patch::ROLE, file.clone()))?;
    // A cache that is not in a folder does not own the storage of its data.
    if len > tiers.cache_bytes() / DATA_PER_PATCH && coder.cache.folder().is_some() {
        let data = next.stage(Item::Data, tiers.cache_bytes())?;
        patched.rewrite(&cache::start(&*data, coder.owner(), tiers)?, || coder.monitor.check())?;
        next.unstage(Item::Patch);
    }
    coder.monitor.advance(len)
}

fn copy_unchanged(coder: &Coder, runs: &PatchRuns, patch: &BodyWriter) -> Result<()> {
    let old: &CodedData = coder.cache.data();
    let parts: Vec<&Part> = coder.catalog.tiers().parts().collect();
    let mut share = Vec::new();
    for (index, run) in runs.all.as_slice().iter().enumerate() {
        let part = parts[run.section];
        for at in run.stripes.clone().map(|stripe| address(part, stripe)) {
            if runs.changed.find(at, run.slot).is_none() {
                share.resize(part.size.held * part.striping.block_len(at.stripe), 0);
                coder.monitor.check()?;
                old.read_share(at, run.slot, &mut share)?;
                patch.record(Address { section: index, ..at }).write(&share)?;
            }
        }
    }
    Ok(())
}

fn code_part(
    coder: &Coder,
    part: &Part,
    runs: &Runs,
    patch: &BodyWriter,
    work: &mut Work,
) -> Result<()> {
    let all = &coder.delta.tiers[part.tier].deltas;
    let code = scheme::code(&part.size);
    let holding = Holding { user: coder.cache.user(), secret: None };
    for segment in segments(part, all).into_iter().filter(|segment| !segment.deltas.is_empty()) {
        let deltas: Vec<&SlotDelta> = segment.deltas.iter().map(|&change| &all[change]).collect();
        let add = |stripe: u64, slots: Range<usize>, blocks: &[u8]| {
            let at = address(part, stripe);
            let mut share = vec![0; blocks.len() / slots.len()];
            for (change, coded) in deltas[slots].iter().zip(blocks.chunks(share.len())) {
                if change.replaces(part, stripe) {
                    share.fill(0)
                } else {
                    coder.cache.data().read_share(at, change.slot, &mut share)?
                }
                field::add(&mut share, coded);
                let within = runs.find(at, change.slot).expect("the runs have every change");
                patch.record(within).write(&share)?;
            }
            Ok(())
        };
        let made = holdings::program(part, &*code, &(0..deltas.len()), &[holding], false);
        coder.run(part, segment.stripes, &deltas, &made.program, &add, work)?;
    }
    Ok(())
}

/// Digests are linear too, so they follow as the coded data does.
pub(super) fn make_digests(coder: &Coder, next: &mut NextEdition) -> Result<()> {
    let Some(old) = coder.cache.digests()? else { return Ok(()) };
    let tiers = coder.catalog.tiers();
    let cpu = &coder.engine.core.cpu;
    let file = next.stage(Item::Digests, tiers.digest_bytes())?;
    let writer = digests::start(&*file, coder.owner(), &old.seed, tiers)?;
    let key = DigestKey::new(&old.seed, cpu.kernel);
    for part in tiers.parts() {
        let deltas = &coder.delta.tiers[part.tier].deltas;
        let before = old.reader.body().sections().get(part.section);
        let segments = segments(part, deltas);
        let stripes =
            segments.iter().flat_map(|it| it.stripes.clone().map(|stripe| (stripe, &it.deltas)));
        cpu.threads.for_each(
            MOST_THREADS,
            stripes,
            |(stripe, changed), blocks: &mut Vec<u8>| {
                coder.monitor.check()?;
                let at = address(part, stripe);
                let mut record = vec![0; part.size.slots() * DIGEST_BYTES];
                if let Some(before) = before.filter(|before| before.stripes.contains(&stripe)) {
                    let known = before.records[0] as usize * DIGEST_BYTES;
                    old.reader.record(at).read(&mut record[..known])?;
                }
                for change in changed.iter().map(|&change| &deltas[change]) {
                    let mut digest = [0; DIGEST_BYTES];
                    blocks.resize(part.size.subfiles * part.striping.block_len(stripe), 0);
                    change.read(coder.update, part, stripe, blocks)?;
                    key.digest(blocks, &mut digest)?;
                    let own = &mut record[change.slot * DIGEST_BYTES..][..DIGEST_BYTES];
                    if change.replaces(part, stripe) {
                        own.fill(0);
                    }
                    field::add(own, &digest);
                }
                writer.record(at).write(&record)
            },
        )?;
    }
    Ok(())
}
