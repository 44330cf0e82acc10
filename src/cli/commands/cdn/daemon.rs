//! What an origin and an edge share as processes: signals, the log, and the report of the address.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde_json::json;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use veilcast::running::Cancel;

use crate::cli::report::Format;
use crate::cli::{Failure, Outcome};

const SIGNAL_POLL: Duration = Duration::from_millis(50);

fn flag_for(signals: &[i32]) -> Outcome<Arc<AtomicBool>> {
    let signalled = Arc::new(AtomicBool::new(false));
    for &signal in signals {
        signal_hook::flag::register(signal, Arc::clone(&signalled))
            .map_err(Failure::cannot("watch for signals"))?;
    }
    Ok(signalled)
}

/// Ctrl-C or `kill` triggers it. A second signal does not cut the shutdown short, since some
/// supervisors send two.
pub fn shutdown_on_signal() -> Outcome<Cancel> {
    flag_for(&[SIGINT, SIGTERM]).map(Cancel::from)
}

/// SIGHUP, which from now on does not end the process.
pub struct Hangups(Arc<AtomicBool>);

impl Hangups {
    pub fn watch() -> Outcome<Self> {
        flag_for(&[SIGHUP]).map(Self)
    }

    /// Calls `reload` after each, for as long as the server `is_running`. It says what it did.
    pub fn serve(&self, is_running: impl Fn() -> bool, reload: impl Fn() -> Outcome<&'static str>) {
        while is_running() {
            match self.0.swap(false, Ordering::Relaxed).then(&reload) {
                Some(Ok(done)) => tracing::info!("SIGHUP: {done}"),
                Some(Err(failure)) => tracing::error!("SIGHUP changed nothing: {failure}"),
                None => std::thread::sleep(SIGNAL_POLL),
            }
        }
    }
}

pub fn log_to_stderr(level: tracing::Level) {
    let format = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    format.log_internal_errors(false).with_writer(std::io::stderr).init();
}

/// Reports the address on standard output, and waits for the end.
pub fn announce_and_wait(
    scheme: &str,
    address: SocketAddr,
    format: Format,
    wait: impl FnOnce() -> veilcast::net::Result<()>,
) -> Outcome {
    let url = format!("{scheme}://{address}");
    format
        .report(&json!({ "address": address, "url": url }), &format_args!("listening on {url}"))?;
    wait()?;
    tracing::info!("stopped");
    Ok(())
}
