//! What the origin and its edges say to each other, in version 1.

use std::net::SocketAddrV4;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Every path of the protocol starts with this.
pub const ROOT: &str = "/v1";

/// A broadcast is hashed, multicast and repaired in fragments of this size. The wire calls them
/// `pieces`.
pub const FRAGMENT_BYTES: u64 = 4 << 20;

/// How long the origin holds a call that waits for something, before it says "ask again".
pub const LONG_POLL: Duration = Duration::from_secs(20);

/// The most keys in one pack.
pub const PACK_KEYS: u32 = 256;

/// A hash, a token or a key, which is hexadecimal in JSON.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Bytes32(#[serde(with = "hex")] pub [u8; 32]);

impl Bytes32 {
    pub fn hash_of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// In constant time, as `blake3::Hash` promises.
impl PartialEq for Bytes32 {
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
    /// The BLAKE3 hash of each fragment.
    #[serde(rename = "pieces")]
    pub fragments: Vec<Bytes32>,
}

impl Contents {
    pub fn is_consistent(&self) -> bool {
        self.bytes.div_ceil(FRAGMENT_BYTES) == self.fragments.len() as u64
    }

    /// The bytes of a fragment.
    pub fn span(&self, fragment: usize) -> Range<u64> {
        let at = |fragment: usize| self.bytes.min(fragment as u64 * FRAGMENT_BYTES);
        at(fragment)..at(fragment + 1)
    }

    pub fn fragment_len(&self, fragment: usize) -> usize {
        let Range { start, end } = self.span(fragment);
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
    pub key: Bytes32,
}
