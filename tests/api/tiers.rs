//! Whole cycles on sites that have tiers, pinned files and bundles.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::sync::Mutex;

use veilcast::planning::{Demands, Globs, Scheme, Size, Tiering};
use veilcast::running::{FeedKind, Shard};
use veilcast::storage::{OutputFolder, Source};
use veilcast::{Broadcast, Cache, Demand, Engine, Error, Feed, Library, Memory, Settings, Site};

use crate::common::random_bytes;
use crate::fixture::seeded_engine;

struct Tiered {
    engine: Engine,
    files: BTreeMap<String, Vec<u8>>,
    site: Site,
}

impl Tiered {
    fn new(mut settings: Settings) -> Self {
        let sized = |prefix: &'static str, size: usize| {
            (0..4).map(move |n| (format!("{prefix}{n}"), size + n))
        };
        let sizes =
            (sized("small", 300).chain(sized("medium", 20_000)).chain(sized("large", 400_000)))
                .chain(sized("show/one/seg", 4000))
                .chain(
                    [("pin/logo", 150_000), ("pin/empty", 0), ("show/one/index.m3u8", 50)]
                        .map(|(n, s)| (n.into(), s)),
                );
        let files: BTreeMap<_, _> =
            sizes.zip(0..).map(|((name, size), seed)| (name, random_bytes(seed, size))).collect();
        (settings.tiers, settings.min_crowd) = (Tiering::AtMost(3), 2);
        settings.pin = Globs::new(["pin/*", "*.m3u8"]).unwrap();
        settings.bundle = Globs::new(["show/*"]).unwrap();
        let engine = seeded_engine();
        let site = engine.prepare(&Library::from_files(files.clone()).unwrap(), &settings).unwrap();
        Self { engine, files, site }
    }

    fn feed(&self, kind: FeedKind) -> Feed {
        let mut feed = Vec::new();
        self.engine.feed(&self.site, kind, &mut feed).unwrap();
        Feed::open(feed).unwrap()
    }

    fn broadcast(&self, asks: &[(&Cache, &str)], shard: Shard) -> Vec<u8> {
        let requests: Vec<_> =
            asks.iter().map(|(cache, name)| cache.request(&Demand::file(name)).unwrap()).collect();
        let mut broadcast = Vec::new();
        self.engine.deliver_shard(&self.site, &requests, shard, &mut broadcast).unwrap();
        broadcast
    }

    #[track_caller]
    fn check(&self, cache: &Cache, broadcast: Broadcast, name: &str) {
        let mut file = Vec::new();
        self.engine.decode(cache, broadcast.for_demand(&Demand::file(name)), &mut file).unwrap();
        assert!(file == self.files[name], "{name}");
    }
}

fn plain() -> Tiered {
    Tiered::new(Settings::new(4, 3, Memory::T(1)))
}

#[test]
fn one_broadcast_serves_every_tier_under_every_scheme() {
    let points =
        Scheme::ALL.iter().map(|&scheme| (Some(scheme), Memory::T(scheme.only_t(3).unwrap_or(1))));
    let others = [(Some(Scheme::Uncoded), Memory::T(0)), (None, Memory::Cache(Size::Share(0.7)))];
    for ((scheme, memory), demands) in
        points.chain(others).zip([Demands::Files, Demands::Any].into_iter().cycle())
    {
        let mut settings = Settings::new(4, 3, memory);
        (settings.scheme, settings.demands) = (scheme, demands);
        if scheme == Some(Scheme::VirtualUsers) {
            settings.demands = Demands::Files;
        }
        let tiered = Tiered::new(settings);
        let Tiered { engine, site, .. } = &tiered;
        let placed = engine.place(site, 1, 3).unwrap();
        let (filled, _) = engine
            .fill_storage(Mutex::new(Vec::new()), tiered.feed(FeedKind::Whole), 2, 1)
            .unwrap();
        engine.fill(&filled, tiered.feed(FeedKind::ForKeys), 2).unwrap();
        let names = ["small1", "medium2", "large3", "pin/logo", "pin/empty", "show/one/seg2"];
        let asks: Vec<_> =
            names.iter().flat_map(|&name| [(&placed, name), (&filled, name)]).collect();

        let whole = tiered.broadcast(&asks, Shard::WHOLE);
        let shards = [1, 2].map(|index| tiered.broadcast(&asks, Shard::new(index, 2).unwrap()));
        for &(cache, name) in &asks {
            let stream = Source::stream("b", Cursor::new(whole.clone()));
            tiered.check(cache, Broadcast::open(stream).unwrap(), name);
        }
        for &(cache, name) in &asks {
            let shards = Broadcast::from_shards(shards.clone().map(Source::from)).unwrap();
            tiered.check(cache, shards, name);
        }
        [placed, filled].iter().for_each(|cache| cache.verify().unwrap());
    }
}

#[test]
fn a_request_costs_its_own_tier_alone() {
    let tiered = plain();
    let (catalog, cache) =
        (tiered.site.catalog(), tiered.engine.place(&tiered.site, 1, 1).unwrap());
    assert_eq!(catalog.tiers().len(), 4);
    let left =
        || cache.status().unwrap().keys_by_tier.iter().flatten().map(|it| it.left).sum::<usize>();
    for (name, keys_after) in [("pin/logo", 3), ("small0", 2), ("medium0", 1), ("large0", 0)] {
        let sent = tiered.broadcast(&[(&cache, name)], Shard::WHOLE).len();
        let most = if name.starts_with("pin") { 0 } else { tiered.files[name].len() };
        assert!(sent < most + 300 && left() == keys_after, "{name}: {sent} bytes");
    }
    assert!(matches!(cache.request(&Demand::file("small1")), Err(Error::NoKeys { .. })));
    let across = Demand::combination([(1, "small0"), (1, "large0")]);
    assert!(cache.request(&across).unwrap_err().to_string().contains("within one tier"));
}

#[test]
fn a_pinned_file_needs_no_broadcast() {
    let tiered = plain();
    let (cache, mut file) = (tiered.engine.place(&tiered.site, 3, 0).unwrap(), Vec::new());
    cache.read_pinned("pin/logo", &mut file).unwrap();
    assert!(file == tiered.files["pin/logo"] && cache.read_pinned("small0", Vec::new()).is_err());
}

#[test]
fn one_key_brings_a_whole_bundle() {
    let tiered = plain();
    let cache = tiered.engine.place(&tiered.site, 1, 1).unwrap();
    let broadcast = tiered.broadcast(&[(&cache, "show/one")], Shard::WHOLE);
    let open = || Broadcast::open(broadcast.clone()).unwrap();
    tiered.check(&cache, open(), "show/one/seg3");

    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("out");
    tiered.engine.decode_to_folder(&cache, open(), OutputFolder::create(&out).unwrap()).unwrap();
    assert_eq!(std::fs::read_dir(&out).unwrap().count(), 5);
    for (name, bytes) in &tiered.files {
        let Some(within) = name.strip_prefix("show/one/") else { continue };
        assert!(std::fs::read(out.join(within)).unwrap() == *bytes, "{name}");
    }
}

#[test]
fn queries_of_bits_travel_as_bits() {
    let files = (0..800).map(|index| (format!("f{index}"), random_bytes(index, 10)));
    let (engine, library) = (seeded_engine(), Library::from_files(files).unwrap());
    let [any, binary] = [Demands::Any, Demands::Binary].map(|demands| {
        let mut settings = Settings::new(2, 2, Memory::T(1));
        (settings.demands, settings.pin) = (demands, Globs::new(["f0"]).unwrap());
        let cache = engine.place(&engine.prepare(&library, &settings).unwrap(), 1, 1).unwrap();
        cache.request(&Demand::file("f1")).unwrap().as_bytes().len()
    });
    assert_eq!(any - binary, 799 - 100);
}
