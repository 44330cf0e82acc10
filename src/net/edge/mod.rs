//! The edge: one cache, behind an ordinary HTTP server.

mod assembly;
mod collect;
mod config;
mod context;
mod fetcher;
mod folder;
mod held;
mod kept;
mod keys;
mod lifecycle;
mod link;
mod routes;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join;
use tokio::sync::watch;

pub use self::config::{EdgeConfig, OriginAddress};
use self::context::Context;
use super::error::Result;
use super::http::server::Server;
use super::runtime::Service;

/// A running edge. It serves the library's files over plain HTTP, as `/files/NAME`, on threads of
/// its own.
///
/// Dropping it shuts it down.
#[must_use = "dropping an edge shuts it down"]
pub struct Edge {
    address: SocketAddr,
    service: Service,
}

impl Edge {
    /// Returns once the edge listens, whether or not it can reach the origin yet.
    ///
    /// It then checks or fetches its cache, and stocks keys. Clients that come before that are kept
    /// waiting, and `/health` answers 200 afterwards.
    pub fn start(config: EdgeConfig) -> Result<Self> {
        config.check()?;
        let edge = Arc::new(Context::new(config)?);
        let server = Server::bind(edge.config.address)?;
        let (address, stop, cancel) =
            (server.address, edge.stop.clone(), edge.config.cancel.clone());
        let main = Box::pin(async move {
            let (current, fetchers) = watch::channel(None);
            let serving = server.run(routes::router(&edge, fetchers), None, &edge.stop);
            let holding = async {
                let _stop_serving = edge.stop.drop_guard_ref();
                let holding = lifecycle::hold_caches(&edge, &current);
                edge.stop.run_until_cancelled(holding).await.unwrap_or(Ok(()))
            };
            let (served, held) = join(serving, holding).await;
            served.and(held)
        });
        Ok(Self { address, service: Service::start(stop, cancel, main)? })
    }

    /// The address that it listens on, with the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Stops it, and waits for its end. Responses that are under way get five seconds to finish.
    ///
    /// If the edge had already ended, as for a state folder that it cannot use, this says why.
    pub fn shutdown(self) -> Result<()> {
        self.service.shutdown()
    }

    /// Lets it run until [`EdgeConfig::cancel`] is triggered or it cannot go on.
    pub fn wait(self) -> Result<()> {
        self.service.wait()
    }
}

impl fmt::Debug for Edge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Edge").field("address", &self.address).finish_non_exhaustive()
    }
}
