//! What an origin has sent and holds.

use super::context::Context;
use crate::net::metrics::Page;
use crate::net::protocol::Cargo;
use crate::net::system::locked;

/// The bytes that an origin has sent since it started, without HTTP's, TLS's or IP's headers.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Traffic {
    /// The caches that it sent.
    pub cache_bytes: u64,
    /// The packs of keys that it sent.
    pub key_bytes: u64,
    /// The broadcasts that it made, each counted once, however it travelled.
    pub broadcast_bytes: u64,
    /// What it sent of those broadcasts over HTTP, counted for each edge.
    pub http_bytes: u64,
    /// What it multicast of them: the UDP payload, repair packets included.
    pub multicast_bytes: u64,
    /// What it sent of feeds, in both ways.
    pub feed_bytes: u64,
    /// What it sent of updates, in both ways.
    pub update_bytes: u64,
    /// All that it multicast, and this time with the Ethernet, IP and UDP headers.
    pub multicast_wire_bytes: u64,
}

pub fn traffic(origin: &Context) -> Traffic {
    let counts = &origin.counts;
    let of = |cargo| origin.counts.transfers.of(cargo);
    let both = |cargo| of(cargo).http_bytes.get() + of(cargo).multicast_bytes.get();
    Traffic {
        cache_bytes: counts.cache_bytes.get(),
        key_bytes: counts.key_bytes.get(),
        broadcast_bytes: counts.broadcast_bytes.get(),
        http_bytes: of(Cargo::Broadcast).http_bytes.get(),
        multicast_bytes: of(Cargo::Broadcast).multicast_bytes.get(),
        feed_bytes: both(Cargo::Feed),
        update_bytes: both(Cargo::Update),
        multicast_wire_bytes: origin.transmitter.as_ref().map_or(0, |it| it.wire_bytes.get()),
    }
}

pub fn page(origin: &Context) -> Page {
    let c = &origin.counts;
    let edition = origin.edition();
    let (stored, stored_bytes) = origin.store.usage();
    let waiting = locked(&edition.queue).requests();
    Page::new("origin")
        .add("edition", "The edition that it serves.", edition.site.catalog().edition().into())
        .add("edges", "Edges that are there.", origin.presence.present().len() as u64)
        .add("requests_total", "Requests queued.", c.requests.get())
        .add("requests_waiting", "Requests that have no broadcast yet.", waiting as u64)
        .add("unauthorized_total", "Calls without a valid token.", c.unauthorized.get())
        .add("failures_total", "Transfers, caches and packs that failed.", c.failures.get())
        .transfers(&c.transfers)
        .add("broadcast_bytes_total", "Broadcasts' sizes, each once.", c.broadcast_bytes.get())
        .add("repair_bytes_total", "Bytes multicast on edges' reports.", c.repair_bytes.get())
        .add("fallback_bytes_total", "Bytes sent by HTTP despite a group.", c.fallback_bytes.get())
        .add("stored_broadcasts", "Broadcasts not yet collected.", stored as u64)
        .add("stored_bytes", "Their size.", stored_bytes)
        .add("cache_bytes_total", "Bytes of caches sent.", c.cache_bytes.get())
        .add("keys_total", "Keys made.", c.keys.get())
        .add("key_bytes_total", "Bytes of keys sent.", c.key_bytes.get())
}
