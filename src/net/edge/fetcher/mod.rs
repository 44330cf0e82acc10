//! Gets files with one edition of a cache.
//!
//! A fetch that has begun goes on until it succeeds, whatever its clients do. If it fails they are
//! told, but it is the edge that tries again, at moments of its own. So a client that hangs up,
//! asks again, or had its bytes before the failure changes nothing that the origin sees.

mod orders;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};

use tokio::sync::mpsc;

use super::budget::Budget;
use super::claim::Place;
use super::decoded::{DecodedSlots, Stage};
use super::fetch::{Fetch, Output};
use super::held::HeldCache;
use super::kept::KeptFile;
use super::keys::KeyStock;
use super::view::{SlotRun, View, offset_of};
use crate::net::retry::Backoff;
use crate::net::system::locked;
use crate::reports::{CacheStatus, CatalogFile, Name};

/// How many fetches clients may have under way at once.
const FETCHES: usize = 4096;

/// A fetch that its edition did not see through, and all that the origin saw of it.
pub struct Unfinished {
    name: Name,
    shape: Shape,
}

/// What a request shows of its file.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Shape {
    tier: usize,
    slots: usize,
}

impl Shape {
    fn of(view: &View, index: usize) -> Self {
        let file = view.file(index);
        Self { tier: view.catalog.tier_of(file).tier(), slots: view.catalog.request_slots(file) }
    }
}

struct Queued {
    fetch: Arc<Fetch>,
    /// It outlasts the fetch's attempts.
    backoff: Backoff,
}

type Fetching = HashMap<SlotRun, Arc<Fetch>>;

pub enum Found {
    /// At this offset.
    In(Arc<DecodedSlots>, u64),
    Nowhere,
    Closed,
}

pub struct Fetcher {
    pub held: Arc<HeldCache>,
    pub view: Arc<View>,
    pub keys: KeyStock,
    /// `None` once the fetcher is closed.
    fetching: Mutex<Option<Fetching>>,
    /// By tier.
    senders: Vec<mpsc::UnboundedSender<Queued>>,
}

impl Fetcher {
    /// Its tasks run until the cache is retired.
    pub fn start(
        held: &Arc<HeldCache>,
        view: Arc<View>,
        status: &CacheStatus,
        budget: Budget,
        unfinished: &[Unfinished],
    ) -> Arc<Self> {
        let tiers = view.catalog.tiers().iter();
        let (senders, queues): (_, Vec<_>) = tiers.map(|_| mpsc::unbounded_channel()).unzip();
        let keys = KeyStock::new(Arc::clone(held), status, budget);
        let fetching = Some(HashMap::new()).into();
        let fetcher = Arc::new(Self { held: Arc::clone(held), view, keys, fetching, senders });
        for (tier, queue) in queues.into_iter().enumerate() {
            HeldCache::spawn(&held.outdated, Arc::clone(&fetcher).place_orders(tier, queue));
        }
        let refilling = Arc::clone(&fetcher);
        HeldCache::spawn(&held.retired, async move { refilling.keys.refill().await });
        fetcher.resume(unfinished);
        // A request holds its keys until it is decoded, so those of an earlier run are seen through.
        for open in &status.pending {
            if let Some(name) = open.demand.name()
                && let Some(index) = fetcher.view.find(name.as_encoded_bytes())
            {
                fetcher.insist_on(index);
            }
        }
        fetcher
    }

    /// Where a file is kept or is arriving. If it is neither, and `may_fetch`, this fetches it.
    pub fn find(&self, index: usize, may_fetch: bool) -> Found {
        let file = self.view.file(index);
        let mut fetching = locked(&self.fetching);
        let Some(fetching) = fetching.as_mut() else { return Found::Closed };
        // Under the same lock as a fetch's end, so that the file is in one place or the other.
        if let Some((decoded, offset)) = locked(&self.held.edge.room.kept).get(file.blake3()) {
            return Found::In(decoded, offset);
        }
        if may_fetch && fetching.len() < FETCHES {
            self.begin(fetching, index);
        }
        let decoded = fetching.get(&SlotRun::of(file)).and_then(|fetch| fetch.output_of(file));
        decoded.map_or(Found::Nowhere, |decoded| Found::In(Arc::clone(decoded), offset_of(file)))
    }

    /// Says whether that takes a new request.
    fn begin(&self, fetching: &mut Fetching, index: usize) -> bool {
        let file = self.view.file(index);
        if fetching.contains_key(&SlotRun::of(file)) || self.view.catalog.tier_of(file).is_pinned()
        {
            return false;
        }
        let fetch = Arc::new(Fetch::new(&self.view, index, |run| !fetching.contains_key(run)));
        for output in &fetch.outputs {
            fetching.insert(output.run, Arc::clone(&fetch));
        }
        let _ = self.senders[fetch.tier()].send(Queued { fetch, backoff: Backoff::default() });
        true
    }

    fn insist_on(&self, index: usize) -> bool {
        locked(&self.fetching).as_mut().is_some_and(|fetching| self.begin(fetching, index))
    }

    /// Asks again for what an earlier cache was fetching. The origin sees one request like each of
    /// those, even where the file is gone, or else an update would tell it which were wanted.
    fn resume(&self, unfinished: &[Unfinished]) {
        // Shape by shape, so that the order of the requests does not show which are decoys.
        let mut by_shape = BTreeMap::<Shape, Vec<&Name>>::new();
        for old in unfinished {
            by_shape.entry(old.shape).or_default().push(&old.name);
        }
        for (shape, names) in by_shape {
            let mut owed = names.len();
            for name in names {
                if let Some(index) = self.view.find(name.as_bytes())
                    && self.insist_on(index)
                    && Shape::of(&self.view, index) == shape
                {
                    owed -= 1;
                }
            }
            for decoy in 0..self.view.catalog.files().len() {
                if owed == 0 {
                    break;
                }
                if Shape::of(&self.view, decoy) == shape && self.insist_on(decoy) {
                    owed -= 1;
                }
            }
        }
    }

    /// Sends the waiting clients on to the next fetcher.
    pub fn close(&self) -> Vec<Unfinished> {
        let fetches = locked(&self.fetching).take().unwrap_or_default();
        let mut unfinished = Vec::new();
        for (run, fetch) in fetches {
            fetch.set(&Stage::Retired);
            if run == fetch.outputs[0].run {
                let name = fetch.file().name().clone();
                unfinished.push(Unfinished { name, shape: Shape::of(&self.view, fetch.index) });
            }
        }
        unfinished
    }

    fn end(&self, fetch: &Fetch, stage: &Stage) {
        let mut fetching = locked(&self.fetching);
        for Output { run, decoded } in &fetch.outputs {
            let is_on_disk = decoded.room.get().is_some_and(|room| room.place() == Place::Disk);
            if is_on_disk && matches!(stage, Stage::Whole) {
                let place = |file: &CatalogFile| KeptFile {
                    hash: *file.blake3(),
                    offset: offset_of(file),
                    size: file.size(),
                };
                let files: Vec<_> = fetch.files_of(*run).map(place).collect();
                locked(&self.held.edge.room.kept).add(Arc::clone(decoded), &files);
            }
            if let Some(fetching) = fetching.as_mut() {
                fetching.remove(run);
            }
        }
        fetch.set(stage);
    }
}
