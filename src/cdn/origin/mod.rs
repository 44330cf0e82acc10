//! `veilcast serve`: the origin.

mod dispatch;
mod queue;
mod routes;
mod store;
mod supplies;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use veilcast::{Engine, Error, Site};

use self::queue::Queue;
use self::store::Store;
use self::supplies::Supplies;
use super::credentials::{self, OriginCredentials};
use super::http::server::Server;
use super::metrics::Counter;
use super::multicast::{SendArgs, Transmitter};
use super::options::{byte_count, seconds};
use super::runtime::{self, CancelOnDrop, Running, blocking, nameless_file};
use super::tls;
use crate::cli::options::Compute;
use crate::cli::report::Format;
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct ServeArgs {
    /// The folder of files that was placed, or a copy of it
    library: PathBuf,
    /// The folder that `place` made; only its catalog.json is needed
    #[arg(long)]
    site: PathBuf,
    /// The origin.json that `enroll` made
    #[arg(long, value_name = "FILE")]
    credentials: PathBuf,
    /// The address to listen on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The port to listen on; 0 takes a free one
    #[arg(long, default_value_t = 7443)]
    port: u16,
    /// How long a request waits for others before it is served with fewer than K'
    #[arg(long, value_name = "SECONDS", default_value = "1", value_parser = seconds)]
    deadline: Duration,
    /// The budget for broadcasts that edges have yet to collect
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = byte_count)]
    store: u64,
    /// Where broadcasts, caches and keys lie, without names, on their way out [default: TMPDIR]
    #[arg(long, value_name = "FOLDER")]
    spool: Option<PathBuf>,
    #[command(flatten)]
    multicast: SendArgs,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &ServeArgs) -> Outcome {
    let config = Config {
        credentials: credentials::read(&args.credentials, "an origin's")?,
        site: Site::open(&args.library, &args.site)?,
        engine: args.compute.engine()?,
        address: SocketAddr::new(args.bind, args.port),
        deadline: args.deadline,
        store_bytes: args.store,
        spool: args.spool.clone().unwrap_or_else(std::env::temp_dir),
        transmitter: args.multicast.open()?,
    };
    runtime::log_to_stderr(tracing::Level::INFO);
    runtime::until_signal(async |stop| {
        let Some(started) = stop.run_until_cancelled(start(config, stop.clone())).await else {
            return Ok(());
        };
        started?.0.announce_and_wait("https", args.format).await
    })
}

pub struct Config {
    pub credentials: OriginCredentials,
    pub site: Site,
    pub engine: Engine,
    pub address: SocketAddr,
    pub deadline: Duration,
    pub store_bytes: u64,
    pub spool: PathBuf,
    pub transmitter: Option<Transmitter>,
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

struct Origin {
    config: Config,
    queue: Mutex<Queue>,
    /// Wakes the dispatcher when a request comes.
    arrival: Notify,
    store: Store,
    supplies: Supplies,
    metrics: Metrics,
    /// The size of a request for the file with the most slots.
    largest_request: routes::RequestLimit,
    /// Whether the last delivery failed.
    failing: AtomicBool,
    stop: CancellationToken,
}

pub async fn start(config: Config, stop: CancellationToken) -> Outcome<(Running, Metrics)> {
    let tls = tls::acceptor(&config.credentials)?;
    nameless_file(&config.spool)?;
    let server = Server::bind(config.address).await?;
    let catalog = config.site.catalog();
    let origin = Arc::new(Origin {
        queue: Mutex::new(Queue::new(catalog.layout().active() as usize, config.deadline)),
        arrival: Notify::new(),
        store: Store::new(config.store_bytes),
        supplies: Supplies::new(catalog),
        metrics: Metrics::default(),
        largest_request: routes::RequestLimit::of(catalog),
        failing: AtomicBool::new(false),
        stop: stop.clone(),
        config,
    });
    let (checked, cancel) = (Arc::clone(&origin), CancelOnDrop::default());
    let engine = checked.config.engine.with_cancel(&cancel.0);
    blocking(move || engine.check_library(&checked.config.site)).await?;

    let (address, metrics) = (server.address, origin.metrics.clone());
    let task = tokio::spawn(async move {
        let serving = server.run(routes::router(Arc::clone(&origin)), Some(tls), stop.clone());
        tokio::join!(serving, stop.run_until_cancelled(dispatch::run(&origin)));
        Ok(())
    });
    Ok((Running { address, task }, metrics))
}

/// An error of the engine's, without the library file that it may name: logs name no files.
fn redacted(error: Error) -> Failure {
    match error {
        Error::LibraryChanged { .. } => Failure::new(
            "the library changed since placement; starting `veilcast serve` again names the file",
        ),
        Error::Io { action, cause, .. } => {
            Failure::cannot(format!("{action} a file"))(cause.kind())
        }
        error => error.into(),
    }
}
