//! Spends keys, and keeps the stock up.
//!
//! A refill is timed by requests alone. Were it to wait for a decoding, its moment would tell the
//! origin how long the file is.

use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::held::HeldCache;
use crate::net::protocol::PACK_KEYS;
use crate::net::retry::{Attempt, Backoff};
use crate::net::runtime::blocking;
use crate::{Demand, Error, Request};

pub struct KeyStock {
    held: Arc<HeldCache>,
    level: watch::Sender<Level>,
    /// Requests take keys in turn, so that one for many slots is not starved by small ones.
    turn: Mutex<()>,
    /// Held while the level is read from the cache and stored, so that the last reading wins.
    counting: Mutex<()>,
}

#[derive(Clone, Copy)]
struct Level {
    left: usize,
    /// What the request whose turn it is needs, if that is more than is left.
    needed: usize,
}

impl KeyStock {
    pub fn new(held: Arc<HeldCache>, left: usize) -> Self {
        let level = watch::Sender::new(Level { left, needed: 0 });
        Self { held, level, turn: Mutex::new(()), counting: Mutex::new(()) }
    }

    pub fn left(&self) -> usize {
        self.level.borrow().left
    }

    /// Waits for keys if need be. They are recorded as spent before this returns.
    pub async fn spend(&self, demand: &Demand) -> crate::Result<Request> {
        let _turn = self.turn.lock().await;
        loop {
            let (held, demand, counted) = (Arc::clone(&self.held), demand.clone(), self.left());
            let request = blocking(move || held.cache.request(&demand)).await;
            self.count_keys().await?;
            let Err(Error::NoKeys { needed, left, .. }) = request else { return request };
            // A key whose file has been deleted is counted until a request gets past it.
            let needed = needed + counted.saturating_sub(left);
            self.level.send_modify(|level| level.needed = needed);
            let _ = self.level.subscribe().wait_for(|level| level.left >= needed).await;
            self.level.send_modify(|level| level.needed = 0);
        }
    }

    async fn count_keys(&self) -> crate::Result<()> {
        let (_counting, held) = (self.counting.lock().await, Arc::clone(&self.held));
        let left = blocking(move || held.cache.status()).await?.keys_left.unwrap_or(0);
        self.level.send_modify(|level| level.left = left);
        Ok(())
    }

    /// Tops up after a quiet spell, which is when keys should travel; sooner only if they run low.
    pub async fn refill(&self) {
        let (config, mut levels) = (&self.held.edge.config, self.level.subscribe());
        let full = config.keys as usize;
        let mut backoff = Backoff::default();
        loop {
            let Level { left, needed } = *levels.borrow_and_update();
            let target = full.max(needed);
            if left >= target {
                let _ = levels.changed().await;
                continue;
            }
            let low = left < needed || left <= full / 4;
            if !low && timeout(config.quiet, levels.changed()).await.is_ok() {
                continue;
            }
            match self.top_up(target - left).await {
                Ok(()) => backoff = Backoff::default(),
                Err(error) => backoff.after(&error).await,
            }
        }
    }

    /// An import also deletes the keys of requests that have been decoded. No decoding can miss
    /// them: a request counts as decoded only at the end, and each is decoded once, by one fetch.
    async fn top_up(&self, mut missing: usize) -> Attempt {
        while missing > 0 {
            let pack = self.held.link.keys(missing.min(PACK_KEYS as usize) as u32).await?;
            let held = Arc::clone(&self.held);
            let imported = pack.read(move |pack| held.cache.import(pack)).await;
            // An import can fail for the pack's sake or for the cache's, and this tells which.
            self.count_keys().await.inspect_err(|error| self.held.retire_if_damaged(error))?;
            if let Err(error @ Error::Limit { .. }) = &imported {
                self.held.retire_if_damaged(error);
            }
            let added = imported?.added;
            self.held.edge.metrics.refills.add(1);
            tracing::info!(count = added, "imported keys");
            missing = missing.saturating_sub(added.max(1));
        }
        Ok(())
    }
}
