//! All that an origin has sent, in parts that do not overlap and that add up to its interface's count.

use std::sync::atomic::{AtomicU64, Ordering};

use prometheus_client::metrics::counter::Counter;

use crate::net::protocol::TransferKind;

#[derive(Clone, Copy)]
pub enum Part {
    Broadcasts,
    Feeds,
    Updates,
    Repairs,
    Fallbacks,
    CachesAndKeys,
}

/// In the order of [`Part`].
const NAMES: [&str; 6] =
    ["broadcasts", "feeds", "updates", "repairs", "fallbacks", "caches_and_keys"];

impl From<TransferKind> for Part {
    fn from(kind: TransferKind) -> Self {
        match kind {
            TransferKind::Broadcast => Self::Broadcasts,
            TransferKind::Feed => Self::Feeds,
            TransferKind::Update => Self::Updates,
            TransferKind::Cache | TransferKind::Pack => Self::CachesAndKeys,
        }
    }
}

#[derive(Default)]
pub struct Sent {
    parts: [Counter; NAMES.len()],
    /// What the server's connections have sent, and how much of that is in the parts.
    connections: Counter,
    bodies: Counter,
    /// The largest that their difference has been. A body is counted just before it is sent.
    calls: AtomicU64,
}

impl Sent {
    pub fn new(connections: Counter) -> Self {
        Self { connections, ..Self::default() }
    }

    /// For packets that are multicast, with their headers.
    pub fn of(&self, part: Part) -> Counter {
        self.parts[part as usize].clone()
    }

    /// For bytes of a transfer that go over HTTP.
    pub fn add_body(&self, part: Part, bytes: u64) {
        self.bodies.inc_by(bytes);
        self.parts[part as usize].inc_by(bytes);
    }

    /// The last part is the rest of the connections' bytes: the calls, and every header.
    pub fn by_part(&self) -> Vec<(&'static str, u64)> {
        let rest = self.connections.get().saturating_sub(self.bodies.get());
        let calls = self.calls.fetch_max(rest, Ordering::Relaxed).max(rest);
        let parts = NAMES.into_iter().zip(self.parts.iter().map(Counter::get));
        parts.chain([("calls", calls)]).collect()
    }
}
