//! What the origin and the edge share as processes: signals, logs, threads and retries.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use veilcast::{Cancel, Engine};

use crate::cli::report::Format;
use crate::cli::{Failure, Outcome};

/// Runs `main`, with a token that Ctrl-C or `kill` cancels.
pub fn until_signal<T>(main: impl AsyncFnOnce(CancellationToken) -> Outcome<T>) -> Outcome<T> {
    let runtime = tokio::runtime::Runtime::new().map_err(Failure::cannot("start threads"))?;
    let outcome = runtime.block_on(async {
        let stop = CancellationToken::new();
        for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
            let mut signal = signal(kind).map_err(Failure::cannot("watch for signals"))?;
            let stop = stop.clone();
            tokio::spawn(async move {
                signal.recv().await;
                stop.cancel();
            });
        }
        main(stop).await
    });
    // Whatever is stored is written atomically, so a thread that is still busy can be left behind.
    runtime.shutdown_timeout(Duration::from_secs(2));
    outcome
}

/// An origin or an edge that is listening.
pub struct Running {
    pub address: SocketAddr,
    pub task: JoinHandle<Outcome>,
}

impl Running {
    /// Reports the address on standard output, and waits for the end.
    pub async fn announce_and_wait(self, scheme: &str, format: Format) -> Outcome {
        let url = format!("{scheme}://{}", self.address);
        let json = json!({ "address": self.address, "url": url });
        format.report(&json, &format_args!("listening on {url}"))?;
        self.wait().await.inspect(|()| tracing::info!("stopped"))
    }

    pub async fn wait(self) -> Outcome {
        self.task.await.map_err(Failure::new)?
    }
}

pub fn log_to_stderr(level: tracing::Level) {
    let format = tracing_subscriber::fmt().with_max_level(level).with_target(false);
    format.log_internal_errors(false).with_writer(std::io::stderr).init();
}

/// Runs work that blocks on a thread of its own.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}

/// Runs an engine's call on a thread of its own, and cancels it if the future is dropped.
pub async fn computing<T: Send + 'static>(
    engine: &Engine,
    work: impl FnOnce(&Engine) -> T + Send + 'static,
) -> T {
    let cancel = CancelOnDrop::default();
    let engine = engine.with_cancel(&cancel.0);
    blocking(move || work(&engine)).await
}

#[derive(Default)]
pub struct CancelOnDrop(pub Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// Pauses between attempts, which grow to a few seconds.
#[derive(Default)]
pub struct Backoff {
    failures: u32,
}

impl Backoff {
    pub async fn after(&mut self, failure: &Failure) {
        // Ever more rarely, so that a night's outage does not fill the log.
        if (self.failures + 1).is_power_of_two() {
            tracing::warn!("{failure}; trying again");
        }
        let longest = 100 << self.failures.min(5);
        self.failures = self.failures.wrapping_add(1);
        // Edges that lost the origin together should not all come back together.
        let jitter = getrandom::u64().unwrap_or(0) % (longest / 2);
        tokio::time::sleep(Duration::from_millis(longest - jitter)).await;
    }
}

/// A file in `folder` that has no name, and so goes with its last handle or with the process.
pub fn nameless_file(folder: &Path) -> Outcome<File> {
    tempfile::tempfile_in(folder)
        .map_err(Failure::cannot(format!("make a temporary file in {}", folder.display())))
}

pub fn random<const N: usize>() -> Outcome<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(Failure::cannot("draw random bytes"))?;
    Ok(bytes)
}

/// One request's panic must not take the others with it.
pub fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
