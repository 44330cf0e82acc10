//! Gets an edge a cache, brings it from edition to edition, and replaces it when it proves damaged
//! or cannot follow.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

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

pub async fn hold_caches(edge: &Arc<Context>, serving: &watch::Sender<Serving>) -> Result<()> {
    if edge.draws_its_keys() {
        tracing::info!("draws its own keys from feeds");
    } else {
        tracing::info!("takes its keys from the origin, and so must trust it");
    }
    if let Some(publisher) = edge.trust.publisher {
        tracing::info!(%publisher, "takes only signed catalogs");
    }
    let mut found = edge.existing_cache().await?;
    let mut unfinished = Vec::new();
    let mut replacing = Backoff::default();
    let mut applying = Backoff::default();
    // The edition whose update has been refused as too weak.
    let mut stuck_at = None;
    loop {
        let cache = match found.take() {
            Some(cache) => cache,
            None => provision::new_cache(edge).await,
        };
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
        // Broadcasts that are arriving are seen through, so that no response has to be broken off.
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
