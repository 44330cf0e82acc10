//! The life of an origin's or an edge's threads.

use std::thread::JoinHandle;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::loops;
use super::work::Pools;
use crate::net::error::{Error, Result};
use crate::running::Cancel;

/// A [`Cancel`] is a flag that a signal handler can set, so it wakes nobody, and must be looked at.
const CANCEL_POLL: Duration = Duration::from_millis(50);

/// Dropping it stops the service, and waits for its end.
pub struct Service {
    stop: CancellationToken,
    pools: Pools,
    main: Option<JoinHandle<Result<()>>>,
}

impl Service {
    /// `main` must end soon after `stop` is cancelled, which `cancel` also brings about.
    pub fn start(
        stop: CancellationToken,
        cancel: Cancel,
        main: BoxFuture<'static, Result<()>>,
    ) -> Result<Self> {
        let pools = Pools::start().map_err(|cause| Error::Threads { cause })?;
        let mut service = Self { stop: stop.clone(), pools: pools.clone(), main: None };
        let (handle, thread) = loops::start(pools, main)?;
        service.main = Some(thread);
        handle.spawn(async move {
            while !cancel.is_cancelled() {
                tokio::time::sleep(CANCEL_POLL).await;
            }
            stop.cancel();
        });
        Ok(service)
    }

    pub fn is_running(&self) -> bool {
        self.main.as_ref().is_some_and(|main| !main.is_finished())
    }

    pub fn shutdown(self) -> Result<()> {
        self.stop.cancel();
        self.wait()
    }

    pub fn wait(mut self) -> Result<()> {
        self.main.take().map_or(Ok(()), loops::join)
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.stop.cancel();
        let _ = self.main.take().map(JoinHandle::join);
        self.pools.close();
    }
}
