//! The planner's sizes, beside those of real caches, keys and broadcasts.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use veilcast::{
    Appender, BackendKind, Broadcast, Cache, Demand, Demands, Engine, Library, Memory, Plan,
    ReadAt, Request, Scheme, Settings, Site, Source, WriteAt,
};

use crate::common::{Sandbox, random_bytes};
use crate::{Row, plan_command, point, theorems, value_of};

const LARGE_SLOT: usize = 64 << 20;

/// Seeded, because now and then random pads are dependent, and make a broadcast shorter. Pads
/// of bits often are, so the lowest bits, which those take, are all zero.
fn engine() -> Engine {
    seeded_engine(!1)
}

/// Its random bytes have only the bits of `mask`.
pub fn seeded_engine(mask: u8) -> Engine {
    let draws = AtomicU64::new(0);
    let fill = move |bytes: &mut [u8]| {
        bytes.copy_from_slice(&random_bytes(draws.fetch_add(1, Ordering::Relaxed), bytes.len()));
        for byte in bytes {
            *byte &= mask;
        }
        Ok(())
    };
    Engine::builder().backend(BackendKind::Cpu).entropy(fill).build().unwrap()
}

/// Files `f0`, `f1`, ... that all have these bytes.
fn copies(slots: u32, bytes: Vec<u8>) -> Library {
    let bytes: Arc<[u8]> = bytes.into();
    let file = |slot| (format!("f{slot}"), Source::memory("a file", bytes.clone()));
    Library::from_files((0..slots).map(file)).unwrap()
}

fn settings_of(row: &Row) -> Settings {
    let mut settings = Settings::new(row.users, row.active, Memory::T(row.t));
    settings.scheme = Some(row.scheme.parse().unwrap());
    settings
}

/// Counts the bytes of a cache and keeps its header, which is all that making a request reads.
#[derive(Default)]
struct Counted {
    written: AtomicU64,
    header: Mutex<Vec<u8>>,
}

impl WriteAt for Counted {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.written.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        if offset == 0 { self.header.write_all_at(bytes, 0) } else { Ok(()) }
    }
}

impl ReadAt for Counted {
    fn size(&self) -> io::Result<u64> {
        Ok(self.written.load(Ordering::Relaxed))
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.copy_from_slice(&self.header.lock().unwrap()[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

#[derive(Debug, PartialEq)]
struct Sizes {
    /// With one key.
    cache: u64,
    broadcast: u64,
}

/// Places the first K' users, and serves them different files.
fn measure(engine: &Engine, site: &Site) -> Sizes {
    let catalog = site.catalog();
    let mut cache_bytes = 0;
    let request = |user: u32| {
        let data = Counted::default();
        engine.write_cache(site, user, &data).unwrap();
        cache_bytes = data.size().unwrap();
        let cache = Cache::in_memory(catalog.clone(), Source::new("a cache", data)).unwrap();
        if catalog.layout().needs_keys() {
            let pack = Mutex::new(Vec::new());
            engine.rekey(site, user, 1, &pack).unwrap();
            let pack = pack.into_inner().unwrap();
            cache_bytes += pack.len() as u64;
            cache.import(pack).unwrap();
        }
        cache.request(&Demand::file(format!("f{}", user % catalog.layout().slots()))).unwrap()
    };
    let requests: Vec<Request> = (1..=catalog.layout().active()).map(request).collect();
    let mut output = Counted::default();
    engine.deliver(site, &requests, Appender::new(&output, 0)).unwrap();
    Sizes { cache: cache_bytes, broadcast: *output.written.get_mut() }
}

/// Within 1%, or for a value of zero within a header's size.
#[track_caller]
fn assert_near(sizes: &Sizes, [memory, load]: [&str; 2], slot_bytes: usize, case: &str) {
    for (bytes, slots) in [(sizes.cache, memory), (sizes.broadcast, load)] {
        let ideal = value_of(slots) * slot_bytes as f64;
        let allowed = if ideal == 0.0 { 4096.0 } else { 0.01 * ideal };
        assert!((0.0..=allowed).contains(&(bytes as f64 - ideal)), "{case}: {bytes} for {ideal}");
    }
}

#[test]
fn every_scheme_makes_the_bytes_that_were_planned() {
    const SLOT_BYTES: usize = 300_007;
    let sandbox = Sandbox::new();
    let engine = engine();
    let library = copies(3, random_bytes(0, SLOT_BYTES));
    for &scheme in Scheme::ALL {
        for (demands, private) in
            [(Demands::Binary, true), (Demands::Files, true), (Demands::Any, false)]
        {
            let corners = match scheme {
                Scheme::VirtualUsers if !private => continue,
                Scheme::VirtualUsers | Scheme::SingleMessage => 2..3,
                Scheme::Uncoded => 0..2,
                _ => 0..3,
            };
            for t in corners {
                let mut settings = Settings::new(4, 3, Memory::T(t));
                settings.scheme = Some(scheme);
                settings.demands = demands;
                settings.private = private;
                let measured = measure(&engine, &engine.prepare(&library, &settings).unwrap());

                let privacy = if private { "" } else { "--no-privacy" };
                let case = format!("--scheme {scheme} --t {t} --demands {demands} {privacy}");
                let plan = sandbox
                    .json(&format!("{} --slot-size {SLOT_BYTES} {case}", plan_command((4, 3, 3))));
                let planned = |what: &str| plan["recommendation"]["bytes"][what].as_u64().unwrap();
                assert_eq!(measured.broadcast, planned("broadcast"), "{case}");
                // A pack has a small header of its own, which the cache does not keep.
                assert!((0..200).contains(&(measured.cache - planned("cache"))), "{case}");
                let exact = ["memory", "load"]
                    .map(|what| point(&plan, scheme.name(), t)[what].as_str().unwrap());
                assert_near(&measured, exact, SLOT_BYTES, &case);
            }
        }
    }
}

#[track_caller]
fn assert_near_row(sizes: &Sizes, row: &Row) {
    let case = format!("{:?}, {} at t = {}", row.system(), row.scheme, row.t);
    assert_near(sizes, [row.values[0], row.values[1]], LARGE_SLOT, &case);
}

#[test]
fn every_point_of_6_3_3_is_within_a_percent_of_its_theorem_at_64_mib() {
    let engine = engine();
    let library = copies(3, random_bytes(0, LARGE_SLOT));
    let rows = Vec::from_iter(theorems().into_iter().filter(|row| row.users == 6));
    assert_eq!(rows.len(), 16);
    for row in rows {
        let sizes = measure(&engine, &engine.prepare(&library, &settings_of(&row)).unwrap());
        assert_near_row(&sizes, &row);
    }
}

/// Planned bytes are the real ones, as a test above shows.
#[test]
fn every_runnable_point_is_planned_within_a_percent_of_its_theorem_at_64_mib() {
    let libraries = [3, 20].map(|slots| copies(slots, vec![0; LARGE_SLOT]));
    let mut runnable = 0;
    for row in theorems() {
        let library = &libraries[usize::from(row.slots == 20)];
        let Ok(Plan { layout, .. }) = library.plan(&settings_of(&row)) else { continue };
        let cache = layout.cache_bytes() + layout.key_bytes();
        assert_near_row(&Sizes { cache, broadcast: layout.broadcast_bytes() }, &row);
        runnable += 1;
    }
    assert!(runnable > 80, "only {runnable} points run");
}

#[test]
fn wedge_serves_25_of_30_users_at_both_ends_of_its_curve() {
    let file = |slot: u32| random_bytes((slot % 20).into(), 7001);
    let library =
        Library::from_files((0..20).map(|slot| (format!("f{slot}"), file(slot)))).unwrap();
    let engine = engine();
    for t in [1, 2, 3, 22, 23, 24] {
        let site = engine.prepare(&library, &Settings::new(30, 25, Memory::T(t))).unwrap();
        let users = (1..=30).filter(|user| user % 6 != t % 6);
        let caches: Vec<Cache> = users.map(|user| engine.place(&site, user, 1).unwrap()).collect();
        let request =
            |cache: &Cache| cache.request(&Demand::file(format!("f{}", cache.user() % 20)));
        let requests: Vec<Request> = caches.iter().map(|cache| request(cache).unwrap()).collect();
        let mut broadcast = Vec::new();
        assert_eq!(engine.deliver(&site, &requests, &mut broadcast).unwrap().rounds, 1);
        assert_eq!(broadcast.len() as u64, site.catalog().layout().broadcast_bytes());
        for cache in caches.iter().step_by(4) {
            let mut decoded = Vec::new();
            engine
                .decode(cache, Broadcast::open(broadcast.clone()).unwrap(), &mut decoded)
                .unwrap();
            assert!(decoded == file(cache.user()), "t = {t}, user {}", cache.user());
        }
    }
}
