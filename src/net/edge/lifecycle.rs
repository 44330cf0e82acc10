//! Gets an edge a cache, and replaces it when it proves damaged or out of date.

use std::sync::Arc;

use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::context::Context;
use super::fetcher::Fetcher;
use super::held::HeldCache;
use crate::Cache;
use crate::net::error::Result;
use crate::net::retry::{Attempt, AttemptError, Backoff};
use crate::net::runtime::blocking;

/// Keeps `current` set to the fetcher that works from the cache, and to `None` between caches.
pub async fn hold_caches(
    edge: &Arc<Context>,
    current: &watch::Sender<Option<Arc<Fetcher>>>,
) -> Result<()> {
    let shared = Arc::clone(edge);
    let mut found = blocking(move || shared.folder.existing_cache()).await?;
    let mut replacing = Backoff::default();
    loop {
        let cache = match found.take() {
            Some(cache) => cache,
            None => fetch_cache(edge).await,
        };
        let closed = CancellationToken::new();
        let held = HeldCache::new(Arc::clone(edge), cache, closed.clone());
        let (retired, fetcher) = (held.retired.clone(), Fetcher::start(Arc::new(held))?);
        tracing::info!(edge = edge.config.credentials.user(), "serving from the cache");
        current.send_replace(Some(fetcher));
        retired.cancelled().await;
        current.send_replace(None);
        // NFS cannot remove a folder while a file in it is open. And a late import must not find
        // the next cache under this one's name.
        closed.cancelled().await;
        if edge.stop.is_cancelled() {
            return Ok(());
        }
        let shared = Arc::clone(edge);
        blocking(move || shared.folder.discard_cache()).await?;
        replacing.after(&AttemptError::new("the cache is of no more use")).await;
    }
}

async fn fetch_cache(edge: &Context) -> Cache {
    let mut backoff = Backoff::default();
    loop {
        match download_cache(edge).await {
            Ok(cache) => return cache,
            Err(error) => backoff.after(&error).await,
        }
    }
}

async fn download_cache(edge: &Context) -> Attempt<Cache> {
    let (catalog, path) = (edge.link.catalog().await?, edge.folder.cache_path());
    let download = edge.link.placement(&catalog, CancellationToken::new()).cache().await?;
    Ok(download.read(move |data| Cache::create(path, &catalog, data)).await?)
}
