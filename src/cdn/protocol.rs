//! What the origin and its edges say to each other, in version 1.

use std::net::SocketAddrV4;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Every path of the protocol starts with this.
pub const ROOT: &str = "/v1";

/// A broadcast is hashed, multicast and repaired in pieces of this size.
pub const PIECE_BYTES: u64 = 4 << 20;

/// How long the origin holds a call that waits for something, before it says "ask again".
pub const LONG_POLL: Duration = Duration::from_secs(20);

/// The most keys in one pack.
pub const PACK_KEYS: u32 = 256;

/// A hash, a token or a key, which is hexadecimal in JSON.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Hex(#[serde(with = "hex")] pub [u8; 32]);

impl Hex {
    pub fn hash_of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// In constant time, as `blake3::Hash` promises.
impl PartialEq for Hex {
    fn eq(&self, other: &Self) -> bool {
        blake3::Hash::from(self.0) == blake3::Hash::from(other.0)
    }
}

/// The answer to a request. It is the same for every edge that the broadcast serves.
#[derive(Clone, Serialize, Deserialize)]
pub struct Announcement {
    /// Random, and hexadecimal.
    pub id: String,
    #[serde(flatten)]
    pub contents: Contents,
    pub multicast: Option<Session>,
}

/// What a broadcast's bytes must be, whichever way they come.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Contents {
    pub bytes: u64,
    /// The BLAKE3 hash of each piece.
    pub pieces: Vec<Hex>,
}

impl Contents {
    pub fn is_consistent(&self) -> bool {
        self.bytes.div_ceil(PIECE_BYTES) == self.pieces.len() as u64
    }

    /// The bytes of a piece.
    pub fn span(&self, piece: usize) -> Range<u64> {
        let at = |piece: usize| self.bytes.min(piece as u64 * PIECE_BYTES);
        at(piece)..at(piece + 1)
    }

    pub fn piece_len(&self, piece: usize) -> usize {
        let Range { start, end } = self.span(piece);
        (end - start) as usize
    }
}

/// The FLUTE session that carries one broadcast.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Session {
    pub group: SocketAddrV4,
    /// The transport session identifier.
    pub tsi: u32,
    /// Authenticates the session's packets.
    pub key: Hex,
}
