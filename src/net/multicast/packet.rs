//! The packets of a FLUTE session: LCT headers (RFC 5651), symbols and file tables.
//!
//! Fragment i is object i + 1, in one source block. An edge takes the lengths from the announcement,
//! so it reads no table, and losing one costs it nothing. The tables are for other receivers.

use std::ops::Range;
use std::time::SystemTime;

use super::code::{Encoder, SYMBOL_BYTES, source_symbols};
use super::tag;
use crate::net::protocol::Session;

/// LCT version 1, with identifiers of 32 bits for the session and the object.
const FLAGS: [u8; 2] = [0x10, 0xa0];
const FIXED_WORDS: u8 = 4;
/// The codepoints, which name the erasure code.
const REED_SOLOMON: u8 = 5;
const RAPTOR_Q: u8 = 6;
const EXT_FDT: u32 = 192;
const EXT_FTI: u8 = 64;
const FLUTE_VERSION: u32 = 2;
/// From 1900, which tables count from, to 1970.
const NTP_OFFSET: u64 = 2_208_988_800;
const TABLE_SECONDS: u64 = 3600;
/// For receivers that need the table: it is repeated after this many symbols, and at both ends.
const TABLE_INTERVAL: u32 = 256;
const TABLE_COPIES: usize = 3;

fn seal(session: &Session, code: u8, object: u32, extensions: &[u8], body: [&[u8]; 2]) -> Vec<u8> {
    let words = FIXED_WORDS + (extensions.len() / 4) as u8;
    let session_id = session.tsi.to_be_bytes();
    let object = object.to_be_bytes();
    let header = [&FLAGS[..], &[words, code], &[0; 4], &session_id, &object, extensions];
    tag::add(&[&header[..], &body].concat().concat(), &session.key)
}

/// It is short enough to be the only symbol of its object.
fn table(session: &Session, fragment: usize, len: usize) -> Vec<u8> {
    let object = fragment as u32 + 1;
    let symbols = source_symbols(len);
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let expires = (now + NTP_OFFSET + TABLE_SECONDS) as u32;
    // The last field is the Base64 of one source block, one sub-block and an alignment of four.
    let text = format!(
        r#"<?xml version="1.0" encoding="UTF-8"?><FDT-Instance xmlns="urn:ietf:params:xml:ns:fdt" Expires="{expires}"><File Content-Location="veilcast:piece/{fragment}" TOI="{object}" Content-Length="{len}" Transfer-Length="{len}" FEC-OTI-FEC-Encoding-ID="{RAPTOR_Q}" FEC-OTI-Maximum-Source-Block-Length="{symbols}" FEC-OTI-Encoding-Symbol-Length="{SYMBOL_BYTES}" FEC-OTI-Scheme-Specific-Info="AQABBA=="/></FDT-Instance>"#
    );
    let instance = EXT_FDT << 24 | FLUTE_VERSION << 20 | object & 0xf_ffff;
    let extensions = [
        &instance.to_be_bytes()[..],
        &[EXT_FTI, 3],
        &(text.len() as u64).to_be_bytes()[2..],
        &(SYMBOL_BYTES as u16).to_be_bytes(),
        // A block has at most four symbols, and eight with its repairs.
        &[4, 8],
    ];
    seal(session, REED_SOLOMON, 0, &extensions.concat(), [&[0; 4], text.as_bytes()])
}

/// The packets for these symbols of a fragment. Its table comes before symbol 0.
pub fn burst(
    session: &Session,
    fragment: usize,
    encoder: &Encoder,
    symbols: Range<u32>,
    repeats_table: bool,
) -> Vec<Vec<u8>> {
    let mut packets = Vec::new();
    let table = table(session, fragment, encoder.len);
    let copies = if repeats_table && symbols.start == 0 { TABLE_COPIES } else { 0 };
    packets.extend(vec![table.clone(); copies.max(usize::from(symbols.start == 0))]);
    for number in symbols {
        let packet = |symbol: &[u8]| {
            seal(session, RAPTOR_Q, fragment as u32 + 1, &[], [&number.to_be_bytes(), symbol])
        };
        packets.push(encoder.with_symbol(number, packet));
        if copies > 0 && (number + 1) % TABLE_INTERVAL == 0 {
            packets.push(table.clone());
        }
    }
    packets.extend(vec![table; copies]);
    packets
}

/// The session that a packet claims to be of.
pub fn session_id(packet: &[u8]) -> Option<u32> {
    packet.get(8..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// The fragment, the symbol's number and the symbol, if the packet carries one.
pub fn symbol(packet: &[u8]) -> Option<(usize, u32, &[u8])> {
    let (header, body) = packet.split_at_checked(usize::from(*packet.get(2)?) * 4)?;
    let (number, symbol) = body.split_first_chunk()?;
    let object = u32::from_be_bytes(*header.get(12..)?.first_chunk()?);
    let sound = header[..2] == FLAGS && header[3] == RAPTOR_Q && symbol.len() == SYMBOL_BYTES;
    if !sound {
        return None;
    }
    Some((object.checked_sub(1)? as usize, u32::from_be_bytes(*number), symbol))
}
