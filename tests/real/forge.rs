//! Makes changed files pass their checksums, so that they reach the checks behind those.

#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/feed.rs"]
pub mod feed;

use serde_json::Value;

use self::feed::{Feed, TEXT_HASH};
use crate::catalog::{self, Catalog};
use crate::container::{self, Envelope, Fields, Section};

/// Where a header starts in its file, and with it the placement hash.
pub const HEADER: usize = 20;

/// The sections at the end of a header, for the kinds that have a body.
fn sections(kind: &[u8], version: usize, mut header: Fields) -> Option<Vec<Section>> {
    let later = |bytes: usize| if version > 1 { bytes } else { 0 };
    header.take(36)?;
    match kind {
        b"DATA" => {}
        b"KEY1" => _ = (header.take(16)?, header.bytes()?, header.take(4 + later(4))?),
        b"DGST" => _ = header.take(32)?,
        b"BCST" => {
            header.take(4)?;
            header.list(|entry| {
                let as_bits = entry.take(20 + later(4)).and_then(|_| entry.number(later(1)))? == 1;
                let len = entry.number(4)?;
                entry.take(if as_bits { len.div_ceil(8) } else { len } + 4)?;
                entry.list(|seat| seat.take(8))
            })?;
        }
        b"PTCH" => return container::patch_sections(&mut header).map(|(_, sections)| sections),
        b"UPDT" => {
            header.take(header.0.len().checked_sub(8)?)?;
            return Some(container::update_sections(header.number(8)?));
        }
        _ => return Some(Vec::new()),
    }
    container::sections(&mut header)
}

/// Recomputes every seal and record checksum, as far as the file can be followed.
pub fn reseal(mut file: &mut [u8]) {
    let feed = Feed::parse(file);
    if let Some(feed) = &feed {
        let hash = blake3::hash(&file[feed.text.clone()]);
        file[TEXT_HASH].copy_from_slice(hash.as_bytes());
    }
    let mut feed_body = feed.map(|feed| (feed.sections(), feed.text.end));
    while let Some(Envelope { kind, version, header, seal: place }) = Envelope::parse(file) {
        let (sections, mut end) =
            feed_body.take().unwrap_or_else(|| (sections(kind, version, header), place.end));
        let records = sections.and_then(|sections| container::records(&sections, end, file.len()));
        let seal = *blake3::hash(&file[..place.start]).as_bytes();
        file[place].copy_from_slice(&seal);
        for record in records.unwrap_or_default() {
            end = record.blocks.end + 8;
            let checksum = container::checksum(&file[record.blocks], &seal, record.address);
            file[end - 8..end].copy_from_slice(&checksum);
        }
        file = &mut file[end..];
    }
}

/// The catalog's text with the placement hash that its values have, and that hash.
pub fn rehash(mut json: Value) -> (Vec<u8>, [u8; 32]) {
    let hash = Catalog::unchecked(&json).map(|catalog| catalog.hash());
    hash.inspect(|hash| json["placement"] = hex::encode(hash).into());
    (json.to_string().into_bytes(), hash.unwrap_or_default())
}

/// Changes the catalog that a feed carries, and leaves its library as it is.
pub fn recatalog(feed: &[u8], change: impl FnOnce(&mut Value)) -> Vec<u8> {
    let place = Feed::parse(feed).unwrap().text;
    let mut json = serde_json::from_slice(&feed[place.clone()]).unwrap();
    change(&mut json);
    let (text, placement) = rehash(json);
    let mut feed = [&feed[..place.start], &text, &feed[place.end..]].concat();
    feed[HEADER..][..32].copy_from_slice(&placement);
    feed[TEXT_HASH.start - 8..][..8].copy_from_slice(&(text.len() as u64).to_le_bytes());
    reseal(&mut feed);
    feed
}

/// Moves a binary file, and any keys within it, to another placement.
pub fn rebind(file: &mut [u8], placement: &[u8; 32]) {
    let old = file[HEADER..][..32].to_vec();
    for at in 0..file.len() {
        if file[at..].starts_with(&old) {
            file[at..][..32].copy_from_slice(placement);
        }
    }
    reseal(file);
}
