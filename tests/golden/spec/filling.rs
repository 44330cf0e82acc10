//! What a feed and a cache's digests must hold, given the library.

use super::algebra::add_scaled;
use super::catalog::Catalog;
use super::container::{self, Envelope, Fields};
use super::feed::{Feed, TEXT_HASH};
use super::schemes::Code;

/// A part's stripes of one slot, with their padding. `catalog` is one tier, and `files` are all the
/// library's, in order.
fn stripes(catalog: &Catalog, files: &[Vec<u8>], part: usize, slot: usize) -> Vec<Vec<u8>> {
    let slot_bytes = catalog.parts.iter().map(|part| part.bytes).sum();
    let mut bytes = vec![0; slot_bytes];
    for (file, contents) in catalog.files.iter().zip(files) {
        for (&(index, offset), extent) in file.pieces.iter().zip(contents.chunks(slot_bytes)) {
            if index == catalog.tiers[0].slots.start + slot {
                bytes[offset..][..extent.len()].copy_from_slice(extent);
            }
        }
    }
    let (start, part) =
        (catalog.parts[..part].iter().map(|it| it.bytes).sum(), &catalog.parts[part]);
    let subfiles = Code::new(catalog, part).subfiles.len();
    let mut bytes = bytes[start..][..part.bytes].to_vec();
    bytes.resize(part.bytes.next_multiple_of(subfiles), 0);
    bytes.chunks(subfiles * part.block_bytes).map(Vec::from).collect()
}

/// Checks an envelope of version 2. Returns the header after the placement, and the seal.
pub(super) fn open<'a>(
    catalog: &Catalog,
    kind: &str,
    file: &'a [u8],
) -> (Fields<'a>, &'a [u8], usize) {
    let Envelope { kind: found, version, mut header, seal } = Envelope::parse(file).unwrap();
    assert_eq!((found, version), (kind.as_bytes(), 2));
    assert_eq!(blake3::hash(&file[..seal.start]).as_bytes(), &file[seal.clone()]);
    assert_eq!(header.take(32).unwrap(), catalog.placement);
    (header, &file[seal.clone()], seal.end)
}

/// Checks that the body from `start` on has exactly these records.
pub(super) fn expect_body(
    file: &[u8],
    (seal, start): (&[u8], usize),
    sections: &[container::Section],
    expected: impl Fn([usize; 3]) -> Vec<u8>,
) {
    let mut body = Vec::new();
    for record in container::records(sections, start, file.len()).unwrap() {
        let blocks = expected(record.address);
        assert_eq!(blocks.len(), record.blocks.len());
        body.extend(&blocks);
        body.extend(container::checksum(&blocks, seal, record.address));
    }
    assert!(file[start..] == body);
}

/// Returns whether the feed leaves anything out.
pub fn check_feed(file: &[u8], files: &[Vec<u8>]) -> bool {
    let feed = Feed::parse(file).unwrap();
    let text = &file[feed.text.clone()];
    let catalog = Catalog::parse(text);
    let (_, seal, _) = open(&catalog, "FEED", file);
    assert_eq!(blake3::hash(text).as_bytes(), &file[TEXT_HASH]);

    expect_body(file, (seal, feed.text.end), &feed.sections().unwrap(), |[index, band, record]| {
        let ((subfiles, sent), (band_stripes, run)) =
            (feed.blocks(index).unwrap(), feed.cuts[index]);
        let (catalog, index) = catalog.tier_of_part(index).unwrap();
        let names = Code::new(&catalog, &catalog.parts[index]).subfiles;
        let mut bytes = Vec::new();
        for slot in (0..catalog.slots()).skip(record * run).take(run) {
            let stripes = stripes(&catalog, files, index, slot);
            for stripe in stripes.iter().skip(band * band_stripes).take(band_stripes) {
                let blocks = stripe.chunks(stripe.len() / subfiles).zip(&names);
                let kept = blocks.filter(|(_, name)| sent == subfiles || !name.contains(&0));
                kept.for_each(|(block, _)| bytes.extend(block));
            }
        }
        bytes
    });
    feed.for_keys
}

fn digest(seed: &[u8], share: &[u8]) -> Vec<u8> {
    let mut stream = blake3::Hasher::new_keyed(seed.try_into().unwrap()).finalize_xof();
    let mut bytes = share.to_vec();
    for (width, most_blocks) in [(1984, 4229), (256, 62), (32, 64), (4, 64), (1, 32)] {
        let mut coefficients = vec![0; 8 * most_blocks];
        stream.fill(&mut coefficients);
        if bytes.len() > 8 * width || width == 1 {
            let (blocks, mut rows) = (bytes.chunks(width), vec![vec![0; width]; 8]);
            for (row, coefficients) in rows.iter_mut().zip(coefficients.chunks(blocks.len())) {
                blocks.clone().zip(coefficients).for_each(|(block, &c)| add_scaled(row, c, block));
            }
            bytes = rows.concat();
        }
    }
    bytes
}

pub fn check_digests(catalog: &Catalog, user: usize, file: &[u8], files: &[Vec<u8>]) {
    let (mut header, seal, start) = open(catalog, "DGST", file);
    assert_eq!(header.number(4), Some(user));
    let seed = header.take(32).unwrap();
    let sections = container::sections(&mut header).unwrap();
    assert!(header.0.is_empty() && sections.len() == catalog.parts.len());

    expect_body(file, (seal, start), &sections, |[index, stripe, _]| {
        let (catalog, index) = &catalog.tier_of_part(index).unwrap();
        let part = &catalog.parts[*index];
        let by_block = part.scheme == "virtual-users";
        let shares = if by_block { Code::new(catalog, part).subfiles.len() } else { 1 };
        let of_slot = |slot| {
            let stripe = stripes(catalog, files, *index, slot).swap_remove(stripe);
            stripe.chunks(stripe.len() / shares).flat_map(|it| digest(seed, it)).collect::<Vec<_>>()
        };
        (0..catalog.slots()).flat_map(of_slot).collect()
    });
}
