//! Caches that lie in the spool. One outlasts the call that ordered it, so that a download which
//! breaks, or gives up before the cache is made, loses nothing.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::net::http::response::Refusal;
use crate::net::system::locked;

/// A cache that nobody downloads goes after this long. It comes out the same when it is made again.
const EXPIRY: Duration = Duration::from_secs(60);

/// A file that has no name, and its place in the spool.
pub struct Spooled {
    pub file: File,
    pub len: u64,
    pub _permits: [OwnedSemaphorePermit; 2],
}

pub type Made = Result<Arc<Spooled>, Refusal>;

struct Entry {
    has_digests: bool,
    made: watch::Receiver<Option<Made>>,
    last_used: Instant,
    _making: DropGuard,
}

/// By user.
#[derive(Default)]
pub struct SpooledCaches(Mutex<HashMap<u32, Entry>>);

impl SpooledCaches {
    /// Runs `make`, unless that cache is there or being made.
    pub async fn get(
        &self,
        user: u32,
        has_digests: bool,
        make: impl Future<Output = Made> + Send + 'static,
    ) -> Made {
        let mut made = {
            let mut entries = locked(&self.0);
            if entries.get(&user).is_none_or(|old| old.has_digests != has_digests) {
                let (done, made) = watch::channel(None);
                let cancel = CancellationToken::new();
                let making = async move { done.send_replace(Some(make.await)) };
                tokio::spawn(cancel.clone().run_until_cancelled_owned(making));
                let last_used = Instant::now();
                let _making = cancel.drop_guard();
                entries.insert(user, Entry { has_digests, made, last_used, _making });
            }
            entries[&user].made.clone()
        };
        let made = made.wait_for(Option::is_some).await.ok().and_then(|made| made.clone());
        let made = made.unwrap_or_else(|| Err(Refusal::unavailable("another call took its place")));
        made.inspect_err(|_| self.forget_failures())
    }

    pub fn remove(&self, user: u32) {
        locked(&self.0).remove(&user);
    }

    fn forget_failures(&self) {
        locked(&self.0).retain(|_, entry| !matches!(*entry.made.borrow(), Some(Err(_))));
    }

    pub fn expire(&self) {
        self.forget_failures();
        locked(&self.0).retain(|_, entry| {
            let is_idle = |made: &Made| made.as_ref().is_ok_and(|it| Arc::strong_count(it) == 1);
            if !entry.made.borrow().as_ref().is_some_and(is_idle) {
                entry.last_used = Instant::now();
            }
            entry.last_used.elapsed() < EXPIRY
        });
    }
}
