//! Spends keys, and keeps the stock up.
//!
//! A refill is timed by requests alone. Were it to wait for a decoding, its moment would tell the
//! origin how long the file is.

use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tokio::time::timeout;
use veilcast::{Demand, Error, Request};

use super::node::Node;
use crate::cdn::protocol::PACK_KEYS;
use crate::cdn::runtime::{Backoff, blocking};
use crate::cli::Outcome;

#[derive(Default)]
pub struct Stock {
    level: watch::Sender<Level>,
    /// Requests take keys in turn, so that one for many slots is not starved by small ones.
    turn: Mutex<()>,
    /// Held while the level is read from the cache and stored, so that the last reading wins.
    counting: Mutex<()>,
}

#[derive(Clone, Copy, Default)]
struct Level {
    left: usize,
    /// What the request whose turn it is needs, if that is more than is left.
    needed: usize,
}

impl Stock {
    pub fn left(&self) -> usize {
        self.level.borrow().left
    }

    pub fn with(left: usize) -> Self {
        Self { level: watch::Sender::new(Level { left, needed: 0 }), ..Self::default() }
    }
}

impl Node {
    /// Waits for keys if need be. They are recorded as spent before this returns.
    pub(super) async fn spend(self: &Arc<Self>, demand: &Demand) -> veilcast::Result<Request> {
        let _turn = self.stock.turn.lock().await;
        loop {
            let (node, demand, counted) = (Arc::clone(self), demand.clone(), self.stock.left());
            let request = blocking(move || node.cache.request(&demand)).await;
            self.count_keys().await?;
            let Err(Error::NoKeys { needed, left, .. }) = request else { return request };
            // A key whose file has been deleted is counted until a request gets past it.
            let needed = needed + counted.saturating_sub(left);
            self.stock.level.send_modify(|level| level.needed = needed);
            let _ = self.stock.level.subscribe().wait_for(|level| level.left >= needed).await;
            self.stock.level.send_modify(|level| level.needed = 0);
        }
    }

    async fn count_keys(self: &Arc<Self>) -> veilcast::Result<()> {
        let (_counting, node) = (self.stock.counting.lock().await, Arc::clone(self));
        let left = blocking(move || node.cache.status()).await?.keys_left.unwrap_or(0);
        self.stock.level.send_modify(|level| level.left = left);
        Ok(())
    }

    /// Tops up after a quiet spell, which is when keys should travel; sooner only if they run low.
    pub(super) async fn refill(self: Arc<Self>) {
        let (config, mut levels) = (&self.edge.config, self.stock.level.subscribe());
        let mut backoff = Backoff::default();
        loop {
            let Level { left, needed } = *levels.borrow_and_update();
            let target = config.keys.max(needed);
            if left >= target {
                let _ = levels.changed().await;
                continue;
            }
            let low = left < needed || left <= config.keys / 4;
            if !low && timeout(config.quiet, levels.changed()).await.is_ok() {
                continue;
            }
            match self.top_up(target - left).await {
                Ok(()) => backoff = Backoff::default(),
                Err(failure) => backoff.after(&failure).await,
            }
        }
    }

    /// An import also deletes the keys of requests that have been decoded. No decoding can miss
    /// them: a request counts as decoded only at the end, and each is decoded once, by one fetch.
    async fn top_up(self: &Arc<Self>, mut missing: usize) -> Outcome {
        while missing > 0 {
            let pack = self.link.keys(missing.min(PACK_KEYS as usize) as u32).await?;
            let node = Arc::clone(self);
            let imported = blocking(move || node.cache.import(pack)).await;
            // An import can fail for the pack's sake or for the cache's, and this tells which.
            self.count_keys().await.inspect_err(|error| self.retire_if_damaged(error))?;
            if let Err(error @ Error::Limit { .. }) = &imported {
                self.retire_if_damaged(error);
            }
            let added = imported?.added;
            self.edge.metrics.refills.add(1);
            tracing::info!(count = added, "imported keys");
            missing = missing.saturating_sub(added.max(1));
        }
        Ok(())
    }
}
