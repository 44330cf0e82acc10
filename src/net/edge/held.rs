//! The cache that an edge is serving from.

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};

use super::context::Context;
use super::folder::is_damage;
use super::link::PlacementLink;
use crate::{Cache, Error};

pub struct HeldCache {
    pub edge: Arc<Context>,
    pub cache: Cache,
    pub link: PlacementLink,
    /// Cancelled when the cache is of no more use, or the edge stops.
    pub retired: CancellationToken,
    /// Fields are dropped in order, so this must come after `cache`.
    _closed: DropGuard,
}

impl HeldCache {
    /// `closed` is cancelled when the last task has let go of the cache, and its files are closed.
    pub fn new(edge: Arc<Context>, cache: Cache, closed: CancellationToken) -> Self {
        let retired = edge.stop.child_token();
        let link = edge.link.placement(cache.catalog(), retired.clone());
        Self { edge, cache, link, retired, _closed: closed.drop_guard() }
    }

    /// Runs a task until it ends or the cache is retired.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let task: futures_util::future::BoxFuture<'static, ()> = Box::pin(task);
        tokio::spawn(self.retired.clone().run_until_cancelled_owned(task));
    }

    pub fn retire_if_damaged(&self, error: &Error) {
        if is_damage(error) {
            self.retired.cancel();
        }
    }
}
