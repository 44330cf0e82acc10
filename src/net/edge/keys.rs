//! Spends keys, and keeps each tier's stock up.
//!
//! A refill is timed by requests alone. Were it to wait for a decoding, its moment would tell the
//! origin something of the files.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep};

use super::held::HeldCache;
use super::supply::{self, Failure, Wanted};
use super::troubles::Concern;
use crate::format::footprint::FullStock;
use crate::net::protocol::{Announcement, PACK_KEYS};
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::system::locked;
use crate::net::threads::blocking;
use crate::reports::{self, CacheStatus};
use crate::{Cache, Demand, Engine, Error, Feed, Layout, Request};

/// A feed that was on offer longer ago than this has probably begun.
const OFFER_LASTS: Duration = Duration::from_secs(2);
/// A feed that fails its check has the whole cache checked, which a few forged bytes must not buy
/// again and again. So offers are then ignored for this long.
const DISTRUST: Duration = Duration::from_secs(60);

pub struct KeyStock {
    held: Arc<HeldCache>,
    /// For each tier, or `None` for one that needs no keys.
    levels: watch::Sender<Vec<Option<Level>>>,
    /// What each tier is topped up to.
    full: Vec<u32>,
    /// What the site's plan has room for.
    planned: FullStock,
    /// Whether the room for a full stock is taken, by keys that are on their way.
    is_refilling: AtomicBool,
    /// The origin's latest.
    pub offers: watch::Sender<Option<Offer>>,
    /// Held while the levels are read from the cache and stored, so that the last reading wins.
    counting: Mutex<()>,
}

#[derive(Clone, Copy)]
struct Level {
    left: usize,
    /// What the request whose turn it is needs, if that is more than is left.
    needed: usize,
}

/// A feed that any edge may join.
#[derive(Clone)]
pub struct Offer {
    pub feed: Announcement,
    /// When the origin said so.
    pub heard: Instant,
}

/// For each tier. An edge that draws its keys spends none that the origin drew.
fn usable(held: &HeldCache, status: &CacheStatus) -> Vec<Option<usize>> {
    let count =
        |stock: reports::KeyStock| if held.edge.draws_its_keys() { stock.own } else { stock.left };
    status.keys_by_tier.iter().map(|stock| stock.map(count)).collect()
}

impl KeyStock {
    pub fn new(held: Arc<HeldCache>, status: &CacheStatus) -> Self {
        let level = |left: Option<usize>| left.map(|left| Level { left, needed: 0 });
        let levels = watch::Sender::new(usable(&held, status).into_iter().map(level).collect());
        let planned = held.cache.full_stock();
        let full = match held.edge.config.stock(held.cache.catalog()) {
            Cache::FULL_STOCK => planned.keys.clone(),
            keys => vec![keys; planned.keys.len()],
        };
        let stock = Self {
            held,
            levels,
            full,
            planned,
            is_refilling: AtomicBool::new(false),
            offers: watch::Sender::default(),
            counting: Mutex::new(()),
        };
        stock.share_the_disk();
        stock
    }

    /// Decoded files may be kept in the room that spent keys leave, until new keys need it.
    fn share_the_disk(&self) {
        let edge = &self.held.edge;
        let mut kept = locked(&edge.kept);
        let Some(spare) = self.planned.spare_bytes.filter(|_| edge.config.planned_budget) else {
            return kept.set_budget(edge.config.keep_bytes);
        };
        let tiers = self.held.cache.catalog().tiers();
        let mut held = self.full.clone();
        if !self.is_refilling.load(Ordering::Relaxed) {
            for (tier, left) in self.left() {
                held[tier] = left as u32;
            }
        }
        let bytes = |keys: &[u32]| tiers.sum_over_keys(keys, Layout::key_bytes);
        kept.set_budget((spare + bytes(&self.planned.keys)).saturating_sub(bytes(&held)));
    }

    fn set_refilling(&self, is_refilling: bool) {
        self.is_refilling.store(is_refilling, Ordering::Relaxed);
        self.share_the_disk();
    }

    /// Under a budget, keys do not wait for the next refill once their requests are decoded.
    pub async fn free_spent(&self) {
        if self.planned.spare_bytes.is_some() {
            let held = Arc::clone(&self.held);
            let _ = blocking(move || held.cache.free_spent_keys()).await;
        }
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
            self.levels
                .send_modify(|levels| levels[tier] = left.map(|left| Level { left, needed }));
            drop(counting);
            self.share_the_disk();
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

    /// What each tier lacks of its stock, and whether that cannot wait.
    fn missing(&self) -> (Vec<u32>, bool) {
        let levels = self.levels.borrow();
        let edge = &self.held.edge;
        let mut missing = vec![0; levels.len()];
        let mut is_low = edge.draws_its_keys() && !self.held.is_confirmed();
        for (tier, level) in levels.iter().enumerate() {
            let Some(Level { left, needed }) = *level else { continue };
            let full = self.full[tier] as usize;
            missing[tier] = full.max(needed).saturating_sub(left) as u32;
            is_low |= left < needed || left <= full / 4;
        }
        (missing, is_low)
    }

    /// Tops up after a quiet spell, which is when keys should travel; sooner only if they run low,
    /// or if a feed goes by anyway.
    pub async fn refill(&self) {
        let edge = &self.held.edge;
        let mut levels = self.levels.subscribe();
        let mut offers = self.offers.subscribe();
        let mut backoff = Backoff::default();
        let mut takes_offers_from = Instant::now();
        loop {
            levels.mark_unchanged();
            let (missing, is_low) = self.missing();
            let is_full = !is_low && missing.iter().all(|&missing| missing == 0);
            let is_open = |offer: &Offer| {
                offer.heard >= takes_offers_from && offer.heard.elapsed() < OFFER_LASTS
            };
            let offer = offers.borrow_and_update().clone().filter(is_open);
            // A refill that has failed is owed, since the edge is not healthy until one succeeds.
            let is_due = is_low || backoff.failures() > 0;
            if !is_due && (is_full || offer.is_none()) {
                let quiet = sleep(if is_full { Duration::MAX } else { edge.config.quiet_spell() });
                let changed =
                    async { _ = select(pin!(levels.changed()), pin!(offers.changed())).await };
                if let Either::Left(_) = select(pin!(changed), pin!(quiet)).await {
                    continue;
                }
            }
            self.offers.send_replace(None);
            let is_optional = !is_due && offer.is_some();
            self.set_refilling(true);
            let outcome = if edge.draws_its_keys() {
                match offer {
                    Some(offer) => self.draw(Wanted::Offered(Box::new(offer.feed))).await,
                    None => self.draw(Wanted::ForKeys).await,
                }
            } else {
                self.import(&missing).await
            };
            self.set_refilling(false);
            if is_optional && let Err(error) = &outcome {
                if error.is_refusal() {
                    takes_offers_from = Instant::now() + DISTRUST;
                }
                continue;
            }
            edge.troubles.note(Concern::Refill, outcome.as_ref().err());
            self.note_shortages();
            match outcome {
                Ok(()) => backoff = Backoff::default(),
                Err(error) => backoff.after(&error).await,
            }
        }
    }

    /// New keys also free those of requests that have been decoded. No decoding can miss them: a
    /// request counts as decoded only at the end, and each is decoded once, by one fetch.
    async fn draw(&self, wanted: Wanted) -> Attempt {
        let held = &self.held;
        // Requests may spend more keys while the feed is gathering its edges.
        let reader = |_: &Feed| {
            let held = Arc::clone(held);
            let (missing, _) = self.missing();
            Ok(move |engine: &Engine, feed| engine.fill_tiers(&held.cache, feed, &missing))
        };
        match supply::read_feed(&held.edge, &held.placement, wanted, reader).await {
            Ok(filled) => {
                held.confirm()?;
                self.note_refill().await?;
                tracing::info!(count = filled.added, "drew keys from a feed");
                Ok(())
            }
            Err(failure) => Err(self.explain(failure).await),
        }
    }

    async fn import(&self, missing: &[u32]) -> Attempt {
        let held = &self.held;
        for tier in held.cache.catalog().tiers().iter() {
            let mut missing = missing[tier.tier()];
            while missing > 0 {
                let shared = Arc::clone(held);
                let import = move |pack| shared.cache.import(pack);
                let count = missing.min(PACK_KEYS);
                let added =
                    match supply::read_pack(&held.edge, &held.placement, tier, count, import).await
                    {
                        Ok(imported) => imported.added,
                        Err(failure) => return Err(self.explain(failure).await),
                    };
                if added == 0 {
                    return Err(AttemptError::refused("the origin's pack has no new keys"));
                }
                self.note_refill().await?;
                tracing::info!(count = added, "imported keys");
                missing = missing.saturating_sub(added as u32);
            }
        }
        Ok(())
    }

    async fn note_refill(&self) -> Attempt {
        self.held.edge.counts.refills.inc();
        match self.count().await {
            Ok(()) => Ok(()),
            Err(error) => Err(self.held.examine(&error).await),
        }
    }

    async fn explain(&self, failure: Failure) -> AttemptError {
        // The keys may have been admitted just before the link broke.
        let _ = self.count().await;
        match failure {
            Failure::Transfer(error) => error,
            Failure::Engine(error) if self.held.edge.draws_its_keys() => {
                self.held.examine(&error).await.costly()
            }
            Failure::Engine(error) => self.held.examine(&error).await,
        }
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
