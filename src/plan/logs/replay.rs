//! Replays a log against a placement, and against LRU caches with the same disk.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;

use super::coded::{Origin, Sent};
use super::load::Load;
use super::lru::LruEdges;
use super::read::{AccessLog, SESSION};
use crate::plan::{Arrangement, Plan};
use crate::{Error, Library, Result, Settings};

/// Far later times would overflow.
const LONGEST: Duration = Duration::from_secs(1_000_000);

/// The times that a replay goes by. Start from the default, and change fields as needed.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Pacing {
    /// How long a request waits for those of other edges. The default is a second.
    pub deadline: Duration,
    /// The peak is the most that is sent within this time. The default is a minute.
    pub window: Duration,
}

impl Default for Pacing {
    fn default() -> Self {
        Self { deadline: Duration::from_secs(1), window: Duration::from_secs(60) }
    }
}

/// What an origin would have sent for a log's requests. A broadcast counts once, as over multicast.
/// The first filling of the caches is left out, on both sides, except in `cold_lru`.
#[derive(Clone, PartialEq, Eq, Debug, Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// The placement that was replayed.
    #[serde(skip)]
    pub plan: Plan,
    /// The log's requests, but for those for files that the settings exclude.
    pub requests: u64,
    /// Those that were for pinned files.
    pub pinned: u64,
    /// The slots that edges asked the origin for.
    pub queries: u64,
    /// The rounds that served those.
    pub rounds: u64,
    /// The disk of each edge, on both sides.
    pub disk_bytes: u64,
    /// The broadcasts alone. This gives the peak if the keys in stock last until a quiet time.
    pub broadcasts: Load,
    /// The broadcasts, and a new key for each one that is spent, sent at once.
    pub with_packs: Load,
    /// The key feeds that it takes, if one is multicast whenever an edge lacks a key.
    pub feeds: u64,
    /// The total of the broadcasts and those feeds.
    pub with_feeds: u64,
    /// The misses of LRU caches that have seen the whole log once already.
    pub warm_lru: Load,
    /// The misses of LRU caches that start empty.
    pub cold_lru: Load,
    /// Every file that was asked for.
    pub no_cache: Load,
}

impl Replay {
    /// All that the coded origin sends, with the cheaper way of renewing keys.
    pub fn least_total(&self) -> u64 {
        self.with_packs.total().min(self.with_feeds)
    }
}

/// A request, as an edge gets it.
struct Arrival {
    /// Milliseconds since the first.
    time: u64,
    client: u32,
    edge: u32,
    /// An index into the placement's files.
    file: usize,
}

impl AccessLog {
    /// Works out what these settings would have sent for the log's requests. It reads no file.
    ///
    /// Each user is an edge, and clients are dealt out to the edges in turn. The placement follows
    /// the log only if [`Settings::popularity`] says so, so it can be tried on another day's.
    pub fn replay(&self, library: &Library, settings: &Settings, pacing: Pacing) -> Result<Replay> {
        let Pacing { deadline, window } = pacing;
        if deadline.max(window) > LONGEST || window.as_millis() == 0 {
            return Err(Error::invalid(
                "a deadline or a window can be a million seconds at most, and a window must be a \
                 millisecond at least",
            ));
        }
        let arrangement = library.arrange(settings)?;
        let plan = Plan::of(&arrangement, settings);
        let idle = Load::new(window.as_millis() as u64);
        let find = |name| arrangement.files.binary_search_by(|file| file.name.cmp(name)).ok();
        let files: Vec<Option<usize>> = self.names.iter().map(find).collect();
        let arrivals = || {
            self.entries.iter().filter_map(|entry| {
                let time = (entry.time - self.entries[0].time) as u64;
                let client = entry.client;
                let file = files[entry.file as usize]?;
                Some(Arrival { time, client, edge: client % settings.users, file })
            })
        };

        let mut origin = Origin::new(&arrangement, plan.keys, deadline.as_millis() as u64, &idle);
        let pinned = ask(&arrangement, &mut origin, arrivals());
        let Sent { broadcasts, with_packs, feeds, rounds, queries } = origin.finish();

        let misses = |edges: &mut LruEdges| {
            let mut load = idle.clone();
            for Arrival { time, edge, file, .. } in arrivals() {
                let bytes = arrangement.files[file].size;
                if !edges.serve(edge, file, bytes) {
                    load.add(time, bytes);
                }
            }
            load
        };
        let mut edges = LruEdges::new(plan.cache_folder_bytes);
        let cold_lru = misses(&mut edges);
        let warm_lru = misses(&mut edges);
        let mut no_cache = idle.clone();
        for it in arrivals() {
            no_cache.add(it.time, arrangement.files[it.file].size);
        }
        Ok(Replay {
            requests: arrivals().count() as u64,
            with_feeds: broadcasts
                .total()
                .saturating_add(plan.costs.key_feed.saturating_mul(feeds)),
            disk_bytes: plan.cache_folder_bytes,
            plan,
            pinned,
            queries,
            rounds,
            broadcasts,
            with_packs,
            feeds,
            warm_lru,
            cold_lru,
            no_cache,
        })
    }
}

/// Passes on to the origin what the edges cannot serve alone. Returns how many were for pinned files.
fn ask(
    arrangement: &Arrangement,
    origin: &mut Origin,
    arrivals: impl Iterator<Item = Arrival>,
) -> u64 {
    let mut unit_of = vec![0; arrangement.files.len()];
    for (index, unit) in arrangement.units.iter().enumerate() {
        for &file in &unit.files {
            unit_of[file] = index;
        }
    }
    let mut pinned = 0;
    let mut last_read = HashMap::new();
    for Arrival { time, client, edge, file } in arrivals {
        let index = unit_of[file];
        let unit = &arrangement.units[index];
        if arrangement.tiers[arrangement.place_of(unit).0].is_pinned() {
            pinned += 1;
            continue;
        }
        // One request brought the whole bundle that this client is playing.
        if unit.bundle.is_some()
            && let Some(before) = last_read.insert((client, index), time)
            && time - before <= SESSION as u64
        {
            continue;
        }
        origin.ask(time, edge, index);
    }
    pinned
}
