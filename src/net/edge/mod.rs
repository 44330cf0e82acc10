//! The edge: one cache, behind an ordinary HTTP server.

mod assembly;
mod budget;
mod claim;
mod collect;
mod config;
mod context;
mod decoded;
mod decoding;
mod fetch;
mod fetcher;
mod folder;
mod following;
mod held;
mod kept;
mod keys;
mod lifecycle;
mod link;
mod pace;
mod provision;
mod room;
mod serving;
mod supply;
mod troubles;
mod trust;
mod view;
mod web;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join;
use tokio::sync::watch;

pub use self::config::{EdgeConfig, KeySource, OriginAddress};
use self::context::Context;
use self::serving::Serving;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::web::Path;
use self::web::Web;
use super::error::Result;
use super::http::server::Server;
use super::service::Service;

/// A running edge. It serves the library's files over plain HTTP, as `/files/NAME`, on threads of
/// its own.
///
/// Dropping it shuts it down.
#[must_use = "dropping an edge shuts it down"]
pub struct Edge {
    address: SocketAddr,
    service: Service,
    log: Option<Arc<web::AccessLog>>,
}

impl Edge {
    /// Returns once the edge listens, whether or not it can reach the origin yet.
    ///
    /// It then checks or fetches its cache, and stocks keys. Clients that come before that are kept
    /// waiting, and `/health` answers 200 afterwards.
    pub fn start(mut config: EdgeConfig) -> Result<Self> {
        // A browser names its page's origin without a last slash.
        for origin in &mut config.cors {
            origin.truncate(origin.trim_end_matches('/').len());
        }
        config.check()?;
        let edge = Arc::new(Context::new(config)?);
        let (serving, served) = watch::channel(Serving::default());
        let web = Web::new(Arc::clone(&edge), served)?;
        let server = Server::bind(edge.config.address)?;
        let log = web.log.clone();
        let address = server.address;
        let stop = edge.stop.clone();
        let cancel = edge.config.cancel.clone();
        let main = Box::pin(async move {
            let answering = server.run(web.router(), None, &edge.stop);
            let holding = async {
                let _stop_serving = edge.stop.drop_guard_ref();
                let holding = lifecycle::hold_caches(&edge, &serving);
                edge.stop.run_until_cancelled(holding).await.unwrap_or(Ok(()))
            };
            let (answered, held) = join(answering, holding).await;
            answered.and(held)
        });
        Ok(Self { address, service: Service::start(stop, cancel, main)?, log })
    }

    /// The address that it listens on, with the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Opens [`EdgeConfig::access_log`] again, as is needed after it has been moved away.
    pub fn reopen_log(&self) -> Result<()> {
        match self.log.as_ref() {
            Some(log) => log.reopen(),
            None => Ok(()),
        }
    }

    /// Whether it has yet to end. Once it has, [`wait`](Self::wait) returns at once.
    pub fn is_running(&self) -> bool {
        self.service.is_running()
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
