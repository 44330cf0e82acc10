//! The transport of `demo` and `bench`: each step writes a file for the next, and is timed.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::Serialize;
use veilcast::reports::Name;
use veilcast::running::FeedKind;
use veilcast::storage::{OutputFile, Source};
use veilcast::{Broadcast, Cache, Demand, Feed, Settings, Site};

use super::{Cycle, Timing, Transport};
use crate::cli::commands::options::Residency;
use crate::cli::{Failure, Outcome, report};

/// Who draws the users' keys.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeySource {
    /// Each user, from one public feed
    Feed,
    /// The server, which could then read the requests
    Server,
}

pub struct Files {
    pub keys_from: KeySource,
    pub residency: Residency,
    /// Each user asks for a file in each, and decodes one. The settings must give it the keys.
    pub rounds: usize,
}

/// What the phases after placing took.
pub struct Phases {
    pub feeding: Option<Feeding>,
    /// It counts what stayed resident for the delivery, if that was asked for.
    pub upload: Option<Timing>,
    /// It counts the bytes of the tier that it reads.
    pub deliver: Timing,
    /// It counts what the users read together: their caches, keys and shares of the broadcast.
    pub decode: Timing,
    pub broadcast_bytes: u64,
    /// The sizes of all the files that the broadcast answers requests for.
    pub wanted_bytes: u64,
    /// The back end that delivered.
    pub backend: String,
}

/// The phases that only a cycle with a feed has. Each counts the feed once for each time it passes.
#[derive(Clone, Copy, Serialize)]
pub struct Feeding {
    pub feed: Timing,
    pub fill: Timing,
}

impl Transport for Files {
    type Measured = Phases;

    /// They are spread evenly over all the users.
    fn online(&self, settings: &Settings) -> Vec<u32> {
        let users = u64::from(settings.users);
        let active = u64::from(settings.active);
        (0..active).map(|index| 1 + (index * users / active) as u32).collect()
    }

    fn needs_placed_caches(&self) -> bool {
        self.keys_from == KeySource::Server
    }

    fn serve(&self, site: Site, cycle: &Cycle) -> Outcome<Phases> {
        let Cycle { engine, plan, .. } = cycle;
        // A cache would only repeat a request that is still pending.
        if self.rounds > cycle.files.len().max(1) {
            return Err(Failure::usage(format!(
                "{} rounds need as many files, and there are {}; lower --rounds",
                self.rounds,
                cycle.files.len()
            )));
        }
        let feeding = match self.keys_from {
            KeySource::Feed => Some(feed_and_fill(&site, cycle)?),
            KeySource::Server => None,
        };

        let mut requests = Vec::new();
        let mut wanted_bytes = 0;
        for round in 0..self.rounds {
            for (user, file) in cycle.wanted(round) {
                let cache = Cache::open(cache_folder(cycle, user))?;
                requests.push(cache.request(&Demand::file(file.name()))?);
                wanted_bytes += file.size();
            }
        }

        let start = Instant::now();
        let resident = match self.residency.budget(&site) {
            Some(budget) => Some(engine.retain(&site, budget)?),
            None => None,
        };
        let upload = resident.as_ref().map(|resident| Timing::since(start, resident.bytes()));

        let broadcast = cycle.scratch.join("broadcast");
        let start = Instant::now();
        let mut output = OutputFile::create(&broadcast)?;
        // The time includes opening the site, as that of the command does.
        let reopened = Site::open(cycle.library, cycle.site_folder)?;
        let delivered = engine.deliver(&reopened, &requests, &mut output)?;
        drop(reopened);
        output.commit()?;
        let deliver = Timing::since(start, plan.tier_surveys[cycle.tier].bytes);
        report::warn_of_fallback(&delivered.work);

        let mut decode = Timing::default();
        for (user, file) in cycle.wanted(0) {
            let timing = decode_and_compare(cycle, user, file.name(), &broadcast)?;
            decode.bytes += timing.bytes;
            decode.seconds += timing.seconds;
        }
        Ok(Phases {
            feeding,
            upload,
            deliver,
            decode,
            broadcast_bytes: delivered.bytes,
            wanted_bytes,
            backend: delivered.work.backend,
        })
    }
}

fn cache_folder(cycle: &Cycle, user: u32) -> PathBuf {
    cycle.site_folder.join(format!("user-{user}"))
}

/// Writes a whole feed, and has each user make its cache from it.
fn feed_and_fill(site: &Site, cycle: &Cycle) -> Outcome<Feeding> {
    let Cycle { engine, plan, online, .. } = cycle;
    let path = cycle.scratch.join("feed");
    let start = Instant::now();
    let mut output = OutputFile::create(&path)?;
    let fed = engine.feed(site, FeedKind::Whole, &mut output)?;
    output.commit()?;
    let feed = Timing::since(start, fed.bytes);

    let start = Instant::now();
    for &user in *online {
        let feed = Feed::open(Source::open(&path)?)?;
        engine.fill_folder(cache_folder(cycle, user), feed, user, plan.keys)?;
    }
    let fill = Timing::since(start, fed.bytes * online.len() as u64);
    fs::remove_file(path).map_err(Failure::cannot("remove the feed"))?;
    Ok(Feeding { feed, fill })
}

fn decode_and_compare(cycle: &Cycle, user: u32, name: &Name, broadcast: &Path) -> Outcome<Timing> {
    let copy = cycle.scratch.join("decoded");
    let start = Instant::now();
    let mut output = OutputFile::create(&copy)?;
    let cache = Cache::open(cache_folder(cycle, user))?;
    let broadcast = Broadcast::open(Source::open(broadcast)?)?.for_demand(&Demand::file(name));
    let decoded = cycle.engine.decode(&cache, broadcast, &mut output)?;
    output.commit()?;
    let timing = Timing::since(start, decoded.work.input_bytes);
    report::warn_of_fallback(&decoded.work);

    let same = File::open(&copy).and_then(|copy| cycle.is_original(name, copy));
    if !same.map_err(Failure::cannot(format!("compare {name} with its copy")))? {
        return Err(Failure::new(format!("user {user} decoded other bytes than {name}")));
    }
    fs::remove_file(&copy).map_err(Failure::cannot("remove a decoded file"))?;
    Ok(timing)
}
