//! What the origin and its edges say to each other.
//!
//! All of it is version 1. It grows by new routes and fields, so an edge of any release finds what
//! it knows.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::plan::batching::BROADCAST_BYTES;
use crate::planning::Layout;

/// Every path of the protocol starts with this.
pub const ROOT: &str = "/v1";

/// How an origin of any release begins its answer to a call that it does not know.
pub const NO_SUCH_PATH: &str = "no such path";

/// Stands for the placement in the calls of an edge that has no cache.
pub const NO_PLACEMENT: &str = "none";

/// The request header that asks for a [`Status`], with the `turn` that the edge saw last.
pub const WATCH: &str = "veilcast-watch";
/// The request header with the edition whose dates the edge has already.
pub const DATES: &str = "veilcast-dates";

/// A transfer is hashed, multicast and repaired in fragments of this size. The wire calls them
/// `pieces`.
pub const FRAGMENT_BYTES: u64 = 4 << 20;

/// How long the origin holds a call that waits for something, before it says "ask again".
pub const LONG_POLL: Duration = Duration::from_secs(20);

/// The most keys in one pack.
pub const PACK_KEYS: u32 = 256;

/// The most slots that an order of several requests asks for.
pub const ORDER_SLOTS: usize = 128;
/// And those slots take no more than this of its broadcast, and of its queries.
const ORDER_BROADCAST_BYTES: u64 = 1 << 30;
const ORDER_QUERY_BYTES: u64 = 8 << 20;

/// The most entries in a [`Report`], and in its answer.
pub const REPORT_ENTRIES: usize = 1024;

/// How many slots of a tier an origin takes in one order, unless a single file has more.
pub fn most_slots(tier: &Layout) -> usize {
    slots_within(tier, ORDER_BROADCAST_BYTES)
}

/// How many an edge asks for at once. It needs room for their broadcast, and for their files.
pub fn usual_slots(tier: &Layout) -> usize {
    let by_files = (BROADCAST_BYTES / 2 / tier.slot_bytes().max(1)).max(1);
    slots_within(tier, BROADCAST_BYTES).min(by_files as usize)
}

fn slots_within(tier: &Layout, broadcast_bytes: u64) -> usize {
    let by_broadcast = broadcast_bytes / tier.broadcast_bytes().max(1);
    by_broadcast.min(ORDER_QUERY_BYTES / u64::from(tier.slots())).clamp(1, ORDER_SLOTS as u64)
        as usize
}

/// The body of an order: each request, after its length.
pub fn join_order<'a>(requests: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut body = Vec::new();
    for request in requests {
        body.extend((request.len() as u32).to_le_bytes());
        body.extend(request);
    }
    body
}

/// `None` if it is malformed, empty or too long.
pub fn split_order(mut body: &[u8]) -> Option<Vec<&[u8]>> {
    let mut requests = Vec::new();
    while requests.is_empty() || !body.is_empty() {
        if requests.len() == ORDER_SLOTS {
            return None;
        }
        let (len, rest) = body.split_first_chunk()?;
        let (request, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
        requests.push(request);
        body = rest;
    }
    Some(requests)
}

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

/// A publisher's Ed25519 signature of a catalog.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Signature(#[serde(with = "hex")] pub [u8; 64]);

/// What a transfer carries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum TransferKind {
    Broadcast,
    Cache,
    Pack,
    Feed,
    Update,
}

impl TransferKind {
    pub const COUNT: usize = 5;

    pub fn noun(self) -> &'static str {
        match self {
            Self::Broadcast => "a broadcast",
            Self::Cache => "a cache",
            Self::Pack => "a pack",
            Self::Feed => "a feed",
            Self::Update => "an update",
        }
    }

    /// Whether it is for one edge alone. It then travels only over TLS, and is never multicast.
    pub fn is_personal(self) -> bool {
        matches!(self, Self::Cache | Self::Pack)
    }

    /// Whether it is read once, as it comes.
    pub fn is_streamed(self) -> bool {
        matches!(self, Self::Feed | Self::Pack)
    }

    /// Whether any edge may collect it.
    pub fn is_public(self) -> bool {
        matches!(self, Self::Feed | Self::Update)
    }

    /// Whether clients are waiting for it. No edge can ask for anything until it has an update.
    pub fn is_urgent(self) -> bool {
        matches!(self, Self::Broadcast | Self::Update)
    }
}

/// Says how to collect a transfer. It is the same for all its edges.
#[derive(Clone, Serialize, Deserialize)]
pub struct Announcement {
    /// Random, and hexadecimal.
    pub id: String,
    pub bytes: Length,
    /// Equal for transfers of equal bytes, so that an edge can keep what it has of an earlier one.
    pub contents: Bytes32,
    pub multicast: Option<Session>,
    /// The BLAKE3 hash of each fragment, in the answer to a lone request.
    #[serde(rename = "pieces", skip_deserializing, skip_serializing_if = "Vec::is_empty")]
    pub hashes: Vec<Bytes32>,
    /// For an update, that of the catalog which it leads to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signature: Option<Signature>,
}

impl Announcement {
    /// Whether its identifier is fit for a path.
    pub fn is_well_formed(&self) -> bool {
        self.id.len() <= 64 && hex::decode(&self.id).is_ok()
    }
}

/// The length of a transfer in bytes, and the fragments that follow from it.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Length(pub u64);

impl Length {
    pub fn fragments(self) -> usize {
        self.0.div_ceil(FRAGMENT_BYTES) as usize
    }

    /// The bytes of a fragment.
    pub fn span(self, fragment: usize) -> Range<u64> {
        let start = self.0.min((fragment as u64).saturating_mul(FRAGMENT_BYTES));
        start..self.0.min(start.saturating_add(FRAGMENT_BYTES))
    }

    pub fn fragment_len(self, fragment: usize) -> usize {
        let Range { start, end } = self.span(fragment);
        (end - start) as usize
    }
}

/// The FLUTE session that carries one transfer.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Session {
    pub group: SocketAddr,
    /// The transport session identifier.
    pub tsi: u32,
    /// Authenticates the session's packets.
    pub key: Bytes32,
}

/// An edge's word on a multicast. The answer is the list of [`Burst`]s that it has not seen.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    /// How many bursts it has been told of.
    pub seen: usize,
    /// The share of packets that it loses, in percent.
    pub loss: u8,
    pub lacks: Vec<Lack>,
}

/// An edge needs so many more `symbols` of a fragment, now that `sent` have gone out.
#[derive(Clone, Copy, PartialEq, Debug, Serialize, Deserialize)]
pub struct Lack {
    #[serde(rename = "piece")]
    pub fragment: usize,
    pub sent: u32,
    pub symbols: u32,
}

/// Symbols of a fragment have gone out, which brings them to `sent` in all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Burst {
    #[serde(rename = "piece")]
    pub fragment: usize,
    pub sent: u32,
    pub hash: Bytes32,
}

/// What an origin serves, and how it is doing.
#[derive(Serialize, Deserialize)]
pub struct Status {
    /// It changes with anything else here.
    pub turn: u32,
    /// The identifier of the catalog.
    pub placement: String,
    pub signature: Option<Signature>,
    /// Why deliveries fail, if they do.
    pub trouble: Option<String>,
    /// A feed that is about to be multicast, and that any edge may join.
    pub feed: Option<Announcement>,
    /// The same for one tier, from 0. Edges of earlier releases could not read it.
    pub tier_feed: Option<(usize, Announcement)>,
    /// The bytes a second at which the last feed was multicast.
    pub feed_rate: Option<u64>,
    /// Files by their places in the catalog, each with the second at which it was last written.
    pub dates: Vec<(usize, u64)>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_order_splits_into_its_requests_or_not_at_all() {
        let requests: [&[u8]; 3] = [b"one", b"", b"three"];
        let body = join_order(requests.into_iter());
        assert_eq!(split_order(&body).unwrap(), requests);
        for len in (0..body.len()).filter(|len| ![7, 11].contains(len)) {
            assert_eq!(split_order(&body[..len]), None, "{len}");
        }
        assert_eq!(split_order(&[0xff; 9]), None);
        assert_eq!(split_order(&[0; 4 * (ORDER_SLOTS + 1)]), None);
    }
}
