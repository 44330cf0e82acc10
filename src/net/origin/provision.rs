//! Makes and sends what edges fetch off-peak: their caches and their keys.

use std::sync::Arc;

use axum::response::Response;

use super::context::{Context, redacted};
use crate::net::http::response::{Refusal, Secrecy, send_file};
use crate::net::protocol::PACK_KEYS;
use crate::net::retry::{Attempt, AttemptError};
use crate::net::runtime::{computing, warn_of_fallback};
use crate::net::system::nameless_file;

/// A pack has no more keys than fit in this, but at least one.
const PACK_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy)]
enum Item {
    Cache,
    Keys(u32),
}

pub async fn cache(origin: Arc<Context>, user: u32) -> Result<Response, Refusal> {
    let response = make_and_send(&origin, user, Item::Cache).await?;
    tracing::info!(edge = user, "made a cache");
    Ok(response)
}

/// The pack may have fewer keys than `wanted`.
pub async fn keys(origin: Arc<Context>, user: u32, wanted: u32) -> Result<Response, Refusal> {
    let fitting = PACK_BYTES / origin.config.site.catalog().layout().key_bytes().max(1);
    let count = wanted.min(fitting.clamp(1, PACK_KEYS.into()) as u32);
    let response = make_and_send(&origin, user, Item::Keys(count)).await?;
    origin.metrics.keys.add(count.into());
    tracing::info!(edge = user, count, "made keys");
    Ok(response)
}

/// Writes a file that has no name, and that only the response holds: it is gone when the response
/// has been sent or its connection breaks, and nothing can ask for it again.
async fn make_and_send(origin: &Arc<Context>, user: u32, item: Item) -> Result<Response, Refusal> {
    let (permits, shared) = (origin.permits.to_spool(user).await?, Arc::clone(origin));
    let made = computing(&origin.config.engine, move |engine| -> Attempt<_> {
        let (site, file) = (&shared.config.site, nameless_file(&shared.config.spool)?);
        let written = match item {
            Item::Cache => engine.write_cache(site, user, &file),
            Item::Keys(count) => engine.rekey(site, user, count, &file),
        };
        warn_of_fallback(&written.map_err(redacted)?);
        let len = file.metadata().map_err(AttemptError::cannot("read a temporary file"))?.len();
        Ok((file, len, permits))
    });
    let (file, len, permits) = made.await.map_err(|error| {
        tracing::error!(edge = user, "cannot make a cache or keys: {error}");
        origin.metrics.failures.add(1);
        Refusal::unavailable("the origin cannot make that now; its log says why")
    })?;
    let (secrecy, sent) = match item {
        Item::Cache => (Secrecy::Public, origin.metrics.cache_bytes.clone()),
        Item::Keys(_) => (Secrecy::Secret, origin.metrics.key_bytes.clone()),
    };
    let count = move |bytes| {
        let _held = &permits;
        sent.add(bytes);
    };
    Ok(send_file(Arc::new(file), 0..len, secrecy, Box::new(count)))
}
