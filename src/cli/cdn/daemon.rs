//! What an origin and an edge share as processes: signals, the log, and the report of the address.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde_json::json;
use signal_hook::consts::{SIGINT, SIGTERM};
use veilcast::running::Cancel;

use crate::cli::failure::{Failure, Outcome};
use crate::cli::report::Format;

/// Ctrl-C or `kill` triggers it. A second signal does not cut the shutdown short, since some
/// supervisors send two.
pub fn shutdown_on_signal() -> Outcome<Cancel> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&signalled))
            .map_err(Failure::cannot("watch for signals"))?;
    }
    Ok(signalled.into())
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
