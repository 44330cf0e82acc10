//! `veilcast serve`.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use veilcast::Site;
use veilcast::net::{Error, Origin, OriginConfig, OriginCredentials};

use super::options::{LogArgs, SendArgs, byte_count, host};
use super::{credentials, daemon};
use crate::cli::commands::options::{Compute, Residency};
use crate::cli::process::memory;
use crate::cli::report::Format;
use crate::cli::report::number::seconds;
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct ServeArgs {
    /// The folder of files that was placed, or a copy of it
    library: PathBuf,
    /// The folder that `place` made; the origin follows its updates
    #[arg(long)]
    site: PathBuf,
    /// The origin.json that `enroll` made; SIGHUP reads it again
    #[arg(long, value_name = "FILE")]
    credentials: PathBuf,
    /// The address to listen on
    #[arg(long, value_name = "HOST", default_value = "127.0.0.1", value_parser = host)]
    bind: IpAddr,
    /// The port to listen on; 0 takes a free one
    #[arg(long, default_value_t = 7443)]
    port: u16,
    /// How long a request waits for others before it is served in rounds that are not full; it waits
    /// only while another edge is likely to ask [default: the site's plan, or 1]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    deadline: Option<Duration>,
    /// The budget for broadcasts that edges have yet to collect, and as much again for feeds
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = byte_count)]
    store: u64,
    /// Where broadcasts, feeds, caches and keys lie, without names, on their way out [default: TMPDIR]
    #[arg(long, value_name = "FOLDER")]
    spool: Option<PathBuf>,
    #[command(flatten)]
    multicast: SendArgs,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    residency: Residency,
    #[command(flatten)]
    log: LogArgs,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &ServeArgs) -> Outcome {
    memory::return_when_freed();
    daemon::end_at_fatal_signals();
    let multicast = args.multicast.config()?;
    let hangups = daemon::Hangups::watch()?;
    let file = credentials::file(&args.credentials, "origin.json")?;
    let credentials = OriginCredentials::open(file)?;
    let mut config = OriginConfig::new(Site::open(&args.library, &args.site)?, credentials);
    config.check_credentials_file(file)?;
    config.engine = args.compute.engine()?;
    config.address = SocketAddr::new(args.bind, args.port);
    config.deadline = args.deadline.unwrap_or(config.deadline);
    config.store_bytes = args.store;
    config.spool = args.spool.clone().unwrap_or(config.spool);
    config.multicast = multicast;
    config.resident_bytes = args.residency.budget(&config.site).unwrap_or(0);
    config.cancel = daemon::shutdown_on_signal()?;

    daemon::log_to_stderr(args.log.level());
    let origin = match Origin::start(config) {
        Err(Error::Engine(veilcast::Error::Cancelled)) => return Ok(()),
        started => started?,
    };
    match args.residency.resident.map(|_| origin.resident_bytes()) {
        Some(0) => tracing::warn!("{}", Residency::NOTHING_KEPT),
        Some(bytes) => {
            let place = if origin.is_resident_on_card() { "on the GPU" } else { "in memory" };
            tracing::info!(bytes, "keeps the library {place}");
        }
        None => {}
    }
    daemon::announce_and_wait("https", origin.address(), args.format, || {
        let reload = || {
            if file != args.credentials || !file.is_file() {
                return Err(Failure::new("the credentials are in no file that can be read again"));
            }
            origin.set_credentials(OriginCredentials::open(file)?)?;
            Ok("read the credentials again")
        };
        hangups.serve(|| origin.is_running(), reload);
        origin.wait()
    })
}
