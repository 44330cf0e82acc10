//! Works out the next edition's fingerprints.

use std::collections::BTreeSet;

use super::old_bytes::{Found, Version};
use crate::catalog::CatalogFile;
use crate::catalog::fingerprint::Fingerprint;
use crate::catalog::tiers::Tiers;
use crate::format::stamps::Stamp;
use crate::format::update::delta::Moves;
use crate::server::site::hashing;
use crate::{Catalog, Engine, Error, Library, Result};

/// Fingerprints are linear, so a slot's follows from the files that came and went. Where their old
/// bytes are not at hand, it is made anew from all that the slot holds.
pub(super) fn after(
    engine: &Engine,
    before: &Catalog,
    after: &Catalog,
    library: &Library,
    moves: &Moves,
    found: &Found,
) -> Result<Vec<Fingerprint>> {
    let tiers = after.tiers();
    let gone = moves.left.iter().copied().filter(|file| !found.copies.contains_key(file));
    let extents = gone.flat_map(|file| before.file_within(&before.files()[file], tiers).extents);
    let mut anew: BTreeSet<u32> = extents.map(|extent| extent.slot).collect();
    if tiers.pinned_bytes() > before.tiers().pinned_bytes() {
        anew.insert(tiers.slots() - 1);
    }

    let in_library =
        |index: usize| Version { store: &library.store, index, file: after.files()[index].clone() };
    let changed =
        |copy: &Version| copy.store.changed(&copy.file, "was written while it was being read");
    let added: Vec<Version> = moves.arrived.iter().copied().map(in_library).collect();
    let mut fingerprints = before.fingerprints_within(tiers);
    let (moved, replaced): (Vec<&Version>, _) =
        found.copies.values().partition(|copy| std::ptr::eq(copy.store, &library.store));
    for sums in [
        sum(engine, &added.iter().chain(moved).collect::<Vec<_>>(), tiers, changed)?,
        sum(engine, &replaced, tiers, Version::is_not_the_old_version)?,
    ] {
        for (total, term) in fingerprints.iter_mut().zip(&sums) {
            total.add_scaled(1, term);
        }
    }

    let occupants = anew.iter().flat_map(|&slot| after.occupants(slot, &(0..u64::MAX)));
    let occupants: BTreeSet<usize> = occupants.map(|occupant| occupant.file).collect();
    let occupants: Vec<Version> = occupants.into_iter().map(in_library).collect();
    let sums = sum(engine, &occupants.iter().collect::<Vec<_>>(), tiers, changed)?;
    for slot in anew.into_iter().map(|slot| slot as usize) {
        fingerprints[slot] = sums.get(slot).copied().unwrap_or_default();
    }
    Ok(fingerprints)
}

/// What these files, all of one store, add to each slot's fingerprint.
fn sum<'a>(
    engine: &Engine,
    copies: &[&Version<'a>],
    tiers: &Tiers,
    differs: impl Fn(&Version<'a>) -> Error,
) -> Result<Vec<Fingerprint>> {
    let Some(first) = copies.first() else { return Ok(Vec::new()) };
    let store = first.store.select(copies.iter().map(|copy| copy.index));
    let mut files: Vec<CatalogFile> = copies.iter().map(|copy| copy.file.clone()).collect();
    let stamp = |(index, copy): (usize, &&Version<'a>)| {
        store.stamp(index, &copy.file).map_err(|error| match error {
            Error::LibraryChanged { .. } => differs(copy),
            other => other,
        })
    };
    let stamps: Vec<Stamp> = copies.iter().enumerate().map(stamp).collect::<Result<_>>()?;
    let sums = hashing::describe(engine, &store, &mut files, &stamps, tiers)?;
    let wrong = copies.iter().zip(&files).find(|(copy, file)| copy.file.blake3 != file.blake3);
    wrong.map_or(Ok(sums), |(copy, _)| Err(differs(copy)))
}
