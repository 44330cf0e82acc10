//! Gets files with one cache: the fetches that are under way, and the files that they gave.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, watch};

use super::assembly::Assembly;
use super::collect;
use super::held::HeldCache;
use super::kept::KeptFiles;
use super::keys::KeyStock;
use crate::net::http::response::Refusal;
use crate::net::retry::{AttemptError, Backoff};
use crate::net::runtime::{computing, warn_of_fallback};
use crate::net::system::locked;
use crate::{Broadcast, Demand, Engine, Error, Request};

/// How many different files may be on their way at once.
const FETCHES: usize = 64;
/// How many of those may be with the origin. The others have spent no key yet, or are decoding.
const OPEN_REQUESTS: usize = 4;
/// How soon an idle edge learns that the origin has a new library.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// Yields the verified file, or is closed if the fetch fails.
type PendingFile = watch::Receiver<Option<Arc<File>>>;

struct Files {
    kept: KeptFiles,
    /// By place in the catalog.
    fetching: HashMap<usize, PendingFile>,
}

pub struct Fetcher {
    pub held: Arc<HeldCache>,
    pub keys: KeyStock,
    pub origin_answers: AtomicBool,
    files: Mutex<Files>,
    open_requests: Semaphore,
}

impl Fetcher {
    /// Its tasks run until the cache is retired.
    pub fn start(held: Arc<HeldCache>) -> crate::Result<Arc<Self>> {
        let (status, kept) = (held.cache.status()?, KeptFiles::new(held.edge.config.keep_bytes));
        let fetcher = Arc::new(Self {
            held: Arc::clone(&held),
            keys: KeyStock::new(Arc::clone(&held), status.keys_left.unwrap_or(0)),
            origin_answers: AtomicBool::new(false),
            files: Mutex::new(Files { kept, fetching: HashMap::new() }),
            open_requests: Semaphore::new(OPEN_REQUESTS),
        });
        held.spawn(Arc::clone(&fetcher).watch_origin());
        if status.keys_left.is_some() {
            let fetcher = Arc::clone(&fetcher);
            held.spawn(async move { fetcher.keys.refill().await });
        }
        // A request holds its keys until it is decoded, so those of an earlier run are seen through.
        let (catalog, mut files) = (held.cache.catalog().files(), locked(&fetcher.files));
        for open in status.pending {
            let index = catalog.iter().position(|file| Demand::file(file.name()) == open.demand);
            if let Some(index) = index.filter(|index| !files.fetching.contains_key(index)) {
                fetcher.begin(&mut files, index);
            }
        }
        drop(files);
        Ok(fetcher)
    }

    /// `None` if the fetch failed. It goes on to its end whether or not anyone still waits for it.
    pub async fn file(self: &Arc<Self>, index: usize) -> Result<Option<Arc<File>>, Refusal> {
        let mut pending = {
            let mut files = locked(&self.files);
            match (files.kept.get(index), files.fetching.get(&index)) {
                (Some(file), _) => return Ok(Some(file)),
                (None, Some(pending)) => pending.clone(),
                (None, None) if files.fetching.len() < FETCHES => self.begin(&mut files, index),
                (None, None) => {
                    return Err(Refusal::unavailable("too many files are on their way"));
                }
            }
        };
        Ok(pending.wait_for(Option::is_some).await.ok().and_then(|file| file.clone()))
    }

    fn begin(self: &Arc<Self>, files: &mut Files, index: usize) -> PendingFile {
        let ((done, pending), fetcher) = (watch::channel(None), Arc::clone(self));
        files.fetching.insert(index, pending.clone());
        self.held.spawn(async move {
            let file = fetcher.fetch(index).await.map(Arc::new);
            let mut files = locked(&fetcher.files);
            files.fetching.remove(&index);
            if let Some(file) = file {
                let size = fetcher.held.cache.catalog().files()[index].size();
                files.kept.add(index, size, Arc::clone(&file));
                done.send_replace(Some(file));
            }
        });
        pending
    }

    async fn fetch(&self, index: usize) -> Option<File> {
        let HeldCache { edge, cache, link, .. } = &*self.held;
        let demand = Demand::file(cache.catalog().files()[index].name());
        let turn = self.open_requests.acquire().await.ok()?;
        let request =
            self.keys.spend(&demand).await.inspect_err(|error| self.report(error)).ok()?;
        let broadcast = collect::broadcast(edge, link, &request).await;
        // The next request must not wait for the decoding, whose length depends on the file.
        drop(turn);

        let file = edge.folder.nameless_file().inspect_err(|error| tracing::error!("{error}"));
        if let Ok(file) = file {
            match self.decode(&request, &broadcast, file).await {
                Ok(file) => return Some(file),
                Err(error) => self.report(&error),
            }
        }
        // With no room for the file, the request is still settled, so that its keys can be freed.
        let mut backoff = Backoff::default();
        while let Err(error) = self.decode(&request, &broadcast, io::sink()).await {
            self.held.retire_if_damaged(&error);
            backoff.after(&redacted(&error)).await;
        }
        None
    }

    /// Returns `output` only once all that was written to it has the catalog's hash.
    async fn decode<W: Write + Send + 'static>(
        &self,
        request: &Request,
        broadcast: &Arc<Assembly>,
        mut output: W,
    ) -> crate::Result<W> {
        let (held, request) = (Arc::clone(&self.held), request.clone());
        let source = broadcast.source();
        let decode = move |engine: &Engine| {
            let broadcast = Broadcast::open(source)?.for_request(&request);
            warn_of_fallback(&engine.decode(&held.cache, broadcast, &mut output)?.work);
            Ok(output)
        };
        computing(&self.held.edge.config.engine, decode).await
    }

    fn report(&self, error: &Error) {
        tracing::error!("a fetch failed: {}", redacted(error));
        self.held.retire_if_damaged(error);
    }

    async fn watch_origin(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            let answer = self.held.link.confirm().await;
            self.origin_answers.store(answer.is_ok(), Ordering::Relaxed);
            match answer {
                Ok(()) => {
                    backoff = Backoff::default();
                    tokio::time::sleep(HEARTBEAT).await;
                }
                Err(error) => backoff.after(&error).await,
            }
        }
    }
}

/// The engine's own words could name the file, or say where in its slot the trouble lay.
fn redacted(error: &Error) -> AttemptError {
    match error {
        Error::Io { action, cause, .. } => AttemptError::about_a_file(action, cause),
        Error::Backend { .. } => AttemptError::new(error),
        _ => AttemptError::new("the cache, a key or the result did not pass its check"),
    }
}
