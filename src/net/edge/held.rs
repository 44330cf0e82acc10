//! One edition of the cache that an edge is serving from.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::{Mutex, RwLock};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::context::Context;
use super::folder::is_damage;
use crate::net::retry::AttemptError;
use crate::net::threads::blocking;
use crate::{Cache, Error};

/// A key that is freed during a check looks lost, so one failed check proves nothing.
const CHECKS: usize = 3;

pub struct HeldCache {
    pub edge: Arc<Context>,
    pub cache: Cache,
    pub placement: String,
    /// Whether its data and digests can be relied on, so that a stripe which passes is right.
    is_confirmed: AtomicBool,
    /// Each order holds it for reading, from its announcement until it is decoded. So does a feed.
    pub arriving: RwLock<()>,
    /// Cancelled when the origin has moved on, so that no more keys are spent or made.
    pub outdated: CancellationToken,
    /// Cancelled when the cache has to be replaced.
    pub unusable: CancellationToken,
    /// Cancelled when this edition's tasks are to end.
    pub retired: CancellationToken,
    checking: Mutex<()>,
    /// Fields are dropped in order, so this must come after `cache`.
    _closed: DropGuard,
}

impl HeldCache {
    /// `closed` is cancelled when the last task has let go of the cache, and its files are closed.
    pub fn new(edge: Arc<Context>, cache: Cache, closed: CancellationToken) -> Self {
        let has_digests = cache.status().is_ok_and(|status| status.has_digests);
        let is_confirmed =
            has_digests && (edge.trusts_the_origin() || !edge.folder.is_unconfirmed());
        let retired = edge.stop.child_token();
        Self {
            placement: cache.catalog().id().to_string(),
            is_confirmed: is_confirmed.into(),
            arriving: RwLock::new(()),
            outdated: retired.child_token(),
            unusable: CancellationToken::new(),
            retired,
            checking: Mutex::new(()),
            _closed: closed.drop_guard(),
            edge,
            cache,
        }
    }

    pub fn is_confirmed(&self) -> bool {
        self.is_confirmed.load(Ordering::Acquire)
    }

    /// After a feed has been checked against the cache.
    pub fn confirm(&self) -> crate::net::Result<()> {
        self.edge.folder.set_unconfirmed(false)?;
        self.is_confirmed.store(true, Ordering::Release);
        Ok(())
    }

    /// Runs a task until it ends or `until` is cancelled.
    pub fn spawn(until: &CancellationToken, task: impl Future<Output = ()> + Send + 'static) {
        let task: futures_util::future::BoxFuture<'static, ()> = Box::pin(task);
        tokio::spawn(until.clone().run_until_cancelled_owned(task));
    }

    /// Finds out whether the cache is to blame for an error, by checking all of it. If it is, this
    /// has it replaced, and never returns. Otherwise it gives the error's words for the log.
    pub async fn examine(self: &Arc<Self>, error: &Error) -> AttemptError {
        if let Error::Io { cause, .. } = error {
            self.edge.room.note_failure(cause);
        }
        if is_damage(error) || matches!(error, Error::Verification { .. }) {
            let _checking = self.checking.lock().await;
            let held = Arc::clone(self);
            let fails = move |_| held.cache.verify().is_err_and(|error| is_damage(&error));
            if blocking(move || (0..CHECKS).all(fails)).await {
                tracing::error!("the cache is damaged; replacing it");
                self.unusable.cancel();
                return std::future::pending().await;
            }
        }
        redacted(error)
    }
}

/// The engine's own words could name a file, or say where in its slot the trouble lay.
pub fn redacted(error: &Error) -> AttemptError {
    match error {
        Error::Io { action, cause, .. } => AttemptError::about_a_file(action, cause),
        Error::Backend { .. } | Error::Limit { .. } => AttemptError::refused(error),
        _ => AttemptError::refused("what came from the origin did not pass its check"),
    }
}
