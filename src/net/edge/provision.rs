//! Gets an edge what its cache is made from: a feed, or the coded data that the origin has made.

use std::io::Write;
use std::sync::Arc;

use futures_util::future::try_join;

use super::assembly::Consuming;
use super::collect::Collection;
use super::config::MOST_KEYS;
use super::context::Context;
use super::held::redacted;
use super::link::broken;
use super::troubles::Concern;
use crate::net::protocol::{Announcement, Cargo, NO_PLACEMENT};
use crate::net::retry::{Attempt, AttemptError, Backoff, Outlook};
use crate::net::runtime::{blocking, computing, in_background};
use crate::reports::PlacementId;
use crate::storage::{ReadAt, Source};
use crate::{Cache, Engine, Feed};

/// A download is written in steps of this size.
const STEP_BYTES: u64 = 1 << 20;

/// Keeps trying.
pub async fn new_cache(edge: &Arc<Context>) -> Cache {
    let mut backoff = Backoff::default();
    loop {
        let cache = if edge.draws_its_keys() { fill(edge).await } else { download(edge).await };
        edge.troubles.note(Concern::Cache, cache.as_ref().err());
        match cache {
            Ok(cache) => return cache,
            Err(error) => backoff.after(&error).await,
        }
        // An attempt that was given up at its very end may have left a whole cache.
        if let Ok(Some(cache)) = edge.existing_cache().await {
            return cache;
        }
    }
}

/// The placement that the origin serves, if it is one that the edge may take.
async fn offered_placement(edge: &Context) -> Attempt<PlacementId> {
    let status = edge.link.about(NO_PLACEMENT).status(None, None).await?;
    edge.troubles.set(Concern::Link, None);
    edge.expect_signed(&status.placement, status.signature)?;
    Ok(status.placement.parse()?)
}

async fn fill(edge: &Arc<Context>) -> Attempt<Cache> {
    let placement = offered_placement(edge).await?;
    let shared = Arc::clone(edge);
    let filling = || {
        move |engine: &Engine, feed: Feed| {
            if feed.catalog().id() != placement {
                return Ok(None);
            }
            let tiers = feed.catalog().tiers().len() as u32;
            let path = shared.folder.cache_path();
            let user = shared.config.credentials.user();
            let keys = shared.config.keys.min(MOST_KEYS / tiers);
            engine.fill_folder(path, feed, user, keys).map(Some)
        }
    };
    edge.folder.remove_incoming(None);
    edge.folder.set_unconfirmed(false)?;
    let filled = read_feed((edge, &placement.to_string()), true, None, filling).await?;
    let foreign =
        || AttemptError::refused("the origin's feed is of another catalog than it serves");
    let filled = filled.map_err(|error| redacted(&error)).and_then(|it| it.ok_or_else(foreign));
    let (cache, filled) = filled.map_err(AttemptError::costly)?;
    edge.counts.refills.add(1);
    tracing::info!(keys = filled.added, "made a cache from a feed");
    Ok(cache)
}

/// Collects a feed, the one on offer if there is one, and has it read while it arrives. `reader` is
/// called once the feed has begun. A link that breaks meanwhile loses nothing.
pub async fn read_feed<T: Send + 'static, F>(
    (edge, placement): (&Context, &str),
    whole: bool,
    offer: Option<Announcement>,
    reader: impl FnOnce() -> F,
) -> Attempt<crate::Result<T>>
where
    F: FnOnce(&Engine, Feed) -> crate::Result<T> + Send + 'static,
{
    let link = edge.link.about(placement);
    let mut assembly = None;
    let is_wanted = offer.is_none();
    let announcement = if let Some(offer) = offer { offer } else { link.feed(whole).await? };
    let first = Collection::begin((edge, placement), Cargo::Feed, announcement, &mut assembly)?;
    let reading = first.assembly.reading();
    let contents = first.assembly.contents;

    let collecting = async {
        let mut outcome = first.run().await;
        let mut backoff = Backoff::default();
        while let Some(error) = outcome.as_ref().err().filter(|it| it.outlook == Outlook::Passing) {
            // A feed that merely went by is not worth another.
            if !is_wanted {
                break;
            }
            backoff.after(error).await;
            outcome = match link.feed(whole).await {
                Ok(again) if again.contents != contents => break,
                Ok(again) => {
                    let again =
                        Collection::begin((edge, placement), Cargo::Feed, again, &mut assembly);
                    again.map_err(Err)?.run().await
                }
                Err(error) => Err(error),
            };
        }
        outcome.map_err(Err)
    };
    let filling = async {
        let source = reading.stream("the feed");
        let engine = &edge.config.engine;
        let feed = computing(engine, |_| Feed::open(source)).await.map_err(Ok)?;
        let read = reader();
        in_background(engine, move |engine| read(engine, feed)).await.map_err(Ok)
    };
    match try_join(collecting, filling).await {
        Ok(((), value)) => Ok(Ok(value)),
        Err(failure) => failure.map(Err),
    }
}

/// It goes on from wherever an earlier attempt, or an earlier run, has got to.
async fn download(edge: &Arc<Context>) -> Attempt<Cache> {
    let catalog = edge.link.catalog().await?;
    edge.troubles.set(Concern::Link, None);
    if edge.config.publisher.is_some() && offered_placement(edge).await? != catalog.id() {
        return Err(AttemptError::new("the origin's catalog has just changed"));
    }
    // The origin's digests are no better than its word.
    let placement = catalog.id().to_string();
    let with_digests = edge.trusts_the_origin();
    let user = edge.config.credentials.user();
    let file = Arc::new(edge.folder.incoming(&format!("{placement}-{user}"))?);
    let data_len = catalog.tiers().cache_bytes();
    let len = data_len + if with_digests { catalog.tiers().digest_bytes() } else { 0 };

    let cannot_store = |cause| AttemptError::cannot("store a cache")(cause).with(Outlook::Refused);
    let had = file.size().map_err(cannot_store)?;
    if had < len {
        let mut reply = edge.link.about(&placement).cache(with_digests, had).await?;
        edge.troubles.set(Concern::Cache, None);
        for start in (had..len).step_by(STEP_BYTES as usize) {
            let chunks =
                reply.exactly((len - start).min(STEP_BYTES) as usize).await.map_err(broken)?;
            let file = Arc::clone(&file);
            let write = move || chunks.iter().try_for_each(|chunk| (&*file).write_all(chunk));
            blocking(write).await.map_err(cannot_store)?;
        }
        reply.finish(0).await.map_err(broken)?;
    }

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
