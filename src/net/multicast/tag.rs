//! Authenticates packets, with a keyed hash in LCT's header extension for that, EXT_AUTH.

use crate::net::protocol::Bytes32;

const EXT_AUTH: u8 = 1;
const TAG_BYTES: usize = 16;
const EXTENSION_WORDS: u8 = 5;
/// The byte of an LCT header that gives its length in 32-bit words.
const HEADER_WORDS: usize = 2;

/// Adds the extension as the header's last.
pub fn add(packet: &[u8], key: &Bytes32) -> Vec<u8> {
    let (header, payload) = packet.split_at(usize::from(packet[HEADER_WORDS]) * 4);
    let mut before = [header, &[EXT_AUTH, EXTENSION_WORDS, 0, 0]].concat();
    before[HEADER_WORDS] += EXTENSION_WORDS;
    [&before, &tag(&before, payload, key)[..], payload].concat()
}

pub fn is_authentic(packet: &[u8], key: &Bytes32) -> bool {
    let check = || {
        let (header, payload) =
            packet.split_at_checked(usize::from(*packet.get(HEADER_WORDS)?) * 4)?;
        let (before, found) = header.split_last_chunk::<TAG_BYTES>()?;
        // One comparison of whole words takes the same time wherever they differ.
        Some(u128::from_le_bytes(*found) ^ u128::from_le_bytes(tag(before, payload, key)) == 0)
    };
    check().unwrap_or(false)
}

fn tag(before: &[u8], after: &[u8], key: &Bytes32) -> [u8; TAG_BYTES] {
    let mut tag = [0; TAG_BYTES];
    blake3::Hasher::new_keyed(&key.0).update(before).update(after).finalize_xof().fill(&mut tag);
    tag
}
