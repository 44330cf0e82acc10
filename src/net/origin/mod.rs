//! The origin, which fills the edges' caches and answers their requests with broadcasts.

mod config;
mod context;
mod dispatch;
mod permits;
mod provision;
mod queue;
mod routes;
mod store;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join;

pub use self::config::OriginConfig;
use self::context::{Context, Metrics};
use super::error::Result;
use super::http::server::Server;
use super::multicast::Transmitter;
use super::runtime::Service;
use super::system::nameless_file;
use super::tls;

/// A running origin. It serves its edges over TLS, on threads of its own.
///
/// Dropping it shuts it down.
#[must_use = "dropping an origin shuts it down"]
pub struct Origin {
    address: SocketAddr,
    metrics: Metrics,
    service: Service,
}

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
    /// What it multicast: the UDP payload, repair packets included.
    pub multicast_bytes: u64,
}

impl Origin {
    /// Checks the library against the catalog, and returns once the origin listens.
    ///
    /// The check hashes the files that may have changed since placement, which can take long.
    /// [`OriginConfig::cancel`] interrupts it.
    pub fn start(config: OriginConfig) -> Result<Self> {
        config.check()?;
        let transmitter = config.multicast.as_ref().map(Transmitter::open).transpose()?;
        let tls = tls::acceptor(&config.credentials)?;
        nameless_file(&config.spool)?;
        let server = Server::bind(config.address)?;
        config.engine.with_cancel(&config.cancel).check_library(&config.site)?;

        let origin = Arc::new(Context::new(config, transmitter));
        let (address, metrics) = (server.address, origin.metrics.clone());
        let (stop, cancel) = (origin.stop.clone(), origin.config.cancel.clone());
        let main = Box::pin(async move {
            let serving = server.run(routes::router(&origin), Some(tls), &origin.stop);
            join(serving, origin.stop.run_until_cancelled(dispatch::run(&origin))).await.0
        });
        Ok(Self { address, metrics, service: Service::start(stop, cancel, main)? })
    }

    /// The address that it listens on, with the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// What it has sent so far.
    pub fn traffic(&self) -> Traffic {
        Traffic {
            cache_bytes: self.metrics.cache_bytes.get(),
            key_bytes: self.metrics.key_bytes.get(),
            broadcast_bytes: self.metrics.broadcast_bytes.get(),
            http_bytes: self.metrics.http_bytes.get(),
            multicast_bytes: self.metrics.multicast_bytes.get(),
        }
    }

    /// Stops it, and waits for its end. Responses that are under way get five seconds to finish.
    pub fn shutdown(self) -> Result<()> {
        self.service.shutdown()
    }

    /// Lets it run until [`OriginConfig::cancel`] is triggered or it cannot go on.
    pub fn wait(self) -> Result<()> {
        self.service.wait()
    }
}

impl fmt::Debug for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Origin").field("address", &self.address).finish_non_exhaustive()
    }
}
