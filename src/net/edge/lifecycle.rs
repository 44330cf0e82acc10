//! Gets an edge a cache, brings it from edition to edition, and replaces it when it proves damaged
//! or cannot follow.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::budget::Budget;
use super::claim::Claim;
use super::context::Context;
use super::fetcher::Unfinished;
use super::following::{Collected, Follower};
use super::held::{HeldCache, redacted};
use super::provision;
use super::serving::Serving;
use super::troubles::Concern;
use crate::net::error::Result;
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::system::locked;
use crate::net::threads::{blocking, computing, warn_of_fallback};
use crate::{Cache, Error, Update};

/// On a tight disk, an update rewrites the keys in so many steps.
const KEY_BATCHES: u64 = 16;

pub async fn hold_caches(edge: &Arc<Context>, serving: &watch::Sender<Serving>) -> Result<()> {
    say_what_it_saves(edge);
    let mut found = edge.existing_cache().await?;
    if let Some(cache) = &found {
        Budget::of_cache(&edge.config, cache).check()?;
    }
    let mut is_starting = true;
    let mut unfinished = Vec::new();
    let mut replacing = Backoff::default();
    let mut applying = Backoff::default();
    // The edition whose update has been refused as too weak.
    let mut stuck_at = None;
    loop {
        let cache = match found.take() {
            Some(cache) => cache,
            None => provision::new_cache(edge, is_starting).await?,
        };
        is_starting = false;
        let placement = cache.catalog().id();
        let has_refused_update = stuck_at == Some(placement);
        let Some(update) = serve(edge, cache, serving, &mut unfinished, has_refused_update).await
        else {
            let shared = Arc::clone(edge);
            blocking(move || shared.folder.discard_cache(&shared.trust)).await?;
            stuck_at = None;
            replacing.after(&AttemptError::new("the cache is of no more use")).await;
            continue;
        };
        match apply(edge, update).await {
            Ok(Outcome::Applied(cache)) => {
                found = Some(cache);
                applying = Backoff::default();
            }
            Ok(Outcome::TooWeak(cache)) => {
                found = Some(cache);
                stuck_at = Some(placement);
            }
            Err(error) => {
                edge.troubles.set(Concern::Cache, Some(&error));
                applying.after(&error.costly()).await;
                // The cache is as it was, unless it is damaged, which this finds out.
                found = edge.existing_cache().await?;
            }
        }
    }
}

fn say_what_it_saves(edge: &Context) {
    match (edge.receiver.is_some(), edge.draws_its_keys()) {
        (true, true) => tracing::info!("shares each broadcast and each feed with the other edges"),
        (true, false) => {
            tracing::info!("saves traffic only at the peak: each key is sent to this edge alone");
        }
        (false, _) => {
            tracing::info!(
                "saves no traffic: without multicast, it downloads every broadcast whole"
            );
        }
    }
    if edge.draws_its_keys() {
        tracing::info!("draws its own keys from feeds");
    } else {
        tracing::info!("takes its keys from the origin, and so must trust it");
    }
    match edge.trust.publisher {
        Some(publisher) => tracing::info!(%publisher, "takes only signed catalogs"),
        None => tracing::info!("has no publisher, and so trusts the origin for its first catalog"),
    }
}

/// Serves from one edition of a cache, and closes it. Returns the update to apply next, or `None`
/// if the cache is of no more use.
async fn serve(
    edge: &Arc<Context>,
    cache: Cache,
    serving: &watch::Sender<Serving>,
    unfinished: &mut Vec<Unfinished>,
    has_refused_update: bool,
) -> Option<Collected> {
    *locked(&edge.examined) = None;
    let closed = CancellationToken::new();
    let held = Arc::new(HeldCache::new(Arc::clone(edge), cache, closed.clone()));
    let shared = Arc::clone(&held);
    blocking(move || shared.edge.trust.note(&shared.cache)).await;
    let mut follower = Follower { held: &held, serving, unfinished, has_refused_update };
    let following = async {
        let update = follower.run().await;
        held.outdated.cancel();
        // What is arriving is seen through, so that no response is broken off, and no feed wasted.
        (update, held.arriving.write().await)
    };
    let (update, no_arrivals) = match select(pin!(following), pin!(held.unusable.cancelled())).await
    {
        Either::Left(((update, no_arrivals), _)) => (update, Some(no_arrivals)),
        Either::Right(_) => (None, None),
    };
    held.retired.cancel();
    drop(no_arrivals);
    let mut fetcher = None;
    serving.send_modify(|serving| {
        fetcher = serving.fetcher.take();
        serving.is_updating = update.is_some();
    });
    if let Some(fetcher) = fetcher {
        unfinished.extend(fetcher.close());
    }
    drop(held);
    // NFS cannot remove a folder while a file in it is open. And a late import must not find the
    // next cache under this one's name.
    closed.cancelled().await;
    edge.troubles.forget_the_cache();
    update
}

/// What came of an update that is sound.
enum Outcome {
    Applied(Cache),
    /// The cache is as it was.
    TooWeak(Cache),
}

async fn apply(edge: &Arc<Context>, collected: Collected) -> Attempt<Outcome> {
    let Collected { assembly, signature } = collected;
    let shared = Arc::clone(edge);
    let reading = assembly.reading();
    let source = reading.source("the update");
    computing(&edge.config.engine, move |engine| {
        let mut update = Update::open(source).map_err(|error| redacted(&error))?;
        shared.trust.expect_signed(&update.placement().to_string(), signature)?;
        if shared.trust.allows_weaker {
            update = update.allow_weaker_catalog();
        }
        let mut cache = Cache::open(shared.folder.cache_path())?;
        let (_claim, room_for_keys) = make_room(&shared, &cache, assembly.length.0)?;
        if let Some(bytes) = room_for_keys {
            update = update.with_room_for_keys(bytes);
        }
        let applied = match engine.apply(&mut cache, update) {
            Ok(applied) => applied,
            Err(Error::Weakened { reason, .. }) => {
                tracing::warn!("the origin's update is refused: {reason}");
                return Ok(Outcome::TooWeak(cache));
            }
            Err(error) => return Err(redacted(&error)),
        };
        warn_of_fallback(&applied.work);
        if applied.repeated {
            return Err(AttemptError::refused("the origin's update is one that the cache has had"));
        }
        if applied.void_keys > 0 {
            locked(&shared.pace).note_void_keys(Instant::now());
        }
        tracing::info!(
            edition = applied.edition,
            void_keys = applied.void_keys,
            "applied an update"
        );
        shared.troubles.set(Concern::Cache, None);
        Ok(Outcome::Applied(cache))
    })
    .await
}

/// Claims what an update needs. Where the keys cannot all be there twice, it also says how much of
/// them can.
fn make_room(edge: &Context, cache: &Cache, update_bytes: u64) -> Attempt<(Claim, Option<u64>)> {
    let failed = |error| redacted(&error);
    let budget = Budget::of_cache(&edge.config, cache);
    let all_keys = budget.key_bytes(&cache.stored_keys().map_err(failed)?);
    let one_of_each = budget.key_bytes(&vec![1; budget.stock.len()]);
    let some_keys = (all_keys / KEY_BATCHES).max(one_of_each);
    let edition = budget.edition_bytes(update_bytes);
    let claim = edge.room.demand(edition.saturating_add(some_keys));
    budget.enforce(&edge.room, cache).map_err(failed)?;
    let spare = edge.room.usage().map_or(u64::MAX, |(budget, taken)| budget.saturating_sub(taken));
    let has_room = spare >= all_keys && edge.room.shortfall(edition.saturating_add(all_keys)) == 0;
    Ok((claim, (!has_room).then_some(some_keys)))
}
