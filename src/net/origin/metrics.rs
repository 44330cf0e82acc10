//! What an origin has sent and holds.

use axum::response::Response;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::context::Context;
use crate::net::metrics;
use crate::net::protocol::TransferKind;
use crate::net::system::locked;

/// The bytes that an origin has sent since it started, without HTTP's, TLS's or IP's headers unless a
/// field says otherwise.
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
    /// All that it sent in any way, with every header. Those of TCP are estimated.
    pub wire_bytes: u64,
}

pub fn traffic(origin: &Context) -> Traffic {
    let counts = &origin.counts;
    let of = |kind| origin.counts.transfers.of(kind);
    let both = |kind| of(kind).http_bytes.get() + of(kind).multicast_bytes.get();
    Traffic {
        cache_bytes: of(TransferKind::Cache).http_bytes.get(),
        key_bytes: of(TransferKind::Pack).http_bytes.get(),
        broadcast_bytes: counts.broadcast_bytes.get(),
        http_bytes: of(TransferKind::Broadcast).http_bytes.get(),
        multicast_bytes: of(TransferKind::Broadcast).multicast_bytes.get(),
        feed_bytes: both(TransferKind::Feed),
        update_bytes: both(TransferKind::Update),
        multicast_wire_bytes: origin.transmitter.as_ref().map_or(0, |it| it.wire_bytes.get()),
        wire_bytes: counts.sent.by_part().iter().map(|&(_, bytes)| bytes).sum(),
    }
}

pub fn page(origin: &Context) -> Response {
    let mut registry = Registry::with_prefix("veilcast_origin");
    let edition = origin.edition();
    let (stored, stored_bytes) = origin.store.usage();
    let waiting = locked(&edition.queue).requests();
    for (name, help, value) in [
        ("edition", "The edition that it serves", edition.site.catalog().edition().into()),
        ("edges", "Edges that are there", origin.presence.count() as u64),
        ("requests_waiting", "Requests that have no broadcast yet", waiting as u64),
        ("stored_broadcasts", "Broadcasts not yet collected", stored as u64),
        ("stored_bytes", "Their size", stored_bytes),
    ] {
        registry.register(name, help, ConstGauge::new(value));
    }

    let counts = &origin.counts;
    let http_bytes = |kind| &counts.transfers.of(kind).http_bytes;
    for (name, help, counter) in [
        ("requests", "Requests queued", &counts.requests),
        ("unauthorized", "Calls without a valid token", &counts.unauthorized),
        ("failures", "Transfers that failed", &counts.failures),
        ("broadcast_bytes", "Broadcasts' sizes, each once", &counts.broadcast_bytes),
        ("repair_bytes", "Bytes multicast on edges' reports", &counts.repair_bytes),
        ("fallback_bytes", "Bytes sent by HTTP despite a group", &counts.fallback_bytes),
        ("cache_bytes", "Bytes of caches sent", http_bytes(TransferKind::Cache)),
        ("keys", "Keys made", &counts.keys),
        ("key_bytes", "Bytes of keys sent", http_bytes(TransferKind::Pack)),
    ] {
        registry.register(name, help, counter.clone());
    }
    let by_part = Family::<_, Counter>::default();
    let total: Counter = Counter::default();
    for (part, bytes) in counts.sent.by_part() {
        by_part.get_or_create(&[("part", part)]).inc_by(bytes);
        total.inc_by(bytes);
    }
    registry.register("wire_bytes", "All that it has sent, with every header", total);
    registry.register("sent_bytes", "The same, in parts that do not overlap", by_part);
    counts.transfers.register(&mut registry);
    metrics::page(&registry)
}
