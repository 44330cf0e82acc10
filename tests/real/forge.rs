//! Makes changed files pass their checksums, so that they reach the checks behind those.

use serde_json::Value;

use crate::catalog::Catalog;
use crate::container::{self, Envelope, Fields, Section};

/// Where a header starts in its file, and with it the placement hash.
pub const HEADER: usize = 20;

/// The sections at the end of a header, for the kinds that have a body.
fn sections(kind: &[u8], mut header: Fields) -> Option<Vec<Section>> {
    header.take(36)?;
    match kind {
        b"DATA" => {}
        b"KEY1" => _ = (header.take(16)?, header.bytes()?, header.take(4)?),
        b"BCST" => {
            header.take(4)?;
            header.list(|entry| {
                let _query = (entry.take(20)?, entry.bytes()?, entry.take(4)?);
                entry.list(|seat| seat.take(8))
            })?;
        }
        _ => return Some(Vec::new()),
    }
    container::sections(&mut header)
}

/// Recomputes every seal and record checksum, as far as the file can be followed.
pub fn reseal(mut file: &mut [u8]) {
    while let Some(Envelope { kind, header, seal: place, .. }) = Envelope::parse(file) {
        let records =
            sections(kind, header).and_then(|s| container::records(&s, place.end, file.len()));
        let (seal, mut end) = (*blake3::hash(&file[..place.start]).as_bytes(), place.end);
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
