//! Makes a cache's patch and digests for the next edition.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use super::layers::{Coder, segments};
use crate::catalog::layout::Part;
use crate::check::digest::{DIGEST_BYTES, DigestKey};
use crate::engine::Work;
use crate::format::body::Address;
use crate::format::coded_data::CodedData;
use crate::format::delta::{Delta, Layer};
use crate::format::patch::{self, Run, Runs};
use crate::format::records::BodyWriter;
use crate::format::{cache, digests};
use crate::sync::locked;
use crate::user::Cache;
use crate::user::cache::edition::NextEdition;
use crate::user::cache::store::Item;
use crate::user::holdings::{self, Holding};
use crate::{Catalog, Result, Source, field, scheme};

/// Each update copies the patch. Once that is more than one part in so many of the coded data, the
/// data is written anew instead, which takes no longer than a few such copies.
const DATA_PER_PATCH: u64 = 8;
const MOST_THREADS: usize = 64;

fn address(part: &Part, stripe: u64) -> Address {
    Address { section: part.section, stripe, record: 0 }
}

fn changed_runs(catalog: &Catalog, delta: &Delta) -> Vec<Run> {
    let mut runs = Vec::new();
    for part in catalog.tiers().parts().filter(|part| part.size.held > 0) {
        for layer in &delta.tiers[part.tier].layers {
            let run = |stripes| Run { section: part.section, slot: layer.slot, stripes };
            runs.extend(layer.stripes(part).into_iter().map(run));
        }
    }
    runs
}

/// The runs of the next patch: those of the present one, and those that the update changes.
pub(super) fn runs(cache: &Cache, catalog: &Catalog, delta: &Delta) -> Runs {
    let present = cache.data().patched_runs().map_or(&[][..], Runs::as_slice);
    Runs::merging([present, &changed_runs(catalog, delta)].concat())
}

pub(super) fn bytes(catalog: &Catalog, runs: &Runs) -> u64 {
    patch::file_bytes(catalog.tiers(), runs)
}

pub(super) fn make_patch(
    coder: &Coder,
    runs: &Runs,
    next: &mut NextEdition,
    work: &mut Work,
) -> Result<()> {
    let old = coder.cache.data();
    let tiers = coder.catalog.tiers();
    let len = bytes(coder.catalog, runs);
    let file = next.stage(Item::Patch, len)?;
    let patch = patch::start(&*file, (coder.owner(), old.base_placement()), tiers, runs)?;
    copy_unchanged(coder, runs, &patch)?;
    for part in tiers.parts().filter(|part| part.size.held > 0) {
        code_part(coder, part, (runs, &patch), work)?;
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

fn copy_unchanged(coder: &Coder, runs: &Runs, patch: &BodyWriter) -> Result<()> {
    let old: &CodedData = coder.cache.data();
    let parts: Vec<&Part> = coder.catalog.tiers().parts().collect();
    let changed = Runs::merging(changed_runs(coder.catalog, coder.delta));
    let mut share = Vec::new();
    for (index, run) in runs.as_slice().iter().enumerate() {
        let part = parts[run.section];
        for at in run.stripes.clone().map(|stripe| address(part, stripe)) {
            if changed.find(at, run.slot).is_none() {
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
    (runs, patch): (&Runs, &BodyWriter),
    work: &mut Work,
) -> Result<()> {
    let all = &coder.delta.tiers[part.tier].layers;
    let code = scheme::code(&part.size);
    let holding = Holding { user: coder.cache.user(), secret: None };
    for segment in segments(part, all).into_iter().filter(|segment| !segment.layers.is_empty()) {
        let layers: Vec<&Layer> = segment.layers.iter().map(|&layer| &all[layer]).collect();
        let add = |stripe: u64, slots: Range<usize>, blocks: &[u8]| {
            let at = address(part, stripe);
            let mut share = vec![0; blocks.len() / slots.len()];
            for (layer, coded) in layers[slots].iter().zip(blocks.chunks(share.len())) {
                if layer.replaces(part, stripe) {
                    share.fill(0)
                } else {
                    coder.cache.data().read_share(at, layer.slot, &mut share)?
                }
                field::add(&mut share, coded);
                let within = runs.find(at, layer.slot).expect("the runs have every change");
                patch.record(within).write(&share)?;
            }
            Ok(())
        };
        let made = holdings::program(part, &*code, &(0..layers.len()), &[holding]);
        coder.run((part, segment.stripes), &layers, &made.program, &add, work)?;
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
        let layers = &coder.delta.tiers[part.tier].layers;
        let before = old.reader.body().sections().get(part.section);
        let segments = segments(part, layers);
        let stripes =
            segments.iter().flat_map(|it| it.stripes.clone().map(|stripe| (stripe, &it.layers)));
        let waiting = Mutex::new(stripes);
        cpu.threads.run(MOST_THREADS, |failed| {
            let mut blocks = Vec::new();
            let mut digest = [0; DIGEST_BYTES];
            while !failed.load(Ordering::Relaxed)
                && let Some((stripe, changed)) = { locked(&waiting).next() }
            {
                let at = address(part, stripe);
                let mut record = vec![0; part.size.slots() * DIGEST_BYTES];
                if let Some(before) = before.filter(|before| before.stripes.contains(&stripe)) {
                    old.reader
                        .record(at)
                        .read(&mut record[..before.records[0] as usize * DIGEST_BYTES])?;
                }
                for layer in changed.iter().map(|&layer| &layers[layer]) {
                    blocks.resize(part.size.subfiles * part.striping.block_len(stripe), 0);
                    layer.read(coder.update, (part, stripe), &mut blocks)?;
                    key.digest(&blocks, &mut digest)?;
                    let own = &mut record[layer.slot * DIGEST_BYTES..][..DIGEST_BYTES];
                    if layer.replaces(part, stripe) {
                        own.fill(0);
                    }
                    field::add(own, &digest);
                }
                coder.monitor.check()?;
                writer.record(at).write(&record)?;
            }
            Ok(())
        })?;
    }
    Ok(())
}
