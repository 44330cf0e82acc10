//! The sizes of the files that follow from a layout.

use serde::Serialize;

use super::body::Body;
use super::feed::{self, FeedKind};
use super::{broadcast, cache, digests, keys};
use crate::catalog::layout::{Layout, Part};
use crate::catalog::tiers::Tiers;

impl Layout {
    /// The size of a cache's coded data for this tier, without its keys.
    pub fn cache_bytes(&self) -> u64 {
        cache::file_bytes(&Tiers::single(self.clone()))
    }

    /// The size of one key, which is also the off-peak cost of one more request.
    pub fn key_bytes(&self) -> u64 {
        if self.needs_keys() { keys::file_bytes(self) } else { 0 }
    }

    /// The size of a broadcast for K' users who ask for one slot each. It is smaller when their
    /// queries happen to be linearly dependent.
    pub fn broadcast_bytes(&self) -> u64 {
        broadcast::full_round_bytes(self)
    }
}

impl Tiers {
    /// The size of a cache's coded data, without its keys.
    pub fn cache_bytes(&self) -> u64 {
        cache::file_bytes(self)
    }

    /// The size of one key of each tier.
    pub fn key_bytes(&self) -> u64 {
        self.iter().map(Layout::key_bytes).fold(0, u64::saturating_add)
    }

    /// The size of the digests that a cache keeps once it has read a feed.
    pub fn digest_bytes(&self) -> u64 {
        digests::file_bytes(self)
    }

    /// The size of a feed, apart from the catalog at its start.
    pub fn feed_bytes(&self, kind: FeedKind) -> u64 {
        feed::file_bytes(self, kind)
    }
}

/// What a broadcast has besides the rounds of a tier.
pub(crate) struct Framing {
    /// Once in the broadcast.
    pub(crate) frame: u64,
    /// Once for the tier, to list its sections.
    pub(crate) opening: u64,
    /// For each query.
    pub(crate) query: u64,
}

impl Framing {
    pub(crate) fn of(layout: &Layout) -> Self {
        let header =
            |sections| broadcast::header_bytes(layout, &Body::new(sections), layout.slots().into());
        let (frame, query) = header(Vec::new());
        let (opened, _) = header(layout.parts().iter().map(|p| p.section(Vec::new())).collect());
        Self { frame, opening: opened - frame, query }
    }

    /// The bytes of a round with so many blocks in each stripe, with its count in the header.
    pub(crate) fn round(part: &Part, blocks: u64) -> u64 {
        Body::new(vec![part.section(vec![blocks])]).len().saturating_add(size_of::<u64>() as u64)
    }
}

impl Serialize for Layout {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serde_json::json!({
            "users": self.users(),
            "active": self.active(),
            "slots": self.slots(),
            "slot_bytes": self.slot_bytes(),
            "demands": self.demands(),
            "private": self.private(),
            "pinned": self.is_pinned(),
            "parts": self.parts(),
            "cache_bytes": self.cache_bytes(),
            "key_bytes": self.key_bytes(),
            "broadcast_bytes": self.broadcast_bytes(),
        })
        .serialize(serializer)
    }
}
