//! `veilcast edge`: one cache, behind an ordinary HTTP server.

mod assembly;
mod collect;
mod folder;
mod kept;
mod keys;
mod link;
mod node;
mod routes;

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::http::uri::Authority;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use veilcast::{Cache, Engine};

use self::folder::Folder;
use self::link::Link;
use self::node::Node;
use super::credentials::{self, EdgeCredentials};
use super::http::server::Server;
use super::metrics::Counter;
use super::multicast::{GroupArgs, Receiver};
use super::options::{byte_count, seconds};
use super::runtime::{self, Backoff, Running, blocking};
use crate::cli::options::Compute;
use crate::cli::report::Format;
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct EdgeArgs {
    /// The origin, as HOST:PORT
    #[arg(long, value_name = "ADDRESS", value_parser = origin_address)]
    origin: String,
    /// The edge-J.json that `enroll` made for this edge
    #[arg(long, value_name = "FILE")]
    credentials: PathBuf,
    /// The folder for this edge's cache and keys; never copy it, nor restore it from a backup
    #[arg(long, value_name = "FOLDER")]
    state: PathBuf,
    /// The address to listen on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The port to listen on; 0 takes a free one
    #[arg(long, default_value_t = 8080)]
    port: u16,
    /// How many unspent keys to stock; enough for a peak keeps their traffic out of it
    #[arg(long, value_name = "COUNT", default_value_t = 8)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=32_768))]
    keys: u32,
    /// Top up the keys after this long without a request; at a quarter, they are topped up at once
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    quiet: Duration,
    /// The budget for recently decoded files
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = byte_count)]
    keep: u64,
    /// How long a client waits for a file before it gets 504; the fetch goes on
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    timeout: Duration,
    #[command(flatten)]
    multicast: GroupArgs,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

fn origin_address(text: &str) -> Result<String, &'static str> {
    let address = text.strip_prefix("https://").unwrap_or(text).trim_end_matches('/');
    match address.parse::<Authority>() {
        Ok(parsed) if parsed.port_u16().is_some() && !address.contains('@') => {
            Ok(address.to_owned())
        }
        _ => Err("give a host and a port, such as origin.example:7443; the link is always TLS"),
    }
}

pub fn run(args: &EdgeArgs) -> Outcome {
    let config = Config {
        credentials: credentials::read(&args.credentials, "an edge's")?,
        origin: args.origin.clone(),
        state: args.state.clone(),
        engine: args.compute.engine()?,
        address: SocketAddr::new(args.bind, args.port),
        keys: args.keys as usize,
        quiet: args.quiet,
        keep_bytes: args.keep,
        timeout: args.timeout,
        receiver: args.multicast.join()?,
    };
    runtime::log_to_stderr(tracing::Level::INFO);
    runtime::until_signal(async |stop| {
        start(config, stop).await?.announce_and_wait("http", args.format).await
    })
}

pub struct Config {
    pub credentials: EdgeCredentials,
    pub origin: String,
    pub state: PathBuf,
    pub engine: Engine,
    pub address: SocketAddr,
    pub keys: usize,
    pub quiet: Duration,
    pub keep_bytes: u64,
    pub timeout: Duration,
    pub receiver: Option<Receiver>,
}

/// Each is counted before anything is decoded, since how long that takes depends on the file.
#[derive(Default)]
struct Metrics {
    requests: Counter,
    broadcasts: Counter,
    http_bytes: Counter,
    multicast_bytes: Counter,
    bad_pieces: Counter,
    refills: Counter,
}

struct Edge {
    config: Config,
    link: Link,
    folder: Folder,
    metrics: Metrics,
    /// `None` while the edge has no cache.
    node: watch::Sender<Option<Arc<Node>>>,
    stop: CancellationToken,
}

/// The edge listens at once, whether or not it can reach the origin.
pub async fn start(config: Config, stop: CancellationToken) -> Outcome<Running> {
    let edge = Arc::new(Edge {
        link: Link::new(&config.origin, &config.credentials)?,
        folder: Folder::claim(&config.state, config.credentials.user)?,
        metrics: Metrics::default(),
        node: watch::Sender::new(None),
        stop: stop.child_token(),
        config,
    });
    let server = Server::bind(edge.config.address).await?;
    let address = server.address;
    let task = tokio::spawn(async move {
        let serving = server.run(routes::router(Arc::clone(&edge)), None, edge.stop.clone());
        let holding = async {
            let _stop_serving = edge.stop.drop_guard_ref();
            edge.stop.run_until_cancelled(hold_caches(&edge)).await.unwrap_or(Ok(()))
        };
        tokio::join!(serving, holding).1
    });
    Ok(Running { address, task })
}

/// Serves from one cache until it proves damaged or out of date, and then from a new one.
async fn hold_caches(edge: &Arc<Edge>) -> Outcome {
    let shared = Arc::clone(edge);
    let mut found = blocking(move || shared.folder.existing_cache()).await?;
    let mut replacing = Backoff::default();
    loop {
        let cache = match found.take() {
            Some(cache) => cache,
            None => fetch_cache(edge).await,
        };
        let node = Node::start(Arc::clone(edge), cache)?;
        tracing::info!(edge = edge.config.credentials.user, "serving from the cache");
        edge.node.send_replace(Some(Arc::clone(&node)));
        node.retired.cancelled().await;
        edge.node.send_replace(None);
        node.finish().await;
        if edge.stop.is_cancelled() {
            return Ok(());
        }
        let shared = Arc::clone(edge);
        blocking(move || shared.folder.discard_cache()).await?;
        replacing.after(&Failure::new("the cache is of no more use")).await;
    }
}

async fn fetch_cache(edge: &Edge) -> Cache {
    let attempt = async || -> Outcome<Cache> {
        let catalog = edge.link.catalog().await?;
        let data = edge.link.placement(&catalog, CancellationToken::new()).cache().await?;
        let path = edge.folder.cache_path();
        Ok(blocking(move || Cache::create(path, &catalog, data)).await?)
    };
    let mut backoff = Backoff::default();
    loop {
        match attempt().await {
            Ok(cache) => return cache,
            Err(failure) => backoff.after(&failure).await,
        }
    }
}
