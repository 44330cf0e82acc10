//! What an origin and an edge share as processes: signals, the log, and the report of the address.

use std::ffi::c_int;
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use serde::Serialize;
use signal_hook::consts::{SIGBUS, SIGHUP, SIGINT, SIGSEGV, SIGTERM};
use tracing::level_filters::LevelFilter;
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

/// A supervisor sends these to a server that hangs, to get a core dump. The handler that watches for
/// a lack of stack would return from them, and the server would live on.
#[allow(unsafe_code, reason = "no safe call takes a handler away")]
pub fn end_at_fatal_signals() {
    const DEFAULT_ACTION: usize = 0;
    unsafe extern "C" {
        fn signal(number: c_int, handler: usize) -> usize;
    }
    for number in [SIGSEGV, SIGBUS] {
        // SAFETY: this is the C library's signature, and the default action runs none of our code.
        unsafe { signal(number, DEFAULT_ACTION) };
    }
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
            if !self.0.swap(false, Ordering::Relaxed) {
                std::thread::sleep(SIGNAL_POLL);
                continue;
            }
            match reload() {
                Ok(done) => tracing::info!("SIGHUP: {done}"),
                Err(failure) => tracing::error!("SIGHUP changed nothing: {failure}"),
            }
        }
    }
}

pub fn log_to_stderr(level: LevelFilter) {
    let format = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    format.log_internal_errors(false).with_writer(std::io::stderr).init();
}

#[derive(Serialize)]
struct Listening {
    address: SocketAddr,
    url: String,
}

impl fmt::Display for Listening {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "listening on {}", self.url)
    }
}

/// Reports the address on standard output, and waits for the end.
pub fn announce_and_wait(
    scheme: &str,
    address: SocketAddr,
    format: Format,
    wait: impl FnOnce() -> veilcast::net::Result<()>,
) -> Outcome {
    format.print(&Listening { address, url: format!("{scheme}://{address}") })?;
    wait()?;
    tracing::info!("stopped");
    Ok(())
}
