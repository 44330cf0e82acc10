//! Gets files with one edition of a cache.
//!
//! A fetch that has begun goes on until it succeeds, whatever its clients do. If it fails they are
//! told, but it is the edge that tries again, at moments of its own. So a client that hangs up,
//! asks again, or had its bytes before the failure changes nothing that the origin sees.

mod orders;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::mpsc;

use super::fetch::Fetch;
use super::haul::{Haul, Stage};
use super::held::HeldCache;
use super::keys::KeyStock;
use super::view::{Group, View, offset_of};
use crate::net::retry::Backoff;
use crate::net::system::locked;
use crate::reports::{CacheStatus, CatalogFile, Name};

/// How many fetches clients may have under way at once.
const FETCHES: usize = 4096;

/// A fetch that its edition did not see through, and all that the origin saw of it.
pub struct Unfinished {
    name: Name,
    tier: usize,
    slots: usize,
}

struct Queued {
    fetch: Arc<Fetch>,
    /// It outlasts the fetch's attempts.
    backoff: Backoff,
}

type Fetching = HashMap<Group, Arc<Fetch>>;

pub enum Found {
    /// At this offset.
    In(Arc<Haul>, u64),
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
    lanes: Vec<mpsc::UnboundedSender<Queued>>,
}

impl Fetcher {
    /// Its tasks run until the cache is retired.
    pub fn start(
        held: &Arc<HeldCache>,
        view: Arc<View>,
        status: &CacheStatus,
        unfinished: &[Unfinished],
    ) -> Arc<Self> {
        let tiers = view.catalog.tiers().iter();
        let (lanes, queues): (_, Vec<_>) = tiers.map(|_| mpsc::unbounded_channel()).unzip();
        let keys = KeyStock::new(Arc::clone(held), status);
        let fetching = Some(HashMap::new()).into();
        let fetcher = Arc::new(Self { held: Arc::clone(held), view, keys, fetching, lanes });
        for (tier, queue) in queues.into_iter().enumerate() {
            HeldCache::spawn(&held.outdated, Arc::clone(&fetcher).place_orders(tier, queue));
        }
        let refilling = Arc::clone(&fetcher);
        HeldCache::spawn(&held.outdated, async move { refilling.keys.refill().await });
        fetcher.resume(unfinished);
        // A request holds its keys until it is decoded, so those of an earlier run are seen through.
        let names = status.pending.iter().filter_map(|open| open.demand.name());
        for index in names.filter_map(|name| fetcher.view.find(name.as_encoded_bytes())) {
            fetcher.insist_on(index);
        }
        fetcher
    }

    /// Where a file is kept or is arriving. If it is neither, and `may_fetch`, this fetches it.
    pub fn find(&self, index: usize, may_fetch: bool) -> Found {
        let file = self.view.file(index);
        let mut fetching = locked(&self.fetching);
        let Some(fetching) = fetching.as_mut() else { return Found::Closed };
        // Under the same lock as a fetch's end, so that the file is in one place or the other.
        if let Some((haul, offset)) = locked(&self.held.edge.kept).get(file.blake3()) {
            return Found::In(haul, offset);
        }
        if may_fetch && fetching.len() < FETCHES {
            self.begin(fetching, index);
        }
        let haul = fetching.get(&Group::of(file)).and_then(|fetch| fetch.haul_of(file));
        haul.map_or(Found::Nowhere, |haul| Found::In(Arc::clone(haul), offset_of(file)))
    }

    /// Says whether that takes a new request.
    fn begin(&self, fetching: &mut Fetching, index: usize) -> bool {
        let file = self.view.file(index);
        if fetching.contains_key(&Group::of(file)) || self.view.catalog.tier_of(file).is_pinned() {
            return false;
        }
        let fetch = Arc::new(Fetch::new(&self.view, index, |group| !fetching.contains_key(group)));
        fetching.extend(fetch.hauls.iter().map(|(group, _)| (*group, Arc::clone(&fetch))));
        let _ = self.lanes[fetch.tier()].send(Queued { fetch, backoff: Backoff::default() });
        true
    }

    fn insist_on(&self, index: usize) -> bool {
        locked(&self.fetching).as_mut().is_some_and(|fetching| self.begin(fetching, index))
    }

    /// Asks again for what an earlier cache was fetching. The origin sees one request like each of
    /// those, even where the file is gone, or else an update would tell it which were wanted.
    fn resume(&self, unfinished: &[Unfinished]) {
        let catalog = &self.view.catalog;
        let looks_like = |index: usize, old: &Unfinished| {
            let file = self.view.file(index);
            (catalog.tier_of(file).tier(), file.slots()) == (old.tier, old.slots)
        };
        let is_resumed = |old: &Unfinished| {
            self.view
                .find(old.name.as_bytes())
                .is_some_and(|it| self.insist_on(it) && looks_like(it, old))
        };
        for old in unfinished.iter().filter(|old| !is_resumed(old)).collect::<Vec<_>>() {
            (0..catalog.files().len())
                .find(|&decoy| looks_like(decoy, old) && self.insist_on(decoy));
        }
    }

    /// Sends the waiting clients on to the next fetcher.
    pub fn close(&self) -> Vec<Unfinished> {
        let fetches = locked(&self.fetching).take().into_iter().flatten();
        let unfinished = |(group, fetch): (Group, Arc<Fetch>)| {
            fetch.set(&Stage::Retired);
            let name = fetch.file().name().clone();
            let slots = fetch.file().slots();
            (group == fetch.hauls[0].0).then(|| Unfinished { name, tier: fetch.tier(), slots })
        };
        fetches.filter_map(unfinished).collect()
    }

    fn end(&self, fetch: &Fetch, stage: &Stage) {
        let mut fetching = locked(&self.fetching);
        for (group, haul) in &fetch.hauls {
            if matches!(stage, Stage::Whole) {
                let place = |file: &CatalogFile| (*file.blake3(), offset_of(file), file.size());
                let files: Vec<_> = fetch.files_of(*group).map(place).collect();
                locked(&self.held.edge.kept).add(Arc::clone(haul), &files);
            }
            fetching.as_mut().map(|fetching| fetching.remove(group));
        }
        fetch.set(stage);
    }
}
