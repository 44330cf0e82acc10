//! `veilcast edge`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use veilcast::net::{
    Edge, EdgeConfig, EdgeCredentials, Error, KeySource, OriginAddress, Publisher,
};

use super::options::{GroupArgs, LogArgs, byte_count, host};
use super::{credentials, daemon};
use crate::cli::commands::options::Compute;
use crate::cli::process::memory;
use crate::cli::report::Format;
use crate::cli::report::number::seconds;
use crate::cli::{Failure, Outcome};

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
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1", value_parser = host)]
    bind: IpAddr,
    /// The port to listen on; 0 takes a free one
    #[arg(long, default_value_t = 8080)]
    port: u16,
    /// How many unspent keys to stock for each tier; enough for a peak keeps their traffic out of it
    /// [default: the site's plan, or 8]
    #[arg(long, value_name = "COUNT")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=32_768))]
    keys: Option<u32>,
    /// Who draws the keys [default: feed with --multicast, otherwise origin]
    #[arg(long, value_enum, value_name = "SOURCE")]
    keys_from: Option<KeysFrom>,
    /// Top up the keys after this long without a request; when they run low, they are topped up at once
    /// [default: 60, or 3600 if that takes a feed]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    quiet: Option<Duration>,
    /// Take only catalogs and updates that are signed with this public key, which `veilcast
    /// publisher` prints; the edge remembers it
    #[arg(long, value_name = "KEY")]
    publisher: Option<Publisher>,
    /// Serve from a site without privacy, though this edge has had a private cache or is told to
    /// draw its keys; its requests then show what they ask for
    #[arg(long)]
    allow_no_privacy: bool,
    /// Take a catalog with much smaller crowds, fewer users or narrower demands than this edge has had
    #[arg(long)]
    allow_weaker_catalog: bool,
    /// The most that the edge stores at any moment, with its keys and what is arriving [default: the
    /// site's planned --cache, or no limit]
    #[arg(long, value_name = "SIZE", value_parser = byte_count)]
    disk: Option<u64>,
    /// The most of that for recently decoded files
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = byte_count)]
    keep: u64,
    /// How long a client waits for a file before it gets 504; the fetch goes on
    #[arg(long, value_name = "SECONDS", default_value = "300", value_parser = seconds)]
    timeout: Duration,
    #[command(flatten)]
    web: WebArgs,
    #[command(flatten)]
    multicast: GroupArgs,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    format: Format,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum KeysFrom {
    /// The edge, from feeds that are sent once for all; it need not trust the origin
    Feed,
    /// The origin, which could then read the edge's requests
    Origin,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Clients")]
struct WebArgs {
    /// Serve the files at /NAME too, so that a site's absolute links work
    #[arg(long)]
    at_root: bool,
    /// How long clients and proxies may use a file without asking again
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    max_age: Duration,
    /// Let pages of these origins read the files, such as https://app.example; of all, if none
    /// is named
    #[arg(long, value_name = "ORIGIN", value_delimiter = ',', num_args = 0..=1)]
    #[arg(default_missing_value = "*")]
    cors: Vec<String>,
    /// Add a line for each request to this file, in the Combined format; SIGHUP opens it again
    #[arg(long, value_name = "FILE")]
    access_log: Option<PathBuf>,
    /// Who may read /metrics/clients, which can show what was asked for [default: loopback]
    #[arg(long, value_name = "IP", value_delimiter = ',')]
    operator: Vec<IpAddr>,
}

fn origin_address(text: &str) -> Result<OriginAddress, &'static str> {
    let advice = "give a host and a port, such as origin.example:7443; the link is always TLS";
    text.parse().map_err(|_| advice)
}

pub fn run(args: &EdgeArgs) -> Outcome {
    // Keys arrive through buffers of rustls and hyper, which neither wipe them nor let us do so.
    memory::wipe_when_freed();
    memory::return_when_freed();
    daemon::end_at_fatal_signals();
    let multicast = args.multicast.config()?;
    let hangups = daemon::Hangups::watch()?;
    let file = credentials::file(&args.credentials, "edge-1.json")?;
    let credentials = EdgeCredentials::open(file)?;

    let mut config = EdgeConfig::new(args.origin.clone(), credentials, &args.state);
    config.engine = args.compute.engine()?;
    config.address = SocketAddr::new(args.bind, args.port);
    config.keys = args.keys.unwrap_or(config.keys);
    config.planned_stock = args.keys.is_none();
    config.quiet = args.quiet;
    config.disk_bytes = args.disk;
    config.keep_bytes = args.keep;
    config.timeout = args.timeout;
    config.keys_from = args.keys_from.map(|source| match source {
        KeysFrom::Feed => KeySource::Feed,
        KeysFrom::Origin => KeySource::Origin,
    });
    config.publisher = args.publisher;
    config.allow_no_privacy = args.allow_no_privacy;
    config.allow_weaker_catalog = args.allow_weaker_catalog;
    config.at_root = args.web.at_root;
    config.max_age = args.web.max_age;
    config.cors.clone_from(&args.web.cors);
    config.access_log.clone_from(&args.web.access_log);
    config.operators.clone_from(&args.web.operator);
    config.multicast = multicast;
    config.check_credentials_file(file)?;
    config.cancel = daemon::shutdown_on_signal()?;

    daemon::log_to_stderr(args.log.level());
    let edge = match Edge::start(config) {
        Err(error @ Error::Invalid { .. }) => return Err(Failure::usage(format!("--{error}"))),
        started => started?,
    };
    daemon::announce_and_wait("http", edge.address(), args.format, || {
        let done = if args.web.access_log.is_some() { "opened the log again" } else { "ignored" };
        hangups.serve(|| edge.is_running(), || Ok(edge.reopen_log().map(|()| done)?));
        edge.wait()
    })
}
