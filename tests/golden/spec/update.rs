//! What an update must hold, given the two catalogs and their libraries.

use std::ops::Range;

use blake3::hazmat::{self, HasherExt};

use super::catalog::{Catalog, File};
use super::container::{self, Fields};
use super::filling::{expect_body, open};
use super::schemes::Code;

/// A file's tier, and its extents as a slot within that tier and a range of that slot.
fn place(catalog: &Catalog, file: &File) -> (usize, Vec<(usize, Range<usize>)>) {
    let tier = catalog.tiers.iter().position(|it| it.slots.contains(&file.pieces[0].0)).unwrap();
    let (first, slot_bytes) = (catalog.tiers[tier].slots.start, slot_bytes(catalog, tier));
    let extent = |(&(slot, at), index): (&(usize, usize), usize)| {
        (slot - first, at..at + slot_bytes.min(file.size - index * slot_bytes))
    };
    (tier, file.pieces.iter().zip(0..).map(extent).collect())
}

fn slot_bytes(catalog: &Catalog, tier: usize) -> usize {
    catalog.tier(tier).unwrap().parts.iter().map(|part| part.bytes).sum()
}

fn stays(file: &File, catalog: &Catalog, other: &Catalog) -> bool {
    let is_twin =
        |twin: &File| twin.blake3 == file.blake3 && place(other, twin) == place(catalog, file);
    file.size == 0 || other.files.iter().any(is_twin)
}

/// The stripe that has a byte of a slot, as its part and its number.
fn stripe_at(catalog: &Catalog, tier: usize, mut at: usize) -> (usize, usize) {
    let tier = catalog.tier(tier).unwrap();
    for (index, part) in tier.parts.iter().enumerate() {
        if at < part.bytes {
            return (index, at / (Code::new(&tier, part).subfiles.len() * part.block_bytes));
        }
        at -= part.bytes;
    }
    panic!("the byte lies past its slot");
}

/// A node of a file's tree, where `wanted` has a flag for each byte.
fn excerpt(file: &[u8], wanted: &[bool], node: Range<usize>) -> Vec<u8> {
    if !wanted[node.clone()].contains(&true) {
        let mut hasher = blake3::Hasher::new();
        return hasher
            .set_input_offset(node.start as u64)
            .update(&file[node])
            .finalize_non_root()
            .into();
    }
    if node.len() <= 1024 {
        return file[node].to_vec();
    }
    let middle = node.start + hazmat::left_subtree_len(node.len() as u64) as usize;
    [excerpt(file, wanted, node.start..middle), excerpt(file, wanted, middle..node.end)].concat()
}

/// Whether a tier's old bytes are sent, and its anchor.
type Terms = (bool, Option<usize>);

/// Returns each tier's terms, and the length of the body.
fn check_header(mut header: Fields, old: &Catalog, new: &Catalog) -> Option<(Vec<Terms>, usize)> {
    assert_eq!([header.take(32)?, header.take(32)?], [&old.placement, &new.earlier[0]]);
    assert_eq!(new.earlier, [&old.earlier, std::slice::from_ref(&old.placement)].concat());
    assert_eq!((header.number(4)?, header.number(1)? == 1), (new.earlier.len(), new.one_per_slot));
    let mut tiers = 0..;
    let terms = header.list(|fields| {
        let (index, size) =
            (tiers.next()?, (fields.number(4)?, fields.number(8)?, fields.number(4)?));
        let tier = new.tier(index)?;
        assert_eq!(size, (tier.slots(), slot_bytes(new, index), tier.parts[0].block_bytes));
        Some((fields.number(1)? == 1, fields.number(4)?.checked_sub(1)))
    })?;

    let renumbered = |slot: usize| {
        let tier = old.tiers.iter().position(|tier| tier.slots.contains(&slot)).unwrap();
        slot - old.tiers[tier].slots.start + new.tiers[tier].slots.start
    };
    let mut made = new.clone();
    let removed = header.list(|fields| fields.number(4))?;
    made.files = header.list(|fields| {
        let (name, size, blake3) =
            (fields.bytes()?.to_vec(), fields.number(8)?, fields.take(32)?.to_vec());
        Some(File { name, size, blake3, pieces: fields.list(|it| it.number(4).zip(it.number(8)))? })
    })?;
    for (_, file) in old.files.iter().enumerate().filter(|(index, _)| !removed.contains(index)) {
        let pieces = file.pieces.iter().map(|&(slot, offset)| (renumbered(slot), offset)).collect();
        made.files.push(File { pieces, ..file.clone() });
    }
    made.files.sort_by_key(|file| file.name.clone());
    let removed = header.list(|fields| fields.number(4))?;
    made.grouping[0] = header.list(|fields| fields.bytes().map(Vec::from))?;
    let kept = old.grouping[0].iter().enumerate().filter(|(index, _)| !removed.contains(index));
    made.grouping[0].extend(kept.map(|(_, name)| name.clone()));
    made.grouping[0].sort();
    made.fingerprints.fill(vec![0; 32]);
    let carried = old.fingerprints.iter().enumerate().map(|(slot, it)| (renumbered(slot), &it[..]));
    for (slot, fingerprint) in carried.chain(header.list(|it| it.number(4).zip(it.take(32)))?) {
        made.fingerprints[slot] = fingerprint.to_vec();
    }
    assert_eq!(made.hash()[..], new.placement);
    header.number(8).filter(|_| header.0.is_empty()).map(|len| (terms, len))
}

/// Each catalog comes with the contents of its files, in order.
pub fn check(update: &[u8], [(old, old_files), (new, new_files)]: [(&Catalog, &Vec<Vec<u8>>); 2]) {
    let (header, seal, start) = open(new, "UPDT", update);
    let (terms, len) = check_header(header, old, new).unwrap();

    let (mut body, mut replaced) = (Vec::<u8>::new(), Vec::new());
    for (file, contents) in
        old.files.iter().zip(old_files).filter(|(file, _)| !stays(file, old, new))
    {
        let (tier, extents) = place(old, file);
        if terms[tier].0 {
            body.extend(contents);
            continue;
        }
        for (slot, bytes) in extents {
            replaced.extend(bytes.map(|at| (tier, slot, stripe_at(new, tier, at))));
        }
    }
    let last = old.tiers.len() - 1;
    if old.tiers[last].pinned && slot_bytes(new, last) > slot_bytes(old, last) {
        replaced.push((last, 0, stripe_at(new, last, slot_bytes(old, last) - 1)));
    }
    replaced.dedup();
    for (file, contents) in new.files.iter().zip(new_files) {
        let ((tier, extents), is_new) = (place(new, file), !stays(file, new, old));
        let is_wanted = |slot: usize, at: usize| {
            is_new
                || terms[tier].1 == Some(slot)
                || replaced.contains(&(tier, slot, stripe_at(new, tier, at)))
        };
        let bytes = extents.into_iter().flat_map(|(slot, bytes)| bytes.map(move |at| (slot, at)));
        let wanted: Vec<bool> = bytes.map(|(slot, at)| is_wanted(slot, at)).collect();
        if wanted.contains(&true) {
            body.extend(excerpt(contents, &wanted, 0..file.size));
        }
    }
    assert_eq!(body.len(), len);
    let record = |[_, index, _]: [usize; 3]| body.chunks(1 << 20).nth(index).unwrap().to_vec();
    expect_body(update, (seal, start), &container::update_sections(len), record);
}
