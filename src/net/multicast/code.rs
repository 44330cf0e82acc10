//! A fragment as RaptorQ symbols (RFC 6330), and back. The first symbols are the fragment itself.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::OnceLock;

use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder,
    SourceBlockEncoder, SourceBlockEncodingPlan,
};

use crate::net::protocol::{Bytes32, FRAGMENT_BYTES};

/// With every header, a packet fits an MTU of 1500, under IPv6 too.
pub const SYMBOL_BYTES: usize = 1400;

/// By their numbers. Each has [`SYMBOL_BYTES`].
pub type Symbols = BTreeMap<u32, Vec<u8>>;

/// How many symbols a fragment of `len` bytes is cut into.
pub fn source_symbols(len: usize) -> u32 {
    len.div_ceil(SYMBOL_BYTES) as u32
}

/// No more symbols than this are ever sent of a fragment, whatever its edges report.
pub fn most_symbols(len: usize) -> u32 {
    16 * source_symbols(len) + 256
}

fn parameters(padded_len: usize) -> ObjectTransmissionInformation {
    ObjectTransmissionInformation::new(padded_len as u64, SYMBOL_BYTES as u16, 1, 1, 4)
}

pub struct Encoder {
    pub hash: Bytes32,
    pub len: usize,
    padded: Vec<u8>,
    /// Made when the first repair symbol is needed, which on a sound network is never.
    block: OnceCell<SourceBlockEncoder>,
}

impl Encoder {
    pub fn new(mut bytes: Vec<u8>) -> Self {
        let hash = Bytes32::hash_of(&bytes);
        let len = bytes.len();
        bytes.resize(len.next_multiple_of(SYMBOL_BYTES), 0);
        Self { hash, len, padded: bytes, block: OnceCell::new() }
    }

    pub fn with_symbol<T>(&self, number: u32, take: impl FnOnce(&[u8]) -> T) -> T {
        let Some(repair) = number.checked_sub(source_symbols(self.len)) else {
            return take(&self.padded[number as usize * SYMBOL_BYTES..][..SYMBOL_BYTES]);
        };
        take(self.block.get_or_init(|| self.encode()).repair_packets(repair, 1)[0].data())
    }

    /// Left to itself, the crate keeps a plan of megabytes for each of 64 lengths. Only that of a full
    /// fragment comes again.
    fn encode(&self) -> SourceBlockEncoder {
        static OF_FULL_FRAGMENTS: OnceLock<SourceBlockEncodingPlan> = OnceLock::new();
        let generate = || SourceBlockEncodingPlan::generate(source_symbols(self.len) as u16);
        let is_full = self.len as u64 == FRAGMENT_BYTES;
        let plan = if is_full { OF_FULL_FRAGMENTS.get_or_init(generate) } else { &generate() };
        SourceBlockEncoder::with_encoding_plan(
            0,
            &parameters(self.padded.len()),
            &self.padded,
            plan,
        )
    }
}

/// `None` if the symbols are too few. As many as the fragment was cut into are nearly always enough.
pub fn decode(symbols: &Symbols, len: usize) -> Option<Vec<u8>> {
    let count = source_symbols(len);
    let padded_len = len.next_multiple_of(SYMBOL_BYTES);
    let sources: Vec<&[u8]> = symbols.range(..count).map(|(_, symbol)| &symbol[..]).collect();
    let mut bytes = if sources.len() == count as usize {
        sources.concat()
    } else {
        let packet = |(&number, symbol): (&u32, &Vec<u8>)| {
            EncodingPacket::new(PayloadId::new(0, number), symbol.clone())
        };
        SourceBlockDecoder::new(0, &parameters(padded_len), padded_len as u64)
            .decode(symbols.iter().map(packet))?
    };
    bytes.truncate(len);
    Some(bytes)
}
