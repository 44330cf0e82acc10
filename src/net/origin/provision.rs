//! Makes and sends caches and keys, for edges that trust the origin with them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use futures_util::future::BoxFuture;
use zeroize::Zeroizing;

use super::context::Context;
use super::edition::Edition;
use super::failure::{self, Fault};
use super::health::Job;
use super::spooled::{Made, Spooled};
use crate::net::http::range::Selection;
use crate::net::http::response::{Chunks, Refusal, send};
use crate::net::protocol::PACK_KEYS;
use crate::net::runtime::{blocking, in_background, warn_of_fallback};
use crate::net::system::nameless_file;
use crate::storage::{ReadAt, WriteAt};
use crate::{Engine, Error, Site};

/// A pack has no more keys than fit in this, but at least one.
const PACK_BYTES: u64 = 1 << 30;
const CHUNK_BYTES: u64 = 256 << 10;

/// The coded data, and after it the digests if they are wanted. The bytes are the same each time.
pub async fn cache(
    (origin, edition, user): (Arc<Context>, Arc<Edition>, u32),
    has_digests: bool,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let write = move |engine: &Engine, site: &Site, file: &File| {
        warn_of_fallback(&engine.write_cache(site, user, file)?);
        if has_digests {
            engine.write_digests(site, user, &After(site.catalog().tiers().cache_bytes(), file))?;
        }
        tracing::info!(edge = user, "made a cache");
        Ok(())
    };
    let making = spool((Arc::clone(&origin), Arc::clone(&edition), user), Job::Cache, write);
    let spooled = edition.caches.get(user, has_digests, making).await?;
    let len = spooled.len;
    let chunks = Sending { origin, spooled, cache_of: Some((edition, user)) };
    Ok(Selection::of(headers, len).send(len, chunks))
}

/// The pack may have fewer keys than `wanted`. Only the response holds it: it is gone when that has
/// been sent or its connection breaks, and nothing can ask for it again.
pub async fn keys(
    (origin, edition, user): (Arc<Context>, Arc<Edition>, u32),
    wanted: u32,
    tier: Option<usize>,
) -> Result<Response, Refusal> {
    let tiers = edition.site.catalog().tiers();
    let is_chosen =
        |place: usize| tier.is_none_or(|tier| tier == place) && tiers[place].needs_keys();
    let chosen = || (0..tiers.len()).filter(|&place| is_chosen(place));
    let Some(fitting) = PACK_BYTES.checked_div(chosen().map(|it| tiers[it].key_bytes()).sum())
    else {
        let reason = "this placement, or that tier of it, uses no keys";
        return Err(Refusal::new(StatusCode::BAD_REQUEST, reason));
    };
    let count = wanted.min(fitting.clamp(1, PACK_KEYS.into()) as u32);
    let counts: Vec<u32> =
        (0..tiers.len()).map(|it| if is_chosen(it) { count } else { 0 }).collect();
    let total = u64::from(count) * chosen().count() as u64;

    // An edge that asks for keys has its cache, which must not keep its place in the spool.
    edition.caches.remove(user);
    let write = move |engine: &Engine, site: &Site, file: &File| {
        engine.rekey_tiers(site, user, &counts, file).map(|work| warn_of_fallback(&work))
    };
    let spooled =
        spool((Arc::clone(&origin), Arc::clone(&edition), user), Job::Keys, write).await?;
    origin.counts.keys.add(total);
    tracing::info!(edge = user, count = total, "made keys");
    Ok(send(0..spooled.len, Box::new(Sending { origin, spooled, cache_of: None })))
}

async fn spool(
    (origin, edition, user): (Arc<Context>, Arc<Edition>, u32),
    job: Job,
    write: impl FnOnce(&Engine, &Site, &File) -> crate::Result<()> + Send + 'static,
) -> Made {
    let _permits = origin.permits.to_spool(user).await?;
    let folder = origin.spool.clone();
    let site = Arc::clone(&edition.site);
    let made = in_background(&origin.engine, move |engine| -> Result<_, Fault> {
        let file = nameless_file(&folder)?;
        write(engine, &site, &file)?;
        let len = file.size().map_err(|cause| Error::io("read", "the spool", cause))?;
        Ok(Spooled { file, len, _permits })
    });
    match made.await {
        Ok(spooled) => {
            failure::succeed(&origin, &edition, job);
            Ok(Arc::new(spooled))
        }
        Err(fault) => Err(failure::refuse(&origin, &edition, job, fault).await),
    }
}

/// A file, from so many bytes on.
struct After<'a>(u64, &'a File);

impl WriteAt for After<'_> {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.1.write_all_at(bytes, self.0 + offset)
    }
}

struct Sending {
    origin: Arc<Context>,
    spooled: Arc<Spooled>,
    /// `None` for a pack.
    cache_of: Option<(Arc<Edition>, u32)>,
}

impl Chunks for Sending {
    fn next(&mut self, bytes: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(async move {
            self.origin.precedence.give_way().await;
            let spooled = self.spooled.clone();
            let len = CHUNK_BYTES.min(bytes.end - bytes.start);
            // Over TLS a chunk is the only plain copy of its bytes, and so the only one to wipe:
            // hyper queues it as it is, and rustls encrypts its own copy in place.
            let mut chunk = Zeroizing::new(vec![0; len as usize]);
            let read = move || spooled.file.read_exact_at(&mut chunk, bytes.start).map(|()| chunk);
            let chunk = blocking(read).await?;
            match &self.cache_of {
                None => self.origin.counts.key_bytes.add(len),
                Some((edition, user)) => {
                    self.origin.counts.cache_bytes.add(len);
                    if bytes.start + len == self.spooled.len {
                        edition.caches.remove(*user);
                    }
                }
            }
            Ok(Bytes::from_owner(chunk))
        })
    }
}
