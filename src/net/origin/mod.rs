//! The origin, which fills the edges' caches and answers their requests with broadcasts.

mod config;
mod context;
mod dispatch;
mod edition;
mod failure;
mod following;
mod gathering;
mod health;
mod metrics;
mod offers;
mod orders;
mod permits;
mod personal;
mod precedence;
mod presence;
mod queue;
mod routes;
mod sending;
mod sent;
mod status;
mod store;
mod transfer;
mod transport;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::join;

pub use self::config::OriginConfig;
use self::context::Context;
pub use self::metrics::Traffic;
use super::credentials::OriginCredentials;
use super::error::Result;
use super::http::server::Server;
use super::service::Service;

/// A running origin. It serves its edges over TLS, on threads of its own.
///
/// It follows its site's folder: after an update there, it serves the new edition, and sends the
/// update to its edges. Dropping it shuts it down.
#[must_use = "dropping an origin shuts it down"]
pub struct Origin {
    address: SocketAddr,
    service: Service,
    context: Arc<Context>,
}

impl Origin {
    /// Checks the library against the catalog, and returns once the origin listens.
    ///
    /// The check hashes the files that may have changed since placement, which can take long.
    /// [`OriginConfig::cancel`] interrupts it.
    pub fn start(config: OriginConfig) -> Result<Self> {
        config.check()?;
        let server = Server::bind(config.address)?;
        let cancel = config.cancel.clone();
        let context = Arc::new(Context::new(config, server.wire_bytes.clone())?);
        context.say_what_it_saves();
        let address = server.address;
        let origin = Arc::clone(&context);
        let main = Box::pin(async move {
            let tls = Some(origin.tls.subscribe());
            let serving = server.run(routes::router(&origin), tls, &origin.stop);
            let working = join(dispatch::run(&origin), following::run(&origin));
            join(serving, origin.stop.run_until_cancelled(working)).await.0
        });
        Ok(Self { address, service: Service::start(context.stop.clone(), cancel, main)?, context })
    }

    /// The address that it listens on, with the port that it got.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// What it has sent so far.
    pub fn traffic(&self) -> Traffic {
        metrics::traffic(&self.context)
    }

    /// Whether what is resident is on a graphics card.
    pub fn is_resident_on_card(&self) -> bool {
        self.context.edition().is_resident_on_card()
    }

    /// How much of the library is resident; see [`OriginConfig::resident_bytes`].
    pub fn resident_bytes(&self) -> u64 {
        self.context.edition().resident_bytes()
    }

    /// Lets in the edges of these credentials from now on, and no others. New connections get their
    /// certificate.
    pub fn set_credentials(&self, credentials: OriginCredentials) -> Result<()> {
        self.context.set_credentials(credentials)
    }

    /// Whether it has yet to end. Once it has, [`wait`](Self::wait) returns at once.
    pub fn is_running(&self) -> bool {
        self.service.is_running()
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
