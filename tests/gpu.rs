//! Whole cycles on the GPU, through the public API and the binary.
//!
//! Without an adapter the tests say so and pass, or fail if `VEILCAST_REQUIRE_GPU` is 1.

#![cfg(feature = "gpu")]

mod common;

use std::io::{self, Cursor};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use veilcast::running::FeedKind;
use veilcast::{
    Adapter, BackendKind, Broadcast, Cache, Demand, Demands, Engine, EngineBuilder, Feed, Library,
    Memory, Packing, ReadAt, Request, Scheme, Settings, Shard, Site, Source,
};

use self::common::{not_run, random_bytes};

/// False, after saying so, if there is no adapter.
fn has_adapter() -> bool {
    static FOUND: OnceLock<bool> = OnceLock::new();
    let found = *FOUND.get_or_init(|| !Adapter::list().is_empty());
    if !found {
        assert!(std::env::var("VEILCAST_REQUIRE_GPU").as_deref() != Ok("1"), "no GPU adapter");
        not_run(&format!("{}: no GPU adapter", std::thread::current().name().unwrap_or("a test")));
    }
    found
}

fn on(backend: BackendKind) -> EngineBuilder {
    Engine::builder().backend(backend)
}

/// One engine for all tests, so that the shaders compile once.
fn gpu() -> Option<&'static Engine> {
    static GPU: OnceLock<Engine> = OnceLock::new();
    has_adapter().then(|| GPU.get_or_init(|| on(BackendKind::Gpu).build().unwrap()))
}

fn cpu() -> Engine {
    on(BackendKind::Cpu).build().unwrap()
}

/// Files named `0`, `1` and so on.
fn files(seed: u64, sizes: &[usize]) -> Vec<Vec<u8>> {
    (seed << 32..).zip(sizes).map(|(seed, &size)| random_bytes(seed, size)).collect()
}

fn site(sources: impl Iterator<Item = Source>, settings: &Settings) -> Site {
    let named = sources.enumerate().map(|(index, source)| (index.to_string(), source));
    cpu().prepare(&Library::from_files(named).unwrap(), settings).unwrap()
}

fn site_in_memory(files: &[Vec<u8>], settings: &Settings) -> Site {
    site(files.iter().cloned().map(Source::from), settings)
}

/// The caches of users 1, 2 and so on, and their requests for the `wanted` files.
fn ask(engine: &Engine, site: &Site, wanted: &[usize]) -> (Vec<Cache>, Vec<Request>) {
    let user = |(user, file): (u32, &usize)| {
        let cache = engine.place(site, user, 1).unwrap();
        let request = cache.request(&Demand::file(file.to_string())).unwrap();
        (cache, request)
    };
    (1..).zip(wanted).map(user).unzip()
}

fn deliver(engine: &Engine, site: &Site, requests: &[Request]) -> Vec<u8> {
    let mut broadcast = Vec::new();
    engine.deliver(site, requests, &mut broadcast).unwrap();
    broadcast
}

fn decode(engine: &Engine, cache: &Cache, broadcast: &[u8]) -> Vec<u8> {
    let (source, mut file) = (Source::stream("broadcast", Cursor::new(broadcast.to_vec())), vec![]);
    engine.decode(cache, Broadcast::open(source).unwrap(), &mut file).unwrap();
    file
}

/// Each scheme, at each t that it has for five users of whom three are active.
fn corner_points() -> Vec<Settings> {
    let points = |&scheme: &Scheme| {
        let (users, range) = match scheme {
            Scheme::Wedge => (5, 0..=3),
            Scheme::Mds => (5, 1..=2),
            Scheme::SingleMessage => (5, 2..=2),
            Scheme::PrivacyKeys => (5, 1..=3),
            Scheme::VirtualUsers => (3, 1..=2),
            Scheme::Uncoded => (5, 0..=1),
            _ => panic!("{scheme:?} needs a case here"),
        };
        range.map(move |t| {
            let mut settings = Settings::new(users, 3, Memory::T(t));
            (settings.scheme, settings.packing) = (Some(scheme), Packing::OnePerSlot);
            if scheme == Scheme::VirtualUsers {
                settings.demands = Demands::Files;
            }
            settings
        })
    };
    Scheme::ALL.iter().flat_map(points).collect()
}

/// The GPU engine, the CPU and the reference, each drawing the same keys.
fn engines_with_equal_keys() -> [Engine; 3] {
    [BackendKind::Gpu, BackendKind::Cpu, BackendKind::Reference].map(|backend| {
        let draws = AtomicU64::new(0);
        let fill = move |bytes: &mut [u8]| {
            bytes
                .copy_from_slice(&random_bytes(draws.fetch_add(1, Ordering::Relaxed), bytes.len()));
            Ok(())
        };
        on(backend).entropy(fill).build().unwrap()
    })
}

#[test]
fn every_scheme_fills_a_cache_from_a_stream() {
    let Some(gpu) = gpu() else { return };
    for (seed, settings) in (0..).zip(corner_points()) {
        let files = files(seed, &[250_001, 40_000, 3]);
        let site = site_in_memory(&files, &settings);
        let feed = |kind| {
            let mut feed = Vec::new();
            cpu().feed(&site, kind, &mut feed).unwrap();
            Feed::open(Source::stream("feed", Cursor::new(feed))).unwrap()
        };
        let (cache, _) =
            gpu.fill_storage(Mutex::new(Vec::new()), feed(FeedKind::Whole), 2, 1).unwrap();
        let work = gpu.fill(&cache, feed(FeedKind::ForKeys), 1).unwrap().work;
        assert_eq!(work.backend, gpu.backend());
        for file in [0, 1] {
            let request = cache.request(&Demand::file(file.to_string())).unwrap();
            assert!(decode(gpu, &cache, &deliver(&cpu(), &site, &[request])) == files[file]);
        }
    }
}

#[test]
fn every_scheme_with_pads_applies_an_update() {
    let Some(gpu) = gpu() else { return };
    let has_pads = |settings: &Settings| settings.scheme != Some(Scheme::VirtualUsers);
    for (seed, settings) in (0..).zip(corner_points().into_iter().filter(has_pads)) {
        let old = files(seed, &[250_001, 40_000, 3]);
        let (site, mut new) = (site_in_memory(&old, &settings), old.clone());
        new[1] = random_bytes(99, 150_000);
        new.push(random_bytes(98, 200_000));
        let [before, after] = [&old, &new].map(|files| {
            Library::from_files((0..).map(|at: u32| at.to_string()).zip(files.clone())).unwrap()
        });
        let (mut cache, mut update) = (cpu().place(&site, 2, 2).unwrap(), Vec::new());
        let site = cpu().update(&site, &after, Some(&before), &mut update).unwrap().site;
        let work = gpu.apply(&mut cache, veilcast::Update::open(update).unwrap()).unwrap().work;
        assert_eq!(work.backend, gpu.backend());
        for file in [1, 3] {
            let request = cache.request(&Demand::file(file.to_string())).unwrap();
            assert!(decode(&cpu(), &cache, &deliver(&cpu(), &site, &[request])) == new[file]);
        }
    }
}

#[test]
fn every_scheme_gives_the_same_bytes_on_every_back_end() {
    if !has_adapter() {
        return;
    }
    let engines = engines_with_equal_keys();
    for (seed, settings) in (0..).zip(corner_points()) {
        // Several stripes with an odd end, a few bytes, and nothing.
        let files = files(seed, &[600_001 + 977 * seed as usize, 40_000, 3, 0]);
        let site = site_in_memory(&files, &settings);
        let wanted = [0, 1 + seed as usize % 3, 0];

        let stored = engines.each_ref().map(|engine| {
            let (cache, keys) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
            engine.write_cache(&site, 2, &cache).unwrap();
            if site.catalog().layout().needs_keys() {
                engine.rekey(&site, 2, 3, &keys).unwrap();
            }
            [cache, keys].map(|bytes| bytes.into_inner().unwrap())
        });
        assert!(stored.iter().all(|bytes| *bytes == stored[2]), "placing {settings:?}");

        let asked = engines.each_ref().map(|engine| ask(engine, &site, &wanted));
        let broadcasts = engines.each_ref().map(|engine| deliver(engine, &site, &asked[0].1));
        assert!(broadcasts.iter().all(|it| *it == broadcasts[2]), "delivering {settings:?}");

        // Placed on one back end, and decoded on another.
        for (placer, decoder) in [(0, 1), (1, 0), (2, 0)] {
            for (cache, &file) in asked[placer].0.iter().zip(&wanted) {
                let decoded = decode(&engines[decoder], cache, &broadcasts[0]);
                assert!(decoded == files[file], "decoding {settings:?} on {decoder}");
            }
        }
    }
}

#[test]
fn wide_placements_and_several_rounds() {
    let Some(gpu) = gpu() else { return };
    // Thousands of slots; 924 subfiles; few requests, whose messages are mostly derived; rounds.
    let cases =
        [(2000, 300, 4, 1, 4), (14, 70_000, 12, 6, 12), (3, 9000, 10, 4, 7), (6, 99, 2, 1, 7)];
    for (seed, (slots, size, active, t, asking)) in (0..).zip(cases) {
        let files = files(seed, &vec![size; slots]);
        let site = site_in_memory(&files, &Settings::new(12, active, Memory::T(t)));
        let wanted: Vec<usize> = (0..asking).map(|user| user * 601 % slots).collect();
        let (caches, requests) = ask(gpu, &site, &wanted);
        let broadcast = deliver(gpu, &site, &requests);
        assert!(broadcast == deliver(&cpu(), &site, &requests), "case {seed}");
        for user in [0, asking - 1] {
            assert!(decode(gpu, &caches[user], &broadcast) == files[wanted[user]], "case {seed}");
        }
    }
}

#[test]
fn keys_and_many_rounds_of_bits_equal_the_reference() {
    if !has_adapter() {
        return;
    }
    let (engines, files) = (engines_with_equal_keys(), files(7, &[5001; 70]));
    let mut settings = Settings::new(72, 4, Memory::T(1));
    settings.demands = Demands::Files;
    let site = site_in_memory(&files, &settings);
    let [keys, expected] = [&engines[0], &engines[2]].map(|engine| {
        let keys = Mutex::new(Vec::new());
        engine.rekey(&site, 2, 40, &keys).unwrap();
        keys.into_inner().unwrap()
    });
    assert!(keys == expected);

    let wanted: Vec<usize> = (0..72).map(|user| user * 31 % 70).collect();
    let (caches, requests) = ask(&cpu(), &site, &wanted);
    let broadcast = deliver(&engines[0], &site, &requests);
    assert!(broadcast == deliver(&engines[2], &site, &requests));
    assert!(decode(&engines[0], &caches[71], &broadcast) == files[wanted[71]]);
}

/// A file that counts the bytes read from it, and whose clones can change it.
#[derive(Clone)]
struct Watched {
    bytes: Arc<Mutex<Vec<u8>>>,
    read: Arc<AtomicU64>,
}

impl ReadAt for Watched {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes.lock().unwrap().len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read.fetch_add(buffer.len() as u64, Ordering::Relaxed);
        buffer.copy_from_slice(&self.bytes.lock().unwrap()[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

fn watched_site(files: &[Vec<u8>], settings: &Settings) -> (Site, Vec<Watched>) {
    let watch =
        |file: &Vec<u8>| Watched { bytes: Arc::new(file.clone().into()), read: Arc::default() };
    let watched: Vec<_> = files.iter().map(watch).collect();
    (site(watched.iter().map(|file| Source::new("file", file.clone())), settings), watched)
}

#[test]
fn retained_bytes_are_not_read_again() {
    let Some(gpu) = gpu() else { return };
    let (files, total) = (files(100, &[3 << 20; 4]), 12 << 20);
    let (site, watched) = watched_site(&files, &Settings::new(6, 4, Memory::T(1)));
    let (_, requests) = ask(&cpu(), &site, &[3, 1, 0, 2]);
    let expected = deliver(&cpu(), &site, &requests);
    let count = || watched.iter().map(|file| file.read.load(Ordering::Relaxed)).sum::<u64>();
    let bytes_read = || {
        let before = count();
        assert!(deliver(gpu, &site, &requests) == expected);
        count() - before
    };

    assert_eq!(bytes_read(), total);
    for (budget, least) in [(0, 0), (total / 2, total / 4), (2 * total, total)] {
        let resident = gpu.retain(&site, budget).unwrap();
        assert!((least..=budget).contains(&resident.bytes()), "{resident:?} of {budget}");
        assert_eq!([bytes_read(), bytes_read()], [total - resident.bytes(); 2]);

        for shard in (1..=3).map(|index| Shard::new(index, 3).unwrap()) {
            let [on_gpu, on_cpu] = [gpu, &cpu()].map(|engine| {
                let mut bytes = Vec::new();
                engine.deliver_shard(&site, &requests, shard, &mut bytes).unwrap();
                bytes
            });
            assert!(on_gpu == on_cpu, "{shard:?} with {budget}");
        }
        let (caches, requests) = ask(gpu, &site, &[2]);
        assert!(decode(&cpu(), &caches[0], &deliver(gpu, &site, &requests)) == files[2]);
    }
    assert_eq!(bytes_read(), total, "dropping the last one takes the library off the device");
}

#[test]
fn verifying_checks_its_share_and_finds_a_device_that_differs() {
    if !has_adapter() {
        return;
    }
    let (site, watched) =
        watched_site(&files(101, &[2 << 20; 3]), &Settings::new(4, 2, Memory::T(1)));
    let (_, requests) = ask(&cpu(), &site, &[0, 2]);

    let engine = on(BackendKind::Gpu).verify(0.25).build().unwrap();
    let mut broadcast = Vec::new();
    let work = engine.deliver(&site, &requests, &mut broadcast).unwrap().work;
    assert!(broadcast == deliver(&cpu(), &site, &requests));
    assert!(work.backend.starts_with("gpu"));
    assert!((work.stripes / 4..work.stripes).contains(&work.verified_stripes), "{work:?}");

    // To the check, this is as if bits of the device's memory had flipped.
    let _resident = engine.retain(&site, u64::MAX).unwrap();
    for (index, file) in watched.iter().enumerate() {
        file.bytes.lock().unwrap()[index] ^= 1;
    }
    let error = engine.deliver(&site, &requests, io::sink()).unwrap_err();
    assert!(matches!(error, veilcast::Error::Verification { .. }), "{error}");
}

#[cfg(feature = "cli")]
mod binary {
    use serde_json::{Value, json};

    use super::common::{Sandbox, assert_mentions, succeeded};
    use super::{Adapter, has_adapter};

    const PLACE: &str = "place lib --out site --users 4 --active 3 --t 1";

    fn sandbox() -> Sandbox {
        Sandbox::with_library(&[700_003, 650_000, 17])
    }

    #[test]
    fn a_verified_cycle_equals_the_cpus() {
        if !has_adapter() {
            return;
        }
        let sandbox = sandbox();
        let on_gpu = |line: &str| {
            let work = &sandbox.json(&format!("{line} --backend gpu --adapter 1 --verify"))["work"];
            assert!(work["backend"].as_str().unwrap().starts_with("gpu"), "{work}");
            assert!(work["stripes"].as_u64().unwrap() > 0, "{work}");
            assert_eq!(work["verified_stripes"], work["stripes"]);
        };

        on_gpu(PLACE);
        sandbox.ok("request site/user-1 f1 --out a");
        sandbox.ok("request site/user-4 f0 --out b");
        on_gpu("deliver lib a b --site site --out by-gpu");
        sandbox.ok("deliver lib a b --site site --out by-cpu --backend cpu");
        assert!(sandbox.read("by-gpu") == sandbox.read("by-cpu"));
        sandbox.ok("decode site/user-1 by-gpu --out first --backend cpu");
        on_gpu("decode site/user-4 by-cpu --out second");
        assert!(sandbox.read("first") == sandbox.read("lib/f1"));
        assert!(sandbox.read("second") == sandbox.read("lib/f0"));
    }

    #[test]
    fn adapters_are_listed_and_an_unknown_one_is_refused() {
        if !has_adapter() {
            return;
        }
        let (sandbox, adapters) = (sandbox(), Adapter::list());
        assert_eq!(sandbox.json("backends")["adapters"], json!(adapters));
        let message = sandbox.fails(1, &format!("{PLACE} --backend gpu --adapter abacus"));
        assert_mentions(&message, &["abacus", &adapters[0].name]);
        assert!(!sandbox.exists("site"));
    }

    #[test]
    fn bench_delivers_from_a_resident_library() {
        if !has_adapter() {
            return;
        }
        let (sandbox, bench) = (sandbox(), "bench lib --users 4 --active 3 --t 1 --runs 1");
        let kept = |size: &str| {
            let report = sandbox.json(&format!("{bench} --backend gpu --resident {size}"));
            assert_eq!(report["backends"][0]["verified_files"], 3);
            report["backends"][0]["upload"]["bytes"].as_u64().unwrap()
        };
        assert!(kept("100%") >= 2 * 700_003);
        assert!((1..=500_000).contains(&kept("500KB")));
        let on_cpu = sandbox.json(&format!("{bench} --backend cpu --resident 100%"));
        assert!(on_cpu["backends"][0]["upload"]["bytes"].as_u64() >= Some(2 * 700_003));
        let on_cpu = sandbox.command(&format!("{bench} --backend cpu --resident 1KB")).output();
        let warnings = String::from_utf8(succeeded(on_cpu.unwrap()).stderr).unwrap();
        assert_mentions(&warnings, &["--resident keeps nothing"]);
    }

    #[test]
    fn wgpus_environment_variables_apply() {
        if !has_adapter() {
            return;
        }
        let sandbox = sandbox();
        let with =
            |name, value, line: &str| sandbox.command(line).env(name, value).output().unwrap();
        let listed = succeeded(with("WGPU_BACKEND", "dx12", "backends --json")).stdout;
        assert_eq!(serde_json::from_slice::<Value>(&listed).unwrap()["adapters"], json!([]));
        let refused = with("WGPU_ADAPTER_NAME", "abacus", &format!("{PLACE} --backend gpu"));
        assert_mentions(&String::from_utf8(refused.stderr).unwrap(), &["abacus"]);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn without_an_adapter_gpu_is_an_error_and_auto_is_the_cpu() {
        let sandbox = sandbox();
        let without_drivers = |line: &str| {
            let (mut command, none) = (sandbox.command(line), sandbox.path("no-driver.json"));
            command.env("VK_DRIVER_FILES", &none).env("VK_ICD_FILENAMES", &none).output().unwrap()
        };
        let report = |line: &str| -> Value {
            let output = succeeded(without_drivers(&format!("{line} --json")));
            serde_json::from_slice(&output.stdout).unwrap()
        };
        assert_eq!(report("backends")["adapters"], json!([]));

        let refused = without_drivers(&format!("{PLACE} --backend gpu"));
        assert_eq!(refused.status.code(), Some(1));
        let message = String::from_utf8(refused.stderr).unwrap();
        assert_mentions(&message, &["no GPU adapter", "--backend cpu"]);
        assert!(!sandbox.exists("site"));

        assert!(report(PLACE)["work"]["backend"].as_str().unwrap().starts_with("cpu"));
    }
}
