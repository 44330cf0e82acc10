//! The life of an origin or an edge: it starts, runs on its own threads, and stops.

use std::sync::mpsc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::error::{Error, Result};
use super::threads::Runtimes;
use crate::running::Cancel;

/// A [`Cancel`] is a flag that a signal handler can set, so it wakes nobody, and must be looked at.
const CANCEL_POLL: Duration = Duration::from_millis(50);

/// Dropping it stops the service, and waits for its end.
pub struct Service {
    stop: CancellationToken,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Service {
    /// `main` must end soon after `stop` is cancelled, which `cancel` also brings about.
    pub fn start(
        stop: CancellationToken,
        cancel: Cancel,
        main: BoxFuture<'static, Result<()>>,
    ) -> Result<Self> {
        let (started, has_started) = mpsc::sync_channel(1);
        let stopper = stop.clone();
        // The caller may be within a runtime of its own, where no other can be made or dropped.
        let run = move || {
            let runtimes = Runtimes::start(&stopper)?;
            let _ = started.send(());
            runtimes.run(async {
                tokio::spawn(stop_when_cancelled(cancel, stopper));
                main.await
            })
        };
        let thread = thread::Builder::new().name("veilcast-main".to_owned()).spawn(run);
        let thread = thread.map_err(|cause| Error::Threads { cause })?;
        let mut service = Self { stop, thread: Some(thread) };
        if has_started.recv().is_err() {
            service.join()?;
        }
        Ok(service)
    }

    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    pub fn shutdown(mut self) -> Result<()> {
        self.stop.cancel();
        self.join()
    }

    pub fn wait(mut self) -> Result<()> {
        self.join()
    }

    fn join(&mut self) -> Result<()> {
        let Some(thread) = self.thread.take() else { return Ok(()) };
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

async fn stop_when_cancelled(cancel: Cancel, stop: CancellationToken) {
    while !cancel.is_cancelled() {
        tokio::time::sleep(CANCEL_POLL).await;
    }
    stop.cancel();
}

impl Drop for Service {
    fn drop(&mut self) {
        self.stop.cancel();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
