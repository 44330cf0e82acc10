//! An edge's life with one cache: the fetches that are under way, and the files that they gave.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use veilcast::{Broadcast, Cache, Demand, Engine, Error, Request, Source};

use super::assembly::Assembly;
use super::folder::is_damage;
use super::kept::Kept;
use super::keys::Stock;
use super::link::Placement;
use super::{Edge, collect};
use crate::cdn::http::Refusal;
use crate::cdn::runtime::{Backoff, computing, locked};
use crate::cli::{Failure, Outcome};

/// How many different files may be on their way at once.
const FETCHES: usize = 64;
/// How many of those may be with the origin. The others have spent no key yet, or are decoding.
const OPEN_REQUESTS: usize = 4;
/// How soon an idle edge learns that the origin has a new library.
const HEARTBEAT: Duration = Duration::from_secs(10);

/// Yields the verified file, or is closed if the fetch fails.
type Arrival = watch::Receiver<Option<Arc<File>>>;

struct Files {
    kept: Kept,
    /// By place in the catalog.
    fetching: HashMap<usize, Arrival>,
}

pub(super) struct Node {
    pub edge: Arc<Edge>,
    pub cache: Cache,
    pub link: Placement,
    pub stock: Stock,
    /// Cancelled when the cache is of no more use, or the edge stops.
    pub retired: CancellationToken,
    pub origin_answers: AtomicBool,
    files: Mutex<Files>,
    open_requests: Semaphore,
    tasks: TaskTracker,
}

impl Node {
    pub fn start(edge: Arc<Edge>, cache: Cache) -> Outcome<Arc<Self>> {
        let (status, retired) = (cache.status()?, edge.stop.child_token());
        let files = Files { kept: Kept::new(edge.config.keep_bytes), fetching: HashMap::new() };
        let node = Arc::new(Self {
            link: edge.link.placement(cache.catalog(), retired.clone()),
            stock: Stock::with(status.keys_left.unwrap_or(0)),
            origin_answers: AtomicBool::new(false),
            files: Mutex::new(files),
            open_requests: Semaphore::new(OPEN_REQUESTS),
            tasks: TaskTracker::new(),
            retired,
            edge,
            cache,
        });
        node.spawn(Arc::clone(&node).watch_origin());
        if status.keys_left.is_some() {
            node.spawn(Arc::clone(&node).refill());
        }
        // A request holds its keys until it is decoded, so those of an earlier run are seen through.
        let (catalog, mut files) = (node.cache.catalog().files(), locked(&node.files));
        for open in status.pending {
            let index = catalog.iter().position(|file| Demand::file(file.name()) == open.demand);
            if let Some(index) = index.filter(|index| !files.fetching.contains_key(index)) {
                node.begin(&mut files, index);
            }
        }
        drop(files);
        Ok(node)
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.retired.clone().run_until_cancelled_owned(task));
    }

    /// Waits for the tasks of a node that is retired.
    pub async fn finish(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// `None` if the fetch failed. It goes on to its end whether or not anyone still waits for it.
    pub async fn file(self: &Arc<Self>, index: usize) -> Result<Option<Arc<File>>, Refusal> {
        let mut arrival = {
            let mut files = locked(&self.files);
            match (files.kept.get(index), files.fetching.get(&index)) {
                (Some(file), _) => return Ok(Some(file)),
                (None, Some(arrival)) => arrival.clone(),
                (None, None) if files.fetching.len() < FETCHES => self.begin(&mut files, index),
                (None, None) => {
                    return Err(Refusal::unavailable("too many files are on their way"));
                }
            }
        };
        Ok(arrival.wait_for(Option::is_some).await.ok().and_then(|file| file.clone()))
    }

    fn begin(self: &Arc<Self>, files: &mut Files, index: usize) -> Arrival {
        let ((arrived, arrival), node) = (watch::channel(None), Arc::clone(self));
        files.fetching.insert(index, arrival.clone());
        self.spawn(async move {
            let file = node.fetch(index).await.map(Arc::new);
            let mut files = locked(&node.files);
            files.fetching.remove(&index);
            if let Some(file) = file {
                let size = node.cache.catalog().files()[index].size();
                files.kept.add(index, size, Arc::clone(&file));
                arrived.send_replace(Some(file));
            }
        });
        arrival
    }

    async fn fetch(self: &Arc<Self>, index: usize) -> Option<File> {
        let demand = Demand::file(self.cache.catalog().files()[index].name());
        let turn = self.open_requests.acquire().await.ok()?;
        let request = self.spend(&demand).await.inspect_err(|error| self.report(error)).ok()?;
        let broadcast = collect::broadcast(&self.edge, &self.link, &request).await;
        // The next request must not wait for the decoding, whose length depends on the file.
        drop(turn);

        let file = self.edge.folder.nameless_file().inspect_err(|error| tracing::error!("{error}"));
        if let Ok(file) = file {
            match self.decode(&request, &broadcast, file).await {
                Ok(file) => return Some(file),
                Err(error) => self.report(&error),
            }
        }
        // With no room for the file, the request is still settled, so that its keys can be freed.
        let mut backoff = Backoff::default();
        while let Err(error) = self.decode(&request, &broadcast, io::sink()).await {
            self.retire_if_damaged(&error);
            backoff.after(&redacted(&error)).await;
        }
        None
    }

    /// Returns `output` only once all that was written to it has passed the catalog's hash.
    async fn decode<W: Write + Send + 'static>(
        self: &Arc<Self>,
        request: &Request,
        broadcast: &Arc<Assembly>,
        mut output: W,
    ) -> veilcast::Result<W> {
        let (node, request) = (Arc::clone(self), request.clone());
        let source = Source::new("the broadcast", Whole(Arc::clone(broadcast)));
        let decode = move |engine: &Engine| {
            let broadcast = Broadcast::open(source)?.for_request(&request);
            engine.decode(&node.cache, broadcast, &mut output).map(|_| output)
        };
        computing(&self.edge.config.engine, decode).await
    }

    fn report(&self, error: &Error) {
        tracing::error!("a fetch failed: {}", redacted(error));
        self.retire_if_damaged(error);
    }

    pub fn retire_if_damaged(&self, error: &Error) {
        if is_damage(error) {
            self.retired.cancel();
        }
    }

    async fn watch_origin(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            let answer = self.link.confirm().await;
            self.origin_answers.store(answer.is_ok(), Ordering::Relaxed);
            match answer {
                Ok(()) => {
                    backoff = Backoff::default();
                    tokio::time::sleep(HEARTBEAT).await;
                }
                Err(failure) => backoff.after(&failure).await,
            }
        }
    }
}

/// The engine's own words could name the file, or say where in its slot the trouble lay.
fn redacted(error: &Error) -> Failure {
    match error {
        Error::Io { action, cause, .. } => {
            Failure::cannot(format!("{action} a file"))(cause.kind())
        }
        Error::Backend { .. } => Failure::new(error),
        _ => Failure::new("the cache, a key or the result did not pass its check"),
    }
}

/// A broadcast that has all its pieces.
struct Whole(Arc<Assembly>);

impl veilcast::ReadAt for Whole {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.contents.bytes)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.file.read_exact_at(buffer, offset)
    }
}
