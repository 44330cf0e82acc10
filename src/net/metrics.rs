//! What an origin's and an edge's metrics have in common.

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::registry::Registry;

use super::protocol::TransferKind;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// How many transfers of one kind there were, and how their bytes travelled.
#[derive(Default)]
pub struct TransferCounts {
    pub transfers: Counter,
    pub http_bytes: Counter,
    pub multicast_bytes: Counter,
}

#[derive(Default)]
pub struct Transfers([TransferCounts; TransferKind::COUNT]);

impl Transfers {
    pub fn of(&self, kind: TransferKind) -> &TransferCounts {
        &self.0[kind as usize]
    }

    /// Registers the kinds that can be multicast.
    pub fn register(&self, registry: &mut Registry) {
        for (kind, plural, prefix) in [
            (TransferKind::Broadcast, "broadcasts", ""),
            (TransferKind::Feed, "feeds", "feed_"),
            (TransferKind::Update, "updates", "update_"),
        ] {
            let counts = self.of(kind);
            registry.register(plural, format!("Transfers of {plural}"), counts.transfers.clone());
            registry.register(
                format!("{prefix}http_bytes"),
                format!("Bytes of {plural} that travelled by HTTP"),
                counts.http_bytes.clone(),
            );
            registry.register(
                format!("{prefix}multicast_bytes"),
                format!("Bytes of {plural} that travelled by multicast"),
                counts.multicast_bytes.clone(),
            );
        }
    }
}

pub fn page(registry: &Registry) -> Response {
    let mut text = String::new();
    if encode(&mut text, registry).is_err() {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    }
    // Scripts know a histogram's whole bounds as `le="1"`, where the crate writes `le="1.0"`.
    ([(CONTENT_TYPE, OPEN_METRICS)], text.replace(".0\"}", "\"}")).into_response()
}
