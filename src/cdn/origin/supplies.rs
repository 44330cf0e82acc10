//! What edges fetch off-peak: the catalog, their caches and their keys.

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::response::Response;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use veilcast::{Catalog, Engine, Site, Work};

use super::{Origin, redacted};
use crate::cdn::http::{Refusal, send_file};
use crate::cdn::metrics::Counter;
use crate::cdn::protocol::{LONG_POLL, PACK_KEYS};
use crate::cdn::runtime::{computing, locked, nameless_file};
use crate::cli::{Failure, Outcome};

/// How many caches and packs may lie in the spool at once.
const SPOOLED: usize = 8;
/// A pack has no more keys than fit in this, but at least one.
const PACK_BYTES: u64 = 1 << 30;
/// How many responses may stream broadcasts to one edge at once.
const DOWNLOADS_PER_EDGE: usize = 8;

pub struct Supplies {
    pub catalog: Bytes,
    spooled: Arc<Semaphore>,
    /// Only enrolled users get here, which bounds it.
    shares: Mutex<HashMap<u32, Share>>,
}

/// What one edge may hold at once, so that it cannot crowd out the others.
#[derive(Clone)]
struct Share {
    spooled: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
}

impl Supplies {
    pub fn new(catalog: &Catalog) -> Self {
        Self {
            catalog: catalog.to_json().into(),
            spooled: Arc::new(Semaphore::new(SPOOLED)),
            shares: Mutex::default(),
        }
    }

    fn share(&self, user: u32) -> Share {
        let new = || Share {
            spooled: Arc::new(Semaphore::new(1)),
            downloads: Arc::new(Semaphore::new(DOWNLOADS_PER_EDGE)),
        };
        locked(&self.shares).entry(user).or_insert_with(new).clone()
    }

    pub async fn download_permit(&self, user: u32) -> Result<OwnedSemaphorePermit, Refusal> {
        permit(self.share(user).downloads).await
    }
}

async fn permit(from: Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Refusal> {
    let permit = timeout(LONG_POLL, from.acquire_owned()).await.ok().and_then(Result::ok);
    permit.ok_or_else(|| Refusal::unavailable("too many transfers are under way"))
}

pub(super) async fn cache(origin: Arc<Origin>, user: u32) -> Result<Response, Refusal> {
    let write =
        move |engine: &Engine, site: &Site, file: &File| engine.write_cache(site, user, file);
    let response = hand_over(&origin, user, origin.metrics.cache_bytes.clone(), write).await?;
    tracing::info!(edge = user, "made a cache");
    Ok(response)
}

/// The pack may have fewer keys than `wanted`.
pub(super) async fn keys(origin: Arc<Origin>, user: u32, wanted: u32) -> Result<Response, Refusal> {
    let fitting = PACK_BYTES / origin.config.site.catalog().layout().key_bytes().max(1);
    let count = wanted.min(fitting.clamp(1, PACK_KEYS.into()) as u32);
    let write =
        move |engine: &Engine, site: &Site, file: &File| engine.rekey(site, user, count, file);
    let response = hand_over(&origin, user, origin.metrics.key_bytes.clone(), write).await?;
    origin.metrics.keys.add(count.into());
    tracing::info!(edge = user, count, "made keys");
    Ok(response)
}

/// Writes a file that has no name, and that only the response holds: it is gone when the response
/// has been sent or its connection breaks, and nothing can ask for it again.
async fn hand_over(
    origin: &Arc<Origin>,
    user: u32,
    sent: Counter,
    write: impl FnOnce(&Engine, &Site, &File) -> veilcast::Result<Work> + Send + 'static,
) -> Result<Response, Refusal> {
    let own = permit(origin.supplies.share(user).spooled).await?;
    let permits = (own, permit(Arc::clone(&origin.supplies.spooled)).await?);
    let shared = Arc::clone(origin);
    let made = computing(&origin.config.engine, move |engine| -> Outcome<_> {
        let file = nameless_file(&shared.config.spool)?;
        write(engine, &shared.config.site, &file).map_err(redacted)?;
        let len = file.metadata().map_err(Failure::cannot("read a temporary file"))?.len();
        Ok((file, len, permits))
    });
    let (file, len, permits) = made.await.map_err(|failure| {
        tracing::error!(edge = user, "cannot make a cache or keys: {failure}");
        origin.metrics.failures.add(1);
        Refusal::unavailable("the origin cannot make that now; its log says why")
    })?;
    Ok(send_file(Arc::new(file), 0..len, move |bytes| {
        let _held = &permits;
        sent.add(bytes);
    }))
}
