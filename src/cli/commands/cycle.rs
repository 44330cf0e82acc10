//! One timed and checked cycle on real files, for `demo` and `bench`.

use std::cmp::Reverse;
use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::time::Instant;

use serde::Serialize;
use veilcast::running::FeedKind;
use veilcast::{
    Broadcast, Cache, CatalogFile, Demand, Engine, Feed, Name, OutputFile, Placed, Settings, Site,
    Source,
};

use super::options::Residency;
use crate::cli::{Failure, Outcome, report};

/// How long a phase took, and the bytes that it is credited with.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Timing {
    pub bytes: u64,
    pub seconds: f64,
}

impl Timing {
    pub fn of<T, E>(bytes: u64, work: impl FnOnce() -> Result<T, E>) -> Result<(T, Self), E> {
        let start = Instant::now();
        work().map(|value| (value, Self { bytes, seconds: start.elapsed().as_secs_f64() }))
    }

    /// In 10^9 bytes a second.
    pub fn rate(self) -> f64 {
        self.bytes as f64 / self.seconds.max(f64::MIN_POSITIVE) / 1e9
    }
}

/// A user whose decoded file equalled the original.
#[derive(Serialize)]
pub struct Served {
    pub user: u32,
    pub name: Name,
    pub bytes: u64,
}

/// Who draws the users' keys.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum KeySource {
    /// Each user, from one public feed
    Feed,
    /// The server, which could then read the requests
    Server,
}

/// The phases that only a cycle with a feed has. Each counts the feed once for each time it passes.
#[derive(Clone, Copy)]
pub struct Feeding {
    pub feed: Timing,
    pub fill: Timing,
}

pub struct Cycle {
    pub placed: Placed,
    pub served: Vec<Served>,
    /// The coded data and keys of one cache.
    pub cache_bytes: u64,
    pub broadcast_bytes: u64,
    /// The sizes of all the files that the broadcast answers requests for.
    pub wanted_bytes: u64,
    /// The back end that delivered.
    pub backend: String,
    /// Each of these counts the library's bytes once.
    pub place: Timing,
    pub deliver: Timing,
    pub feeding: Option<Feeding>,
    /// This counts what stayed on a graphics card for the delivery, if that was asked for.
    pub upload: Option<Timing>,
    /// This counts what the users read together: their caches, keys and shares of the broadcast.
    pub decode: Timing,
}

/// `count` users spread evenly over them all; the others stay offline.
fn online(users: u32, count: u32) -> Vec<u32> {
    (0..u64::from(count))
        .map(|index| 1 + (index * u64::from(users) / u64::from(count)) as u32)
        .collect()
}

/// Fills the caches of K' users in `scratch`, and serves them the largest files, which is the peak
/// that a link must be sized for. Each user asks for a file in each of the `rounds`, for which the
/// settings must give it the keys, and decodes one of them.
pub fn run(
    engine: &Engine,
    library: &Path,
    settings: &Settings,
    keys_from: KeySource,
    residency: Residency,
    rounds: usize,
    scratch: &Path,
) -> Outcome<Cycle> {
    let mut settings = settings.clone();
    settings.keys_for_any_file = true;
    let folder = scratch.join("site");
    let users = online(settings.users, settings.active);
    let (placed, mut place) = Timing::of(0, || {
        engine.place_folder(
            library,
            &folder,
            &settings,
            users.iter().copied().filter(|_| keys_from == KeySource::Server),
        )
    })?;
    let plan = &placed.plan;
    place.bytes = plan.survey.library_bytes;
    let cache_folder = |user: u32| folder.join(format!("user-{user}"));
    let feeding = (keys_from == KeySource::Feed).then(|| {
        let caches = users.iter().map(|&user| (user, cache_folder(user)));
        feed_and_fill(engine, &placed.site, &scratch.join("feed"), caches, plan.keys)
    });
    let feeding = feeding.transpose()?;
    // The last tier that is sent has the largest files.
    let tier = plan.tiers.iter().rposition(|tier| !tier.is_pinned()).unwrap_or(0);
    let catalog = placed.site.catalog();
    let mut files: Vec<&CatalogFile> =
        catalog.files().iter().filter(|file| catalog.tier_of(file).tier() == tier).collect();
    files.sort_by_key(|file| Reverse(file.size()));

    let open = |user| Cache::open(cache_folder(user));
    // A cache would only repeat a request that is still pending.
    if rounds > files.len().max(1) {
        return Err(Failure::usage(format!(
            "{rounds} rounds need as many files, and there are {}; lower --rounds",
            files.len()
        )));
    }
    let wanted_in = |round| users.iter().copied().zip(files.iter().cycle().skip(round));
    let wanted = || (0..rounds).flat_map(wanted_in);
    let wanted_bytes = wanted().map(|(_, file)| file.size()).sum();
    let requests = wanted().map(|(user, file)| open(user)?.request(&Demand::file(file.name())));
    let requests: Vec<_> = requests.collect::<Result<_, _>>()?;

    let (resident, upload) = Timing::of(0, || residency.keep(engine, &placed.site))?;
    let upload = resident.as_ref().map(|resident| Timing { bytes: resident.bytes(), ..upload });
    let broadcast = scratch.join("broadcast");
    let (delivered, deliver) = Timing::of(plan.tier_surveys[tier].bytes, || {
        let mut output = OutputFile::create(&broadcast)?;
        let delivered = engine.deliver(&Site::open(library, &folder)?, &requests, &mut output)?;
        output.commit().map(|()| delivered)
    })?;

    [&placed.work, &delivered.work].into_iter().for_each(report::warn_of_fallback);

    let mut served = Vec::new();
    let mut decode = Timing::default();
    let copy = scratch.join("decoded");
    for (user, file) in wanted_in(0) {
        let (decoded, timing) = Timing::of(0, || {
            let mut output = OutputFile::create(&copy)?;
            let decoded = engine.decode(
                &open(user)?,
                Broadcast::open(Source::open(&broadcast)?)?.for_demand(&Demand::file(file.name())),
                &mut output,
            )?;
            output.commit().map(|()| decoded)
        })?;
        report::warn_of_fallback(&decoded.work);
        decode = Timing {
            bytes: decode.bytes + decoded.work.input_bytes,
            seconds: decode.seconds + timing.seconds,
        };
        let same = same_bytes(&copy, &library.join(Path::new(file.name())));
        if !same.map_err(Failure::cannot(format!("compare {} with its copy", file.name())))? {
            return Err(Failure::new(format!(
                "user {user} decoded other bytes than {}",
                file.name()
            )));
        }
        std::fs::remove_file(&copy).map_err(Failure::cannot("remove a decoded file"))?;
        served.push(Served { user, name: file.name().clone(), bytes: decoded.bytes });
    }

    let cache_bytes = plan.costs.cache;
    let broadcast_bytes = delivered.bytes;
    let backend = delivered.work.backend;
    Ok(Cycle {
        placed,
        served,
        cache_bytes,
        broadcast_bytes,
        wanted_bytes,
        backend,
        place,
        deliver,
        feeding,
        upload,
        decode,
    })
}

/// Writes a whole feed to `path`, and has each user make its cache from it.
fn feed_and_fill(
    engine: &Engine,
    site: &Site,
    path: &Path,
    caches: impl ExactSizeIterator<Item = (u32, PathBuf)>,
    keys: u32,
) -> Outcome<Feeding> {
    let (fed, feed) = Timing::of(0, || {
        let mut output = OutputFile::create(path)?;
        let fed = engine.feed(site, FeedKind::Whole, &mut output)?;
        output.commit().map(|()| fed)
    })?;
    let ((), fill) = Timing::of(fed.bytes * caches.len() as u64, || {
        caches.into_iter().try_for_each(|(user, folder)| {
            engine.fill_folder(folder, Feed::open(Source::open(path)?)?, user, keys).map(drop)
        })
    })?;
    std::fs::remove_file(path).map_err(Failure::cannot("remove the feed"))?;
    Ok(Feeding { feed: Timing { bytes: fed.bytes, ..feed }, fill })
}

/// A check that owes nothing to the engine's own hashes.
fn same_bytes(a: &Path, b: &Path) -> io::Result<bool> {
    let open = |path| File::open(path).map(|file| BufReader::with_capacity(256 << 10, file));
    let mut a = open(a)?;
    let mut b = open(b)?;
    loop {
        let left = a.fill_buf()?;
        let right = b.fill_buf()?;
        let len = left.len().min(right.len());
        if len == 0 || left[..len] != right[..len] {
            return Ok(left.is_empty() && right.is_empty());
        }
        a.consume(len);
        b.consume(len);
    }
}
