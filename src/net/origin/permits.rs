//! Bounds on the transfers that are under way, so that no edge can crowd out the others.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::net::http::response::Refusal;
use crate::net::protocol::LONG_POLL;
use crate::net::system::locked;

/// How many caches and packs may lie in the spool at once. Each edge may have one of them.
const SPOOLED: usize = 8;
/// How many responses may stream transfers to one edge at once.
const DOWNLOADS_PER_EDGE: usize = 8;

pub struct TransferPermits {
    spooled: Arc<Semaphore>,
    /// Only enrolled users get here, which bounds it.
    by_user: Mutex<HashMap<u32, EdgePermits>>,
}

/// A place in the spool, which is given back when this is dropped.
pub struct SpoolPermit {
    _of_the_edge: OwnedSemaphorePermit,
    _of_all: OwnedSemaphorePermit,
}

#[derive(Clone)]
struct EdgePermits {
    spooled: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
}

impl TransferPermits {
    pub fn new() -> Self {
        Self { spooled: Arc::new(Semaphore::new(SPOOLED)), by_user: Mutex::default() }
    }

    pub async fn to_download(&self, user: u32) -> Result<OwnedSemaphorePermit, Refusal> {
        acquire(self.of(user).downloads).await
    }

    pub async fn to_spool(&self, user: u32) -> Result<SpoolPermit, Refusal> {
        Ok(SpoolPermit {
            _of_the_edge: acquire(self.of(user).spooled).await?,
            _of_all: acquire(Arc::clone(&self.spooled)).await?,
        })
    }

    fn of(&self, user: u32) -> EdgePermits {
        let new = || EdgePermits {
            spooled: Arc::new(Semaphore::new(1)),
            downloads: Arc::new(Semaphore::new(DOWNLOADS_PER_EDGE)),
        };
        locked(&self.by_user).entry(user).or_insert_with(new).clone()
    }
}

async fn acquire(from: Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Refusal> {
    let permit = timeout(LONG_POLL, from.acquire_owned()).await.ok().and_then(Result::ok);
    permit.ok_or_else(|| Refusal::unavailable("too many transfers are under way"))
}
