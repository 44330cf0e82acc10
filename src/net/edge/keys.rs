//! Spends keys, and keeps each tier's stock up.
//!
//! A refill is timed by requests alone. Were it to wait for a decoding, its moment would tell the
//! origin something of the files.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep};

use super::config::MOST_KEYS;
use super::held::HeldCache;
use super::link::unless_broken;
use super::provision;
use super::troubles::Concern;
use crate::net::protocol::{Announcement, PACK_KEYS};
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::runtime::blocking;
use crate::reports::CacheStatus;
use crate::{Demand, Engine, Error, Feed, Request};

/// A feed that was on offer longer ago than this has probably begun.
const OFFER_LASTS: Duration = Duration::from_secs(2);

pub struct KeyStock {
    held: Arc<HeldCache>,
    /// For each tier, or `None` for one that needs no keys.
    levels: watch::Sender<Vec<Option<Level>>>,
    /// The feed that the origin has last said any edge may join, and when it said so.
    pub offers: watch::Sender<Option<(Announcement, Instant)>>,
    /// Held while the levels are read from the cache and stored, so that the last reading wins.
    counting: Mutex<()>,
}

#[derive(Clone, Copy)]
struct Level {
    left: usize,
    /// What the request whose turn it is needs, if that is more than is left.
    needed: usize,
}

/// For each tier. An edge that draws its keys spends none that the origin drew.
fn usable(held: &HeldCache, status: &CacheStatus) -> Vec<Option<usize>> {
    let stocks = status.keys_by_tier.iter();
    stocks
        .map(|it| it.map(|it| if held.edge.draws_its_keys() { it.own } else { it.left }))
        .collect()
}

impl KeyStock {
    pub fn new(held: Arc<HeldCache>, status: &CacheStatus) -> Self {
        let level = |left: Option<usize>| left.map(|left| Level { left, needed: 0 });
        let levels = watch::Sender::new(usable(&held, status).into_iter().map(level).collect());
        Self { held, levels, offers: watch::Sender::default(), counting: Mutex::new(()) }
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
            let pairs =
                levels.iter_mut().zip(counts).filter_map(|(it, left)| it.as_mut().zip(left));
            for (level, left) in pairs {
                level.left = left;
            }
        });
        Ok(())
    }

    /// What each tier lacks of its stock, and whether that cannot wait.
    fn missing(&self) -> (Vec<u32>, bool) {
        let levels = self.levels.borrow();
        let edge = &self.held.edge;
        let tiers = levels.iter().flatten().count().max(1);
        let full = (edge.config.keys as usize).min(MOST_KEYS as usize / tiers);
        let missing = |level: Level| full.max(level.needed).saturating_sub(level.left) as u32;
        let is_low = |level: &Level| level.left < level.needed || level.left <= full / 4;
        let needs_a_feed = edge.draws_its_keys() && !self.held.is_confirmed();
        let missing = levels.iter().map(|level| level.map_or(0, missing)).collect();
        (missing, needs_a_feed || levels.iter().flatten().any(is_low))
    }

    /// Tops up after a quiet spell, which is when keys should travel; sooner only if they run low,
    /// or if a feed goes by anyway.
    pub async fn refill(&self) {
        let edge = &self.held.edge;
        let mut levels = self.levels.subscribe();
        let mut offers = self.offers.subscribe();
        let mut backoff = Backoff::default();
        loop {
            levels.mark_unchanged();
            let (missing, is_low) = self.missing();
            let is_full = !is_low && missing.iter().all(|&missing| missing == 0);
            let offer =
                offers.borrow_and_update().clone().filter(|it| it.1.elapsed() < OFFER_LASTS);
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
            let outcome = if edge.draws_its_keys() {
                self.draw(offer.map(|offer| offer.0)).await
            } else {
                self.import(&missing).await
            };
            if is_optional && outcome.is_err() {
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
    async fn draw(&self, offer: Option<Announcement>) -> Attempt {
        let held = &self.held;
        let edge = &*self.held.edge;
        // Requests may spend more keys while the feed is gathering its edges.
        let filling = || {
            let held = Arc::clone(held);
            let missing = self.missing().0;
            move |engine: &Engine, feed: Feed| engine.fill_tiers(&held.cache, feed, &missing)
        };
        let filled = provision::read_feed((edge, &held.placement), false, offer, filling).await?;
        let added =
            self.admit(filled.map(|filled| filled.added)).await.map_err(AttemptError::costly)?;
        tracing::info!(count = added, "drew keys from a feed");
        Ok(())
    }

    async fn import(&self, missing: &[u32]) -> Attempt {
        let link = self.held.edge.link.about(&self.held.placement);
        for (tier, mut missing) in
            self.held.cache.catalog().tiers().iter().zip(missing.iter().copied())
        {
            while missing > 0 {
                let pack = link.keys(tier, missing.min(PACK_KEYS)).await?;
                let held = self.held.clone();
                let imported = match pack.read(move |pack| held.cache.import(pack)).await {
                    Err(error @ Error::Io { .. }) => return Err(unless_broken(error)),
                    imported => imported,
                };
                let added = self.admit(imported.map(|imported| imported.added)).await?;
                tracing::info!(count = added, "imported keys");
                missing = missing.saturating_sub(added.max(1) as u32);
            }
        }
        Ok(())
    }

    /// Takes note of so many keys having been added, or of why none were.
    async fn admit(&self, added: crate::Result<usize>) -> Attempt<usize> {
        if added.is_ok() {
            self.held.edge.counts.refills.add(1);
            if self.held.edge.draws_its_keys() {
                self.held.confirm()?;
            }
        }
        match self.count().await.and(added) {
            Ok(added) => Ok(added),
            Err(error) => Err(self.held.examine(&error).await),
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
