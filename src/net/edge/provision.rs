//! Gets an edge a new cache: from a feed, or from the coded data that the origin has made.

use std::fs::File;
use std::sync::Arc;

use tokio::time::Instant;

use super::assembly::{Assembly, Consuming};
use super::budget::Budget;
use super::collect::{Collector, cannot_store};
use super::context::{Context, Examined};
use super::supply::{self, Failure, Wanted};
use super::troubles::Concern;
use crate::net::error::Result;
use crate::net::protocol::{NO_PLACEMENT, TransferKind};
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::system::locked;
use crate::net::threads::blocking;
use crate::reports::PlacementId;
use crate::running::FeedKind;
use crate::storage::{ReadAt, Source};
use crate::user::make::key_counts::KeyCounts;
use crate::{Cache, Catalog, Engine, Feed};

/// Keeps trying. Only an edge that `is_starting` gives up, if its budget is too small for the site.
pub async fn new_cache(edge: &Arc<Context>, is_starting: bool) -> Result<Cache> {
    let mut backoff = Backoff::default();
    loop {
        let cache = match offered_site(edge).await {
            Ok((catalog, budget)) => match budget.check() {
                Ok(()) => make(edge, catalog, budget).await,
                Err(error) if is_starting => return Err(error),
                Err(error) => Err(error.into()),
            },
            Err(error) => Err(error),
        };
        edge.troubles.note(Concern::Cache, cache.as_ref().err());
        match cache {
            Ok(cache) => return Ok(cache),
            Err(error) => backoff.after(&error).await,
        }
        // An attempt that was given up at its very end may have left a whole cache.
        if let Ok(Some(cache)) = edge.existing_cache().await {
            return Ok(cache);
        }
    }
}

async fn offered_site(edge: &Arc<Context>) -> Attempt<(Catalog, Budget)> {
    let catalog = acceptable_catalog(edge, offered_placement(edge).await?).await?;
    let edge = Arc::clone(edge);
    Ok(blocking(move || (catalog.clone(), Budget::new(&edge.config, &catalog, 0))).await)
}

async fn make(edge: &Arc<Context>, catalog: Catalog, budget: Budget) -> Attempt<Cache> {
    budget.impose(&edge.room, &budget.stock);
    edge.room.excess();
    if !edge.draws_its_keys() {
        return download(edge, catalog).await;
    }
    edge.folder.remove_incoming(None);
    if edge.room.shortfall(budget.cache_bytes(&budget.stock)) > 0 {
        return Err(AttemptError::refused(
            "the edge's disk has no room for its cache and its keys",
        ));
    }
    fill(edge, catalog.id(), budget.stock).await
}

/// The placement that the origin serves, if it is one that the edge may take.
async fn offered_placement(edge: &Context) -> Attempt<PlacementId> {
    let status = edge.link.about(NO_PLACEMENT).status(None, None).await?;
    edge.troubles.set(Concern::Link, None);
    edge.trust.expect_current(&status.placement, status.signature)?;
    Ok(status.placement.parse()?)
}

/// The origin's catalog, if it is of this placement and the edge may take it. One that was refused
/// is not downloaded again.
async fn acceptable_catalog(edge: &Context, placement: PlacementId) -> Attempt<Catalog> {
    if let Some(examined) = &*locked(&edge.examined)
        && examined.placement == placement
    {
        return examined.outcome.clone();
    }
    let catalog = edge.link.catalog().await?;
    if catalog.id() != placement {
        return Err(AttemptError::new("the origin's catalog has just changed"));
    }
    let outcome = edge.trust.expect_kept_by(&catalog).map(|()| catalog);
    *locked(&edge.examined) = Some(Examined { placement, outcome: outcome.clone() });
    outcome
}

/// Fails if the edge would refuse a cache of this placement. Finding that out from the catalog costs
/// neither the present cache nor a feed.
pub async fn expect_acceptable(edge: &Context, placement: PlacementId) -> Attempt {
    if edge.trust.is_demanding() {
        acceptable_catalog(edge, placement).await?;
    }
    Ok(())
}

async fn fill(edge: &Arc<Context>, placement: PlacementId, stock: Vec<u32>) -> Attempt<Cache> {
    let path = edge.folder.cache_path();
    let user = edge.config.credentials.user();
    let reader = |found, _| async move {
        if found != placement {
            let reason = "the origin's feed is of another catalog than it serves";
            return Err(AttemptError::refused(reason).costly());
        }
        Ok(move |engine: &Engine, feed: Feed| {
            let keys = KeyCounts::by_tier(feed.catalog().tiers(), &stock)?;
            engine.fill_folder_with(&path, &feed, user, &keys)
        })
    };
    edge.folder.set_unconfirmed(false)?;
    let began = Instant::now();
    let whole = Wanted::Asked(FeedKind::Whole);
    let filled = supply::read_feed(edge, &placement.to_string(), whole, reader).await;
    let ((cache, filled), _) = filled.map_err(Failure::redacted)?;
    locked(&edge.pace).note_feed(began, Instant::now());
    edge.counts.refills.inc();
    tracing::info!(keys = filled.added, "made a cache from a feed");
    Ok(cache)
}

async fn download(edge: &Arc<Context>, catalog: Catalog) -> Attempt<Cache> {
    let placement = catalog.id().to_string();
    // The origin's digests are no better than its word.
    let with_digests = edge.trusts_the_origin();
    let user = edge.config.credentials.user();
    let file = Arc::new(edge.folder.incoming(&format!("{placement}-{user}"))?);
    let data_len = catalog.tiers().cache_bytes();
    let len =
        data_len.saturating_add(if with_digests { catalog.tiers().digest_bytes() } else { 0 });
    collect(edge, &placement, &file, len).await?;

    let edge = Arc::clone(edge);
    blocking(move || {
        // Reading the file empties it, so it is of no use to a later attempt.
        edge.folder.remove_incoming(None);
        edge.folder.set_unconfirmed(true)?;
        let part = |bytes| {
            Source::stream("the cache from the origin", Consuming::new(file.clone(), bytes))
        };
        let path = edge.folder.cache_path();
        let data = part(0..data_len);
        let created = if with_digests {
            Cache::create_with_digests(path, &catalog, data, part(data_len..len))
        } else {
            Cache::create(path, &catalog, data)
        };
        created.map_err(|error| AttemptError::from(error).costly())
    })
    .await
}

/// Brings the file to `len` bytes, from wherever an earlier attempt, or an earlier run, has got to.
async fn collect(edge: &Context, placement: &str, file: &File, len: u64) -> Attempt {
    let unstored = |cause| cannot_store(edge, cause);
    let had = file.size().map_err(unstored)?;
    if had >= len {
        return Ok(());
    }
    let announcement = edge.link.about(placement).cache(edge.trusts_the_origin()).await?;
    if announcement.bytes.0 != len {
        return Err(AttemptError::refused("the origin's cache is not of its catalog's size"));
    }
    edge.troubles.set(Concern::Cache, None);
    let assembly = Assembly::resume(&announcement, file.try_clone().map_err(unstored)?, had);
    let earlier = &mut Some(Arc::new(assembly));
    Collector::begin(edge, placement, TransferKind::Cache, announcement, earlier)?.run().await
}
