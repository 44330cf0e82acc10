//! Replays a log against a placement, and against LRU caches with the same disk.

use std::collections::HashMap;
use std::time::Duration;

use serde::Serialize;

use super::coded::{Origin, Sent};
use super::load::Load;
use super::log::{AccessLog, SESSION};
use super::lru::LruEdges;
use crate::catalog::site_plan::LATEST_DEADLINE;
use crate::plan::{Arrangement, Plan, Savings};
use crate::{Error, Library, Result, Settings};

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
    /// The key feeds that it takes, if a tier's is multicast whenever an edge has too few of its keys.
    /// Each tier's last counts only as the share of the stock that was spent by then.
    pub feeds: u64,
    /// The total of the broadcasts and those feeds.
    pub with_feeds: u64,
    /// The same over time.
    pub coded: Load,
    /// Where that total comes from.
    pub savings: Savings,
    /// The misses of LRU caches that have seen the earlier requests.
    pub warm_lru: Load,
    /// The same, if a miss waits for the deadline, and is then multicast to all edges that have missed
    /// that file meanwhile.
    pub multicast_lru: Load,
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
    bytes: u64,
}

impl AccessLog {
    /// [`replay_after`](Self::replay_after) itself, which flatters the LRU caches: they have seen the
    /// very requests that they are judged on.
    pub fn replay(&self, library: &Library, settings: &Settings, pacing: Pacing) -> Result<Replay> {
        self.replay_after(self, library, settings, pacing)
    }

    /// Works out what these settings would have sent for the log's requests. It reads no file.
    ///
    /// Each user is an edge, and clients are dealt out to the edges in turn. The LRU caches learn from
    /// the `earlier` requests. For a fair comparison, those are the first of the log's
    /// [halves](Self::halves), and the settings have their [popularity](Self::popularity) and
    /// [workload](Self::workload).
    pub fn replay_after(
        &self,
        earlier: &Self,
        library: &Library,
        settings: &Settings,
        pacing: Pacing,
    ) -> Result<Replay> {
        let Pacing { deadline, window } = pacing;
        if deadline.max(window) > LATEST_DEADLINE || window.as_millis() == 0 {
            return Err(Error::invalid(
                "a deadline or a window can be a million seconds at most, and a window must be a \
                 millisecond at least",
            ));
        }
        let arrangement = library.arrange(settings)?;
        let plan = Plan::of(&arrangement, settings);
        let deadline = deadline.as_millis() as u64;
        let idle = Load::new(window.as_millis() as u64);
        let arrivals = self.arrivals(&arrangement);

        let mut origin = Origin::new(&arrangement, &plan.stocks, deadline, &idle);
        let (pinned, pinned_bytes) = ask(&arrangement, &mut origin, arrivals.clone());
        let Sent { broadcasts, with_packs, with_feeds, feeds, rounds, queries, mut tally } =
            origin.finish();

        let disk_bytes = arrangement.disk_bytes(settings, plan.cache_folder_bytes);
        let mut no_cache = idle.clone();
        let mut cold_lru = idle.clone();
        let mut edges = LruEdges::new(disk_bytes);
        for Arrival { time, edge, file, bytes, .. } in arrivals.clone() {
            no_cache.add(time, bytes);
            if !edges.serve(edge, file, bytes) {
                cold_lru.add(time, bytes);
            }
        }
        edges = LruEdges::new(disk_bytes);
        for Arrival { edge, file, bytes, .. } in earlier.arrivals(&arrangement) {
            edges.serve(edge, file, bytes);
        }
        let mut warm_lru = idle.clone();
        let mut multicast_lru = idle;
        let mut leaves_at = vec![0; arrangement.files.len()];
        for Arrival { time, edge, file, bytes, .. } in arrivals.clone() {
            if edges.serve(edge, file, bytes) {
                continue;
            }
            warm_lru.add(time, bytes);
            if leaves_at[file] <= time {
                leaves_at[file] = time + deadline;
                multicast_lru.add(leaves_at[file], bytes);
            }
        }

        tally.asked = no_cache.total() as f64;
        tally.pinned = pinned_bytes;
        Ok(Replay {
            plan,
            requests: arrivals.count() as u64,
            pinned,
            queries,
            rounds,
            disk_bytes,
            broadcasts,
            with_packs,
            feeds,
            with_feeds: with_feeds.total(),
            coded: with_feeds,
            savings: tally.savings(1.0),
            warm_lru,
            multicast_lru,
            cold_lru,
            no_cache,
        })
    }

    /// Its requests for the files of an arrangement.
    fn arrivals(&self, arrangement: &Arrangement) -> impl Iterator<Item = Arrival> + Clone {
        let find = |name| arrangement.files.binary_search_by(|file| file.name.cmp(name)).ok();
        let files: Vec<Option<usize>> = self.names.iter().map(find).collect();
        let edges = arrangement.tiers[0].users();
        self.entries.iter().filter_map(move |entry| {
            let file = files[entry.file as usize]?;
            Some(Arrival {
                time: (entry.time - self.entries[0].time) as u64,
                client: entry.client,
                edge: entry.client % edges,
                file,
                bytes: arrangement.files[file].size,
            })
        })
    }
}

/// Passes on to the origin what the edges cannot serve alone. Returns how many were for pinned files,
/// and their bytes.
fn ask(
    arrangement: &Arrangement,
    origin: &mut Origin,
    arrivals: impl Iterator<Item = Arrival>,
) -> (u64, f64) {
    let mut unit_of = vec![0; arrangement.files.len()];
    for (index, unit) in arrangement.units.iter().enumerate() {
        for &file in &unit.files {
            unit_of[file] = index;
        }
    }
    let mut pinned = 0;
    let mut pinned_bytes = 0.0;
    let mut last_read = HashMap::new();
    for Arrival { time, client, edge, file, bytes } in arrivals {
        let index = unit_of[file];
        let unit = &arrangement.units[index];
        if arrangement.tiers[arrangement.place_of(unit).0].is_pinned() {
            pinned += 1;
            pinned_bytes += bytes as f64;
            continue;
        }
        // One request brought the whole bundle that this client is playing.
        if unit.bundle.is_some()
            && let Some(before) = last_read.insert((client, index), time)
            && time - before <= SESSION as u64
        {
            continue;
        }
        origin.ask(time, edge, index, bytes);
    }
    (pinned, pinned_bytes)
}
