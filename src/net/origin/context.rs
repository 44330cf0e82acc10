//! What all of an origin's tasks share.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;

use axum::body::Bytes;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::config::OriginConfig;
use super::permits::TransferPermits;
use super::queue::Queue;
use super::store::BroadcastStore;
use crate::net::metrics::Counter;
use crate::net::multicast::Transmitter;
use crate::net::retry::AttemptError;
use crate::reports::CatalogFile;
use crate::{Catalog, Error};

pub struct Context {
    pub config: OriginConfig,
    pub catalog_json: Bytes,
    pub request_limit: RequestLimit,
    pub queue: Mutex<Queue>,
    /// Wakes the dispatcher.
    pub request_queued: Notify,
    pub store: BroadcastStore,
    pub permits: TransferPermits,
    pub transmitter: Option<Transmitter>,
    pub metrics: Metrics,
    pub last_delivery_failed: AtomicBool,
    pub stop: CancellationToken,
}

impl Context {
    pub fn new(config: OriginConfig, transmitter: Option<Transmitter>) -> Self {
        let catalog = config.site.catalog();
        Self {
            catalog_json: catalog.to_json().into(),
            request_limit: RequestLimit::of(catalog),
            queue: Mutex::new(Queue::new(catalog.layout().active() as usize, config.deadline)),
            request_queued: Notify::new(),
            store: BroadcastStore::new(config.store_bytes),
            permits: TransferPermits::new(),
            transmitter,
            metrics: Metrics::default(),
            last_delivery_failed: AtomicBool::new(false),
            stop: CancellationToken::new(),
            config,
        }
    }
}

#[derive(Clone, Default)]
pub struct Metrics {
    pub requests: Counter,
    pub unauthorized: Counter,
    pub broadcasts: Counter,
    pub failures: Counter,
    pub broadcast_bytes: Counter,
    pub http_bytes: Counter,
    pub multicast_bytes: Counter,
    pub cache_bytes: Counter,
    pub keys: Counter,
    pub key_bytes: Counter,
}

/// The size of a request for the file with the most slots.
#[derive(Clone, Copy)]
pub struct RequestLimit {
    pub slots: usize,
    pub bytes: usize,
}

impl RequestLimit {
    fn of(catalog: &Catalog) -> Self {
        let slots = catalog.files().iter().map(CatalogFile::slots).max().unwrap_or(1);
        // A coefficient for each slot of the library, and generous room for the framing.
        Self { slots, bytes: 1024 + slots * (catalog.layout().slots() as usize + 64) }
    }
}

/// An error of the engine's, without the library file that it may name: logs name no files.
pub fn redacted(error: Error) -> AttemptError {
    match error {
        Error::LibraryChanged { .. } => AttemptError::new(
            "the library changed since placement; starting `veilcast serve` again names the file",
        ),
        Error::Io { action, cause, .. } => AttemptError::about_a_file(action, &cause),
        error => error.into(),
    }
}
