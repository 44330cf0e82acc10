//! Spends keys, and counts each tier's stock.

mod refill;

use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

pub use self::refill::Offer;
use super::budget::Budget;
use super::held::HeldCache;
use super::troubles::Concern;
use crate::net::system::locked;
use crate::net::threads::blocking;
use crate::reports::{self, CacheStatus};
use crate::{Demand, Error, Request};

pub struct KeyStock {
    held: Arc<HeldCache>,
    budget: Budget,
    /// For each tier, or `None` for one that needs no keys.
    levels: watch::Sender<Vec<Option<Level>>>,
    /// The origin's latest.
    pub offers: watch::Sender<Option<Offer>>,
    /// Held while the levels are read from the cache and stored, so that the last reading wins.
    counting: Mutex<()>,
    /// The same for the cache's size. A request must not wait for this one.
    weighing: Mutex<()>,
}

#[derive(Clone, Copy)]
struct Level {
    left: usize,
    /// What the request whose turn it is needs, if that is more than is left.
    needed: usize,
}

/// For each tier. An edge that draws its keys spends none that the origin drew.
fn usable(held: &HeldCache, status: &CacheStatus) -> Vec<Option<usize>> {
    let count =
        |stock: reports::KeyStock| if held.edge.draws_its_keys() { stock.own } else { stock.left };
    status.keys_by_tier.iter().map(|stock| stock.map(count)).collect()
}

impl KeyStock {
    pub fn new(held: Arc<HeldCache>, status: &CacheStatus, budget: Budget) -> Self {
        let level = |left: Option<usize>| left.map(|left| Level { left, needed: 0 });
        let levels = watch::Sender::new(usable(&held, status).into_iter().map(level).collect());
        let (offers, counting, weighing) = Default::default();
        Self { held, budget, levels, offers, counting, weighing }
    }

    /// Deletes the keys of the requests that have been decoded, and notes what the cache takes now.
    pub async fn free_spent(&self) {
        let _weighing = self.weighing.lock().await;
        let held = Arc::clone(&self.held);
        let free = move || {
            // A key that stays is freed by the next refill.
            let _ = held.cache.free_spent_keys();
            held.cache.stored_keys()
        };
        if let Ok(keys) = blocking(free).await {
            self.budget.impose(&self.held.edge.room, &keys);
        }
    }

    /// Whether a refill is soon to want the disk that the tier's spent keys have left.
    pub fn is_nearly_spent(&self, tier: usize) -> bool {
        let third = self.budget.stock[tier] as usize / 3;
        self.levels.borrow()[tier].is_some_and(|level| level.left <= third)
    }

    /// Each tier that needs keys, and how many it has.
    pub fn left(&self) -> Vec<(usize, usize)> {
        let levels = self.levels.borrow();
        levels.iter().enumerate().filter_map(|(tier, level)| Some((tier, (*level)?.left))).collect()
    }

    /// Makes requests for the first of these demands and as many of the next as there are keys for.
    /// Each has its number of slots. The keys are recorded as spent before this returns.
    pub async fn spend(
        &self,
        tier: usize,
        demands: &[(Demand, usize)],
    ) -> crate::Result<Vec<Request>> {
        loop {
            let counting = self.counting.lock().await;
            let held = self.held.clone();
            let wanted = demands.to_vec();
            let (requests, left) = blocking(move || request(&held, tier, &wanted)).await?;
            let needed = if requests.is_empty() { demands[0].1 } else { 0 };
            if !requests.is_empty() {
                let keys = requests.iter().map(Request::slots).sum();
                locked(&self.held.edge.pace).note_spent(tier, keys, Instant::now());
            }
            self.levels
                .send_modify(|levels| levels[tier] = left.map(|left| Level { left, needed }));
            drop(counting);
            self.note_shortages();
            if !requests.is_empty() {
                return Ok(requests);
            }
            let is_enough =
                |levels: &Vec<Option<Level>>| levels[tier].is_none_or(|it| it.left >= needed);
            let _ = self.levels.subscribe().wait_for(is_enough).await;
        }
    }

    /// Requests that wait for keys fail for as long as the refills are refused.
    fn note_shortages(&self) {
        let troubles = &self.held.edge.troubles;
        let refusal = troubles.refusal(&[Concern::Refill]);
        for (tier, level) in self.levels.borrow().iter().enumerate() {
            let is_short = level.is_some_and(|level| level.left < level.needed);
            troubles.set(Concern::Keys(tier), refusal.as_ref().filter(|_| is_short));
        }
    }

    async fn count(&self) -> crate::Result<()> {
        let _counting = self.counting.lock().await;
        let held = Arc::clone(&self.held);
        let counts = usable(&self.held, &blocking(move || held.cache.status()).await?);
        self.levels.send_modify(|levels| {
            for (level, left) in levels.iter_mut().zip(counts) {
                if let Some(level) = level
                    && let Some(left) = left
                {
                    level.left = left;
                }
            }
        });
        Ok(())
    }
}

/// Also returns how many keys the tier has left.
fn request(
    held: &HeldCache,
    tier: usize,
    demands: &[(Demand, usize)],
) -> crate::Result<(Vec<Request>, Option<usize>)> {
    let status = held.cache.status()?;
    let mut requests = Vec::new();
    let mut left = usable(held, &status)[tier];
    for (demand, slots) in demands {
        let is_pending = status.pending.iter().any(|open| open.demand == *demand);
        let cost = if is_pending { 0 } else { *slots };
        if left.is_some_and(|left| left < cost) {
            break;
        }
        match held.cache.request(demand) {
            Ok(request) => requests.push(request),
            // A key whose file has been deleted is counted until a request gets past it.
            Err(Error::NoKeys { left: found, .. }) => return Ok((requests, Some(found))),
            Err(error) if requests.is_empty() => return Err(error),
            Err(_) => break,
        }
        left = left.map(|left| left - cost);
    }
    Ok((requests, left))
}
