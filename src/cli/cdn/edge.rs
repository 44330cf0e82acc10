//! `veilcast edge`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use veilcast::net::{Edge, EdgeConfig, EdgeCredentials, OriginAddress};

use super::options::{GroupArgs, byte_count};
use super::{credentials, daemon};
use crate::cli::failure::Outcome;
use crate::cli::memory;
use crate::cli::number::seconds;
use crate::cli::options::Compute;
use crate::cli::report::Format;

#[derive(clap::Args)]
pub struct EdgeArgs {
    /// The origin, as HOST:PORT
    #[arg(long, value_name = "ADDRESS", value_parser = origin_address)]
    origin: OriginAddress,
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

fn origin_address(text: &str) -> Result<OriginAddress, &'static str> {
    let advice = "give a host and a port, such as origin.example:7443; the link is always TLS";
    text.parse().map_err(|_| advice)
}

pub fn run(args: &EdgeArgs) -> Outcome {
    // Keys arrive through buffers of rustls and hyper, which neither wipe them nor let us do so.
    memory::wipe_when_freed();
    let file = credentials::file(&args.credentials, "edge-1.json")?;
    let credentials = EdgeCredentials::open(file)?;
    credentials::check_not_in_cache(file, &args.state)?;
    let mut config = EdgeConfig::new(args.origin.clone(), credentials, &args.state);
    config.engine = args.compute.engine()?;
    config.address = SocketAddr::new(args.bind, args.port);
    config.keys = args.keys;
    config.quiet = args.quiet;
    config.keep_bytes = args.keep;
    config.timeout = args.timeout;
    config.multicast = args.multicast.config();
    config.cancel = daemon::shutdown_on_signal()?;

    daemon::log_to_stderr(tracing::Level::INFO);
    let edge = Edge::start(config)?;
    daemon::announce_and_wait("http", edge.address(), args.format, || edge.wait())
}
