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
use crate::net::threads::{blocking, computing, warn_of_fallback};
use crate::{Cache, Update};

pub async fn hold_caches(edge: &Arc<Context>, serving: &watch::Sender<Serving>) -> Result<()> {
    if edge.draws_its_keys() {
        tracing::info!("draws its own keys from feeds, so the origin cannot read its requests")
    } else {
        tracing::info!("takes its keys from the origin, and so must trust it")
    }
    let mut found = edge.existing_cache().await?;
    let mut unfinished = Vec::new();
    let mut replacing = Backoff::default();
    let mut applying = Backoff::default();
    loop {
        let cache =
            if let Some(cache) = found.take() { cache } else { provision::new_cache(edge).await };
        let Some(update) = serve(edge, cache, serving, &mut unfinished).await else {
            let shared = Arc::clone(edge);
            blocking(move || shared.folder.discard_cache()).await?;
            replacing.after(&AttemptError::new("the cache is of no more use")).await;
            continue;
        };
        match apply(edge, update).await {
            Ok(cache) => (found, applying) = (Some(cache), Backoff::default()),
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
) -> Option<Collected> {
    let closed = CancellationToken::new();
    let held = Arc::new(HeldCache::new(Arc::clone(edge), cache, closed.clone()));
    let mut follower = Follower { held: &held, serving, unfinished };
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
    serving.send_modify(|it| (fetcher, it.is_updating) = (it.fetcher.take(), update.is_some()));
    unfinished.extend(fetcher.into_iter().flat_map(|fetcher| fetcher.close()));
    drop(held);
    // NFS cannot remove a folder while a file in it is open. And a late import must not find the
    // next cache under this one's name.
    closed.cancelled().await;
    edge.troubles.forget_the_cache();
    update
}

async fn apply(
    edge: &Arc<Context>,
    Collected { assembly, signature }: Collected,
) -> Attempt<Cache> {
    let shared = Arc::clone(edge);
    let reading = assembly.reading();
    let source = reading.source("the update");
    computing(&edge.config.engine, move |engine| {
        let update = Update::open(source).map_err(|error| redacted(&error))?;
        shared.expect_signed(&update.placement().to_string(), signature)?;
        let mut cache = Cache::open(shared.folder.cache_path())?;
        let applied = engine.apply(&mut cache, update).map_err(|error| redacted(&error))?;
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
        Ok(cache)
    })
    .await
}
