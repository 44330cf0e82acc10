//! The planner's own choice, beside flags set by hand and beside what really travels.

use std::sync::Mutex;
use std::time::Duration;

use veilcast::logs::{AccessLog, Pacing, Replay};
use veilcast::planning::{Caveat, Demands, Packing, Size, Tiering, Workload};
use veilcast::running::FeedKind;
use veilcast::{
    Broadcast, Cache, Demand, Engine, Error, Feed, Library, Memory, Request, Settings, Site,
};

use crate::bytes::seeded_engine;
use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::generated::{Dice, ZipfLog, library, log_line};
use crate::warnings;

const QUARTER: Size = Size::Share(0.25);

fn planned(users: u32) -> Settings {
    let mut settings = Settings::planned(users, QUARTER);
    settings.tiers = Tiering::Auto;
    settings
}

struct Case {
    library: Library,
    halves: [AccessLog; 2],
}

impl Case {
    fn new(sizes: &[u64], exponent: f64, per_second: f64) -> Self {
        let library = library(sizes);
        let log = ZipfLog { files: sizes.len(), exponent, clients: 640, per_second, lines: 60_000 };
        let halves = AccessLog::read("a log", &log.text(1)[..], &library, None).unwrap().halves();
        Self { library, halves }
    }

    fn replay(&self, mut settings: Settings) -> veilcast::Result<Replay> {
        let [earlier, later] = &self.halves;
        settings.popularity = earlier.popularity();
        settings.workload = Some(earlier.workload());
        later.replay_after(earlier, &self.library, &settings, Pacing::default())
    }
}

/// In tiers, K' and the keys are set. In a pool, t, the slots and the keys are.
fn grid(users: u32, median: u64) -> Vec<Settings> {
    let mut grid = Vec::new();
    for active in [2, 8, 16, 32] {
        for keys in [3, 10, 20, 40] {
            let mut settings = Settings::new(users, active, Memory::Cache(QUARTER));
            (settings.tiers, settings.demands, settings.keys) =
                (Tiering::Auto, Demands::Files, keys);
            grid.push(settings);
        }
    }
    for (slots, keys) in [(2, 60), (2, 150), (6, 200), (6, 400)] {
        for t in [0, 1, 2] {
            let mut settings = planned(users);
            settings.planner.as_mut().unwrap().t = Some(t);
            settings.packing = Packing::SlotSize(Size::Bytes(median / slots));
            (settings.keys, settings.keys_for_any_file) = (keys, false);
            grid.push(settings);
        }
    }
    grid
}

#[test]
fn the_choice_is_within_five_percent_of_the_best_flags_set_by_hand() {
    const USERS: u32 = 64;
    for (spread, exponent, per_second) in [(0.05, 0.6, 200.0), (0.8, 0.8, 200.0), (0.8, 1.0, 1.0)] {
        let case = Case::new(&Dice::new(7).sizes(300, 1e6, spread), exponent, per_second);
        let chosen = case.replay(planned(USERS)).unwrap();
        let by_hand = grid(USERS, 1_000_000).into_iter().filter_map(|it| case.replay(it).ok());
        let by_hand: Vec<u64> = by_hand.map(|replay| replay.with_feeds).collect();
        assert!(by_hand.len() >= 24, "only {} of the grid could run", by_hand.len());
        let ratio = chosen.with_feeds as f64 / *by_hand.iter().min().unwrap() as f64;
        eprintln!("spread {spread}, {per_second} a second: {ratio:.3} of the best by hand");
        assert!(ratio <= 1.05);
        assert!(chosen.plan.cache_folder_bytes <= chosen.disk_bytes);

        let forecast = chosen.plan.forecast.as_ref().unwrap();
        let each = forecast.total as f64 / 3600.0 / forecast.requests_per_second;
        let ratio = each * chosen.requests as f64 / chosen.with_feeds as f64;
        assert!((ratio - 1.0).abs() < 0.1, "the forecast is {ratio} of the replay");
        let savings = chosen.savings;
        let saved = savings.by_pins + savings.by_repeats + savings.by_caches + savings.by_coding;
        let sent = savings.asked - saved + savings.padding + savings.feeds;
        assert!(sent.abs_diff(chosen.with_feeds) <= 4, "{savings:?}");
    }
}

/// Real caches, and all that has been sent to them since they were filled.
struct Fleet {
    engine: Engine,
    site: Site,
    caches: Vec<Cache>,
    stock: usize,
    key_feed: Vec<u8>,
    feeds: u64,
    sent: u64,
}

impl Fleet {
    fn keys_left(cache: &Cache) -> usize {
        cache.status().unwrap().keys_left.unwrap()
    }

    fn request(&mut self, edge: usize, name: &str) -> Request {
        match self.caches[edge].request(&Demand::file(name)) {
            Err(Error::NoKeys { .. }) => {}
            outcome => return outcome.unwrap(),
        }
        for cache in &self.caches {
            let lacking = (self.stock - Self::keys_left(cache)) as u32;
            self.engine.fill(cache, Feed::open(self.key_feed.clone()).unwrap(), lacking).unwrap();
        }
        self.feeds += 1;
        self.sent += self.key_feed.len() as u64;
        self.caches[edge].request(&Demand::file(name)).unwrap()
    }

    fn deliver(&mut self, waiting: Vec<(usize, usize, Request)>, contents: &[Vec<u8>]) {
        let requests = Vec::from_iter(waiting.iter().map(|it| it.2.clone()));
        let mut broadcast = Vec::new();
        self.sent += self.engine.deliver(&self.site, &requests, &mut broadcast).unwrap().bytes;
        for (edge, file, request) in waiting {
            let broadcast = Broadcast::open(broadcast.clone()).unwrap().for_request(&request);
            let mut decoded = Vec::new();
            self.engine.decode(&self.caches[edge], broadcast, &mut decoded).unwrap();
            assert!(decoded == contents[file]);
        }
    }
}

/// Each request has a second to itself, and the broadcasts are formed here as the manual describes.
#[test]
fn the_replay_of_a_pool_is_within_five_percent_of_really_delivering_and_feeding() {
    const EDGES: usize = 6;
    const DEADLINE: u64 = 8;
    let mut dice = Dice::new(5);
    let sizes = dice.sizes(64, 40_000.0, 0.6);
    let contents = Vec::from_iter(sizes.iter().map(|&size| random_bytes(size, size as usize)));
    let named = contents.iter().enumerate().map(|(n, bytes)| (format!("f{n}"), bytes.clone()));
    let library = Library::from_files(named).unwrap();
    let edge =
        |index: usize, dice: &mut Dice| if index < EDGES { index } else { dice.below(EDGES) };
    let asked = Vec::from_iter((0..400).map(|at| (at as u64, edge(at, &mut dice), dice.below(64))));
    let text =
        String::from_iter(asked.iter().map(|&(at, edge, n)| log_line(at, edge, &format!("/f{n}"))));
    let log = AccessLog::read("a log", text.as_bytes(), &library, None).unwrap();

    let mut pacing = Pacing::default();
    pacing.deadline = Duration::from_secs(DEADLINE);
    let mut settings = planned(EDGES as u32);
    settings.memory = Memory::Cache(Size::Share(0.7));
    settings.packing = Packing::SlotSize(Size::Bytes(16_000));
    settings.planner.as_mut().unwrap().t = Some(1);
    settings.min_crowd = 8;
    settings.workload = Some(log.workload());
    settings.workload.as_mut().unwrap().deadline = pacing.deadline;
    let replay = log.replay(&library, &settings, pacing).unwrap();
    assert!(replay.plan.classes.len() > 1, "{:?}", replay.plan);

    let engine = seeded_engine(!0);
    let site = engine.prepare(&library, &settings).unwrap();
    let catalog = site.catalog().clone();
    let [whole, key_feed] = [FeedKind::Whole, FeedKind::ForTier(0)].map(|kind| {
        let mut feed = Vec::new();
        engine.feed(&site, kind, &mut feed).map(|_| feed).unwrap()
    });
    let fill = |user| {
        let feed = Feed::open(whole.clone()).unwrap();
        engine.fill_storage(Mutex::new(Vec::new()), feed, user, Cache::FULL_STOCK).unwrap().0
    };
    let caches = Vec::from_iter((1..=EDGES as u32).map(fill));
    let stock = Fleet::keys_left(&caches[0]);
    assert_eq!(stock, replay.plan.keys as usize);
    let mut fleet = Fleet { engine, site, caches, stock, key_feed, feeds: 0, sent: 0 };

    let seats = catalog.layout().active() as usize;
    let mut waiting: Vec<(usize, usize, Request)> = Vec::new();
    let mut oldest = 0;
    for (at, edge, file) in asked {
        if !waiting.is_empty() && oldest + DEADLINE <= at {
            fleet.deliver(std::mem::take(&mut waiting), &contents);
        }
        let name = format!("f{file}");
        let is_pinned = catalog.tier_of(catalog.find(&name).unwrap()).is_pinned();
        if is_pinned || waiting.iter().any(|it| (it.0, it.1) == (edge, file)) {
            continue;
        }
        if waiting.is_empty() {
            oldest = at;
        }
        waiting.push((edge, file, fleet.request(edge, &name)));
        let of_edge = |edge| waiting.iter().filter(|it| it.0 == edge).map(|it| it.2.slots()).sum();
        let slots: Vec<usize> = (0..EDGES).map(of_edge).collect();
        let total: usize = slots.iter().sum();
        let empty = total.next_multiple_of(seats) - total;
        if total >= seats * slots.iter().max().unwrap() && 16 * empty <= total {
            fleet.deliver(std::mem::take(&mut waiting), &contents);
        }
    }
    if !waiting.is_empty() {
        fleet.deliver(waiting, &contents);
    }
    let spent = stock - fleet.caches.iter().map(Fleet::keys_left).min().unwrap();
    let real = fleet.sent + (fleet.key_feed.len() * spent / stock) as u64;
    let ratio = replay.with_feeds as f64 / real as f64;
    eprintln!("the replay is {ratio:.4} of {real} real bytes, with {} feeds", fleet.feeds);
    assert!((ratio - 1.0).abs() < 0.05 && fleet.feeds >= 3);
    assert_eq!(replay.feeds, fleet.feeds + 1);
}

#[test]
fn what_is_given_is_kept_and_so_are_the_cores() {
    let library = library(&Dice::new(3).sizes(400, 2e6, 0.8));
    let mut busy = planned(64);
    busy.workload = Some(Workload::steady(400.0));
    let plan = |change: &dyn Fn(&mut Settings)| {
        let mut settings = busy.clone();
        change(&mut settings);
        library.plan(&settings)
    };
    let free = plan(&|_| {}).unwrap();
    assert!(free.classes.len() > 1 && free.layout.active() >= 8, "{free:?}");
    let free = free.forecast.unwrap();

    let few = plan(&|it| (it.keys, it.keys_for_any_file) = (5, false)).unwrap();
    assert!(few.keys == 5 && few.survey.largest_file_slots <= 5);
    let at_one = plan(&|it| it.planner.as_mut().unwrap().t = Some(1)).unwrap();
    assert!(at_one.layout.parts().iter().all(|part| part.t() == 1));
    let sized = plan(&|it| it.packing = Packing::SlotSize(Size::Bytes(1 << 20))).unwrap();
    assert_eq!(sized.layout.slot_bytes(), 1 << 20);
    let unclassed = plan(&|it| it.tiers = Tiering::One).unwrap();
    assert!(unclassed.classes.is_empty() && unclassed.survey.largest_file_slots == 1);

    let within = |cores: f64| plan(&|it| it.planner.as_mut().unwrap().origin_cores = Some(cores));
    let modest = within(0.6 * free.origin_cores).unwrap().forecast.unwrap();
    assert!(modest.origin_cores <= 0.6 * free.origin_cores && modest.total > free.total);
    assert_mentions(&within(0.001).unwrap_err().to_string(), &["core", "the least is"]);
}

#[test]
fn any_library_gets_a_plan_within_its_budget_whose_classes_have_their_crowds() {
    let mut dice = Dice::new(9);
    for case in 0..30 {
        let (count, spread) = (1 + dice.below(90), 2.0 * dice.share());
        let mut sizes = dice.sizes(count, [3.0, 2e4, 1e9][case % 3], spread);
        sizes[0] *= (case % 2) as u64;
        let ceiling = 200_000 + (1.1 * dice.share() * sizes.iter().sum::<u64>() as f64) as u64;
        let mut settings = Settings::planned([1, 3, 40, 1000][case % 4], Size::Bytes(ceiling));
        settings.tiers = [Tiering::Auto, Tiering::Auto, Tiering::One][dice.below(3)];
        settings.min_crowd = 1 + dice.below(20) as u32;
        settings.private = case % 7 > 0;
        settings.workload = Some(Workload::steady([0.01, 30.0, 1e5][dice.below(3)]));
        let plan = library(&sizes).plan(&settings).unwrap();
        assert!(plan.cache_folder_bytes <= ceiling, "case {case}");
        let least = if settings.private { count.min(settings.min_crowd as usize) } else { 1 };
        assert!(plan.costs.smallest_crowd.is_none_or(|crowd| crowd >= least), "case {case}");
        assert!(!plan.caveats(&settings).contains(&Caveat::TooFewKeys), "case {case}");
        let forecast = plan.forecast.unwrap();
        assert!(forecast.seated.is_finite() && forecast.origin_cores.is_finite(), "case {case}");
    }
}

#[test]
fn the_verdict_comes_first_and_says_what_saved_the_bytes() {
    let sandbox = Sandbox::with_library(&[200_000; 100]);
    let log =
        |per_second| ZipfLog { files: 100, exponent: 0.7, clients: 512, per_second, lines: 30_000 };
    sandbox.write("busy", &log(100.0).text(1));
    sandbox.write("quiet", &log(0.01).text(1));
    let plan = |flags: &str| format!("plan --library lib --cache 25% {flags}");
    let first_lines =
        |flags| Vec::from_iter(sandbox.ok(&plan(flags)).lines().take(3).map(str::to_owned));

    let busy = first_lines("--users 256 --log busy");
    assert_mentions(&busy[0], &["Wins", "in total", "at the peak", "multicast LRU"]);
    assert!(!busy[1].contains("coding saves 0%"), "{busy:?}");
    assert_eq!(busy[2], "veilcast place lib --out SITE --users 256 --cache 25% --log busy");
    let quiet = first_lines("--users 16 --log quiet");
    assert_mentions(&quiet[0], &["Loses", "the price of privacy is"]);
    assert_mentions(&quiet[1], &["coding saves 0%", "pins"]);
    assert_mentions(&sandbox.ok(&plan("--users 16")), &["16 requests a second, assumed", "core"]);
    assert_mentions(&sandbox.ok(&plan("--users 16 --schemes")), &["subfiles", "single-message"]);

    // All totals are of the later half, which the LRU caches have not seen.
    let report = sandbox.json(&plan("--users 256 --log busy"));
    let replay = &report["replay"];
    let total = |name: &str| replay[name]["total"].as_u64().unwrap();
    assert_eq!((&report["log"]["requests"], &replay["requests"]), (&30_000.into(), &15_000.into()));
    assert_eq!(total("no_cache"), 15_000 * 200_000);
    assert!(total("multicast_lru") < total("warm_lru") && total("warm_lru") < total("cold_lru"));
    assert_eq!(report["verdict"]["total"], replay["with_feeds"]);
    assert_eq!(report["verdict"]["rival"], replay["multicast_lru"]);

    for (flags, phrase) in [
        ("--users 4 --requests-per-second 0", "above zero"),
        ("--users 4 --requests-per-second 5 --log busy", "cannot be used with"),
        ("--users 4 --active 2 --origin-cores 2", "cannot be used with"),
        ("--users 4 --active 2 --t 1", "cannot be used with"),
    ] {
        assert_mentions(&sandbox.fails(2, &plan(flags)), &[phrase]);
    }
    assert_mentions(&sandbox.fails(2, "plan --users 4 --slots 9"), &["--active"]);
}

#[test]
fn a_warm_lru_cache_has_not_seen_what_it_is_judged_on() {
    let library = library(&[1000; 40]);
    let text = String::from_iter((0..40).map(|n| log_line(n, 0, &format!("/f{n}"))));
    let log = AccessLog::read("a log", text.as_bytes(), &library, None).unwrap();
    let settings = Settings::new(1, 1, Memory::Cache(Size::Bytes(1 << 20)));
    let [earlier, later] = log.halves();
    let fair = later.replay_after(&earlier, &library, &settings, Pacing::default()).unwrap();
    assert_eq!(fair.warm_lru.total(), 20_000);
    assert_eq!(log.replay(&library, &settings, Pacing::default()).unwrap().warm_lru.total(), 0);
}

#[test]
fn what_size_classes_would_save_and_what_too_many_keys_cost_is_said() {
    let mixed = Sandbox::with_library(&[vec![20_000; 150], vec![400_000; 30]].concat());
    let text = mixed.ok("plan --library lib --users 64 --cache 25%");
    assert_mentions(&text, &["With --tiers auto, the origin would send 0.", "show the size class"]);

    let even = Sandbox::with_library(&[100_000; 40]);
    let plan = |keys| format!("plan --library lib --users 4 --active 2 --cache 25% --keys {keys}");
    assert_mentions(&warnings(&even, &plan(20)), &["20 keys would take 1.91 MiB", "whole"]);
    assert_eq!(warnings(&even, &plan(2)), "");
}
