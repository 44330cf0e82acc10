//! Keeps each tier's stock up.
//!
//! A refill is timed and sized by requests alone. Were it to wait for a decoding, its moment would
//! tell the origin something of the files.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::time::{Instant, sleep};

use super::{KeyStock, Level};
use crate::net::edge::claim::Claim;
use crate::net::edge::room::POLL;
use crate::net::edge::supply::{self, Failure, Wanted};
use crate::net::edge::troubles::Concern;
use crate::net::protocol::{Announcement, PACK_KEYS};
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::system::locked;
use crate::running::FeedKind;
use crate::{Engine, Feed};

/// A feed that fails its check has the whole cache checked, which a few forged bytes must not buy
/// again and again. So offers are then ignored for this long.
const DISTRUST: Duration = Duration::from_secs(60);
/// New keys wait this long for the room of pending requests, and of files that clients are reading.
const FOR_ROOM: Duration = Duration::from_secs(5);

/// A feed that any edge may join.
#[derive(Clone)]
pub struct Offer {
    pub feed: Announcement,
    /// [`FeedKind::ForKeys`] stands for a whole one too.
    pub kind: FeedKind,
}

/// What the loop remembers from one refill to the next.
#[derive(Default)]
struct Attempts {
    backoff: Backoff,
    distrusts_until: Option<Instant>,
}

impl KeyStock {
    /// What each tier that such a feed covers lacks of its stock.
    fn missing(&self, kind: FeedKind) -> Vec<u32> {
        let mut missing = vec![0; self.budget.stock.len()];
        for (tier, level) in self.levels.borrow().iter().enumerate() {
            if let Some(Level { left, needed }) = level.filter(|_| kind.covers(tier)) {
                let full = self.budget.stock[tier] as usize;
                missing[tier] = full.max(needed).saturating_sub(left) as u32;
            }
        }
        missing
    }

    /// The fewest keys with which a tier can wait. A plan counts on feeds that are as rare as can be.
    fn reserve(&self, tier: usize) -> usize {
        let edge = &self.held.edge;
        let catalog = self.held.cache.catalog();
        let full = self.budget.stock[tier] as usize;
        let feed_bytes = catalog.tiers().feed_bytes(FeedKind::ForTier(tier));
        match locked(&edge.pace).reserve(tier, feed_bytes) {
            Some(keys) if edge.draws_its_keys() && catalog.plan().is_some() => {
                keys.min(full / 2 + 1)
            }
            _ => full / 4 + 1,
        }
    }

    /// The feed that cannot wait, if there is one.
    fn needed_feed(&self) -> Option<FeedKind> {
        if self.held.edge.draws_its_keys() && !self.held.is_confirmed() {
            return Some(FeedKind::ForKeys);
        }
        let levels = self.levels.borrow().clone();
        let is_low = |&tier: &usize| {
            levels[tier].is_some_and(|level| level.left < level.needed.max(self.reserve(tier)))
        };
        let low: Vec<usize> = (0..levels.len()).filter(is_low).collect();
        let are_all_low = low.len() == levels.iter().flatten().count();
        low.first()
            .map(|&tier| if are_all_low { FeedKind::ForKeys } else { FeedKind::ForTier(tier) })
    }

    /// Tops up after a quiet spell, which is when keys should travel; sooner only if they run low,
    /// or if a feed goes by anyway. It ends once the cache is outdated, but first sees a feed through.
    pub async fn refill(&self) {
        let held = &self.held;
        let mut attempts = Attempts::default();
        while let Some(wanted) =
            held.outdated.run_until_cancelled(self.next_refill(&attempts)).await
        {
            let is_optional = matches!(wanted, Wanted::Offered(_)) && self.needed_feed().is_none();
            let outcome = if held.edge.draws_its_keys() {
                self.draw(wanted).await
            } else {
                held.outdated.run_until_cancelled(self.import()).await.unwrap_or(Ok(()))
            };
            if is_optional && let Err(error) = &outcome {
                if error.is_refusal() {
                    attempts.distrusts_until = Some(Instant::now() + DISTRUST);
                }
                continue;
            }
            held.edge.troubles.note(Concern::Refill, outcome.as_ref().err());
            self.note_shortages();
            match outcome {
                Ok(()) => attempts.backoff = Backoff::default(),
                Err(error) => {
                    _ = held.outdated.run_until_cancelled(attempts.backoff.after(&error)).await
                }
            }
        }
    }

    async fn next_refill(&self, attempts: &Attempts) -> Wanted {
        let edge = &self.held.edge;
        let mut levels = self.levels.subscribe();
        let mut offers = self.offers.subscribe();
        loop {
            let offer = self.offers.send_replace(None);
            levels.mark_unchanged();
            offers.mark_unchanged();
            if let Some(offer) = offer {
                if attempts.distrusts_until < Some(Instant::now()) && self.can_use(offer.kind) {
                    return Wanted::Offered(Box::new(offer.feed));
                }
                supply::decline(edge, &self.held.placement, &offer.feed).await;
                continue;
            }
            // A refill that has failed is owed, since the edge is not healthy until one succeeds.
            let owed = (attempts.backoff.failures() > 0).then_some(FeedKind::ForKeys);
            let needed = self.needed_feed().or(owed);
            let paused_until = locked(&edge.pace).paused_until;
            let pause = paused_until.map_or(Duration::ZERO, |until| until - Instant::now());
            let wait = match needed {
                Some(kind) if pause.is_zero() => return Wanted::Asked(kind),
                Some(_) => pause,
                None if self.lacks_any(FeedKind::ForKeys) => edge.config.quiet_spell().max(pause),
                None => Duration::MAX,
            };
            let changed =
                async { _ = select(pin!(levels.changed()), pin!(offers.changed())).await };
            if let Either::Right(_) = select(pin!(changed), pin!(sleep(wait))).await {
                return Wanted::Asked(needed.unwrap_or(FeedKind::ForKeys));
            }
        }
    }

    fn lacks_any(&self, kind: FeedKind) -> bool {
        self.missing(kind).iter().any(|&keys| keys > 0)
    }

    fn can_use(&self, kind: FeedKind) -> bool {
        let edge = &self.held.edge;
        let is_of_use =
            if self.held.is_confirmed() { self.lacks_any(kind) } else { kind == FeedKind::ForKeys };
        edge.draws_its_keys()
            && edge.receiver.is_some()
            && is_of_use
            && self.expect_room(kind).is_ok()
    }

    /// A feed is not worth asking for unless the disk can hold half of what it would bring.
    fn expect_room(&self, kind: FeedKind) -> Attempt {
        let bytes = self.budget.key_bytes(&self.missing(kind));
        if self.held.edge.room.shortfall(bytes) > bytes / 2 {
            return Err(AttemptError::refused("the edge's disk has no room for more keys"));
        }
        Ok(())
    }

    /// The keys that are missing, or else as many as there is room for.
    async fn make_room(&self, kind: FeedKind) -> Attempt<(Vec<u32>, Claim)> {
        let room = &self.held.edge.room;
        let mut keys = self.missing(kind);
        let bytes = self.budget.key_bytes(&keys);
        let mut claim = room.demand(bytes);
        let latest = Instant::now() + FOR_ROOM;
        while room.excess() > 0 && Instant::now() < latest {
            sleep(POLL).await;
        }
        let lacking = room.excess().max(room.shortfall(bytes)).min(bytes);
        if lacking > 0 {
            for count in &mut keys {
                *count = (f64::from(*count) * (bytes - lacking) as f64 / bytes as f64) as u32;
            }
            if keys.iter().all(|&count| count == 0) {
                return Err(
                    AttemptError::refused("the edge's disk has no room for more keys").costly()
                );
            }
            drop(claim.split_off(lacking));
        }
        Ok((keys, claim))
    }

    async fn draw(&self, wanted: Wanted) -> Attempt {
        let held = &self.held;
        if let Wanted::Asked(kind) = wanted {
            self.expect_room(kind)?;
        }
        // An update waits for this, and then brings the new keys along.
        let arriving = held.arriving.read().await;
        let began = Instant::now();
        // Requests may spend more keys while the feed is gathering its edges.
        let reader = |_, kind| async move {
            let (keys, claim) = self.make_room(kind).await?;
            let held = Arc::clone(held);
            Ok(move |engine: &Engine, feed: Feed| {
                Ok((engine.fill_tiers(&held.cache, feed, &keys)?, claim))
            })
        };
        let outcome = supply::read_feed(&held.edge, &held.placement, wanted, reader).await;
        drop(arriving);
        // The feed that it has just read may still be on offer.
        self.offers.send_if_modified(|offer| {
            offer.take_if(|it| outcome.as_ref().is_ok_and(|(_, id)| *id == it.feed.id)).is_some()
        });
        match outcome {
            Ok(((filled, _claim), _)) => {
                locked(&held.edge.pace).note_feed(began, Instant::now());
                held.confirm()?;
                self.note_refill().await?;
                tracing::info!(count = filled.added, "drew keys from a feed");
                Ok(())
            }
            Err(failure) => Err(self.explain(failure).await),
        }
    }

    async fn import(&self) -> Attempt {
        let held = &self.held;
        self.expect_room(FeedKind::ForKeys)?;
        let (keys, mut claim) = self.make_room(FeedKind::ForKeys).await?;
        for tier in held.cache.catalog().tiers().iter() {
            let mut missing = keys[tier.tier()];
            while missing > 0 {
                let shared = Arc::clone(held);
                let import = move |pack| shared.cache.import(pack);
                let count = missing.min(PACK_KEYS);
                let added =
                    match supply::read_pack(&held.edge, &held.placement, tier, count, import).await
                    {
                        Ok(imported) => imported.added as u32,
                        Err(failure) => return Err(self.explain(failure).await),
                    };
                if added == 0 {
                    return Err(AttemptError::refused("the origin's pack has no new keys"));
                }
                self.note_refill().await?;
                tracing::info!(count = added, "imported keys");
                drop(claim.split_off(u64::from(added.min(missing)) * tier.key_bytes()));
                missing = missing.saturating_sub(added);
            }
        }
        Ok(())
    }

    async fn note_refill(&self) -> Attempt {
        self.held.edge.counts.refills.inc();
        self.free_spent().await;
        match self.count().await {
            Ok(()) => Ok(()),
            Err(error) => Err(self.held.examine(&error).await),
        }
    }

    async fn explain(&self, failure: Failure) -> AttemptError {
        // The keys may have been admitted just before the link broke.
        self.free_spent().await;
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
