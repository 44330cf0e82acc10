//! What a program that embeds the engine relies on.

use std::io::{self, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use veilcast::{
    Appender, Broadcast, Cache, Cancel, Catalog, Demand, Engine, Error, Library, Memory, Phase,
    Progress, Request, Settings, Site, Source, WriteAt,
};

use crate::common::Sandbox;
use crate::fixture::{Counting, Fixture, counted, name};

const SIZES: [usize; 3] = [3_000_000, 2_900_000, 50_000];

fn settings() -> Settings {
    Settings::new(6, 3, Memory::T(1))
}

#[test]
fn one_engine_serves_many_threads_on_the_callers_pool() {
    let fixture = Fixture::new(&SIZES, &settings());
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(3)
        .thread_name(|_| "callers".into())
        .build()
        .unwrap();
    let workers = Arc::new(Mutex::new(Vec::new()));
    let seen = Arc::clone(&workers);
    let engine = Engine::builder().thread_pool(Arc::new(pool)).build().unwrap().with_progress(
        move |progress| {
            seen.lock().unwrap().extend(
                (progress.done > 0).then(|| std::thread::current().name().map(str::to_owned)),
            );
        },
    );
    let fixture = &Fixture { engine, ..fixture };
    std::thread::scope(|scope| {
        for user in 1..=5 {
            scope.spawn(move || fixture.serve([(user, 0), (6, user as usize % 3)]));
        }
    });
    let workers = workers.lock().unwrap();
    assert!(!workers.is_empty() && workers.iter().all(|name| name.as_deref() == Some("callers")));
}

#[test]
fn calls_from_within_a_small_pool_do_not_deadlock() {
    use rayon::prelude::*;
    let fixture = Fixture::new(&SIZES, &settings());
    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
    // A site that is not yet checked hashes its library under a lock, on the same pool.
    let files = fixture.files.iter().enumerate().map(|(file, bytes)| (name(file), bytes.clone()));
    let site =
        Site::with_catalog(&Library::from_files(files).unwrap(), fixture.site.catalog().clone())
            .unwrap();
    let fixture = Fixture { site, ..fixture };
    let served = pool
        .install(|| (0..24).into_par_iter().map(|case| fixture.serve([(1 + case % 6, 1)])).count());
    assert_eq!(served, 24);
}

#[test]
fn each_phase_reports_from_zero_to_its_total() {
    let fixture = Fixture::new(&SIZES, &settings());
    let log: Arc<Mutex<Vec<Progress>>> = Arc::default();
    let events = Arc::clone(&log);
    let engine =
        fixture.engine.with_progress(move |progress| events.lock().unwrap().push(progress));
    let (cache, request) = fixture.ask(2, 1);
    let library = Library::from_files([("a", vec![1; 700_000])]).unwrap();
    engine
        .write_cache(&engine.prepare(&library, &settings()).unwrap(), 1, &Mutex::new(Vec::new()))
        .unwrap();
    let mut broadcast = Vec::new();
    engine.deliver(&fixture.site, &[request], &mut broadcast).unwrap();
    engine.decode(&cache, Broadcast::open(broadcast).unwrap(), io::sink()).unwrap();

    let log = log.lock().unwrap();
    let phases: Vec<_> = log.chunk_by(|a, b| a.phase == b.phase).collect();
    let totals: Vec<_> = phases.iter().map(|events| (events[0].phase, events[0].total)).collect();
    let expected = [
        (Phase::Hash, 700_000),
        (Phase::Place, 700_000),
        (Phase::Deliver, 6_000_000),
        (Phase::Decode, 2_900_000),
    ];
    assert_eq!(totals, expected);
    for events in phases {
        assert!(events.len() > 2 && events.is_sorted_by_key(|event| event.done));
        assert_eq!((events[0].done, events[events.len() - 1].done), (0, events[0].total));
    }
}

#[test]
fn cancelling_stops_a_delivery_early_and_spares_other_calls() {
    let (fixture, read) = counted(&SIZES, &settings());
    let requests = [fixture.ask(1, 0).1];
    let cancel = Cancel::new();
    let trigger = cancel.clone();
    let engine = Engine::builder().threads(2).build().unwrap();
    let cancelling = engine.with_cancel(&cancel).with_progress(move |progress| {
        if progress.done > 0 {
            trigger.cancel();
        }
    });
    read.store(0, Ordering::Relaxed);
    assert!(matches!(
        cancelling.deliver(&fixture.site, &requests, io::sink()),
        Err(Error::Cancelled)
    ));
    assert!(read.load(Ordering::Relaxed) < 1_000_000);
    engine.deliver(&fixture.site, &requests, io::sink()).unwrap();
}

/// A caller's own positioned writer.
#[derive(Default)]
struct Pages(Mutex<std::collections::BTreeMap<u64, Vec<u8>>>);

impl WriteAt for Pages {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        assert!(
            bytes.is_empty() || self.0.lock().unwrap().insert(offset, bytes.to_vec()).is_none()
        );
        Ok(())
    }
}

impl Pages {
    /// Checks that each byte was written exactly once.
    fn into_source(self) -> Source {
        let mut whole = Vec::new();
        for (offset, bytes) in self.0.into_inner().unwrap() {
            assert_eq!(offset, whole.len() as u64);
            whole.extend(bytes);
        }
        Source::new("pages", Counting(whole, Arc::default()))
    }
}

#[test]
fn the_cycle_runs_on_a_callers_readers_and_writers() {
    let (Fixture { engine, files, site }, _) = counted(&SIZES, &settings());
    let [data, keys, broadcast]: [Pages; 3] = Default::default();
    engine.write_cache(&site, 5, &data).unwrap();
    engine.rekey(&site, 5, 2, &keys).unwrap();
    let (data, keys) = (data.into_source(), keys.into_source());
    let catalog = Catalog::read(site.catalog().to_json().into_bytes()).unwrap();

    let sandbox = Sandbox::new();
    let on_disk = Cache::create(sandbox.path("cache"), &catalog, data.clone()).unwrap();
    assert!(Cache::create(sandbox.path("cache"), &catalog, data.clone()).is_err());
    let in_memory = Cache::in_memory(catalog, data).unwrap();
    assert_eq!(on_disk.import(keys).unwrap().keys_left, 2);
    let more = Pages::default();
    engine.rekey(&site, 5, 1, &more).unwrap();
    in_memory.import(more.into_source()).unwrap();

    let sent =
        |cache: &Cache, file| cache.request(&Demand::file(name(file))).unwrap().as_bytes().to_vec();
    let requests =
        [sent(&on_disk, 0), sent(&in_memory, 2)].map(|bytes| Request::read(bytes).unwrap());
    engine.deliver(&site, &requests, Appender::new(&broadcast, 0)).unwrap();
    let broadcast = broadcast.into_source();
    for (cache, file) in [(on_disk, 0), (in_memory, 2)] {
        let decoded = Mutex::new(Vec::new());
        engine
            .decode(&cache, Broadcast::open(broadcast.clone()).unwrap(), Appender::new(&decoded, 0))
            .unwrap();
        assert!(decoded.into_inner().unwrap() == files[file]);
    }
}

#[test]
fn a_file_plays_while_its_broadcast_arrives() {
    /// Withholds the second half of the broadcast until the first bytes of the file are out.
    struct Gate(mpsc::Receiver<()>);
    impl Read for Gate {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            self.0.recv_timeout(Duration::from_secs(60)).map(|()| 0).map_err(io::Error::other)
        }
    }
    struct Player(Vec<u8>, mpsc::Sender<()>);
    impl Write for Player {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.1.send(()).unwrap();
            self.0.write(bytes)
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    let fixture = Fixture::new(&SIZES, &settings());
    let (cache, request) = fixture.ask(3, 0);
    let mut head = fixture.deliver(&[request]);
    let tail = head.split_off(head.len() / 2);
    let (sender, receiver) = mpsc::channel();
    let stream = io::Cursor::new(head).chain(Gate(receiver)).chain(io::Cursor::new(tail));
    let mut player = Player(Vec::new(), sender);
    fixture
        .engine
        .decode(&cache, Broadcast::open(Source::stream("live", stream)).unwrap(), &mut player)
        .unwrap();
    assert!(player.0 == fixture.files[0]);
}

#[test]
fn what_is_read_of_a_broadcast_does_not_depend_on_the_demand() {
    let fixture = Fixture::new(&SIZES, &settings());
    let bytes_read = [0, 1, 2].map(|file| {
        let (cache, request) = fixture.ask(2, file);
        let read = Arc::new(AtomicU64::new(0));
        let source =
            Source::new("remote", Counting(fixture.deliver(&[request]), Arc::clone(&read)));
        assert!(fixture.decode(&cache, Broadcast::open(source).unwrap()) == fixture.files[file]);
        read.load(Ordering::Relaxed)
    });
    assert_eq!(bytes_read, [bytes_read[0]; 3]);
}

#[test]
fn a_failing_writer_gives_its_own_error() {
    let fixture = Fixture::new(&SIZES, &settings());
    let requests = [fixture.ask(1, 0).1];
    for room in [0, 1000, 700_000] {
        let error =
            fixture.engine.deliver(&fixture.site, &requests, &mut vec![0; room][..]).unwrap_err();
        assert!(
            matches!(&error, Error::Io { cause, .. } if cause.kind() == io::ErrorKind::WriteZero),
            "{error}"
        );
    }
}

#[test]
fn bad_arguments_give_typed_errors() {
    let fixture = Fixture::new(&[100, 90], &settings());
    let (engine, site) = (&fixture.engine, &fixture.site);
    let library = Library::from_files([("a", vec![0])]).unwrap();
    for (users, active, t) in [(0, 0, 0), (3, 4, 1), (6, 3, 4)] {
        let refused = engine.prepare(&library, &Settings::new(users, active, Memory::T(t)));
        assert!(matches!(refused, Err(Error::Invalid { .. })));
    }
    assert!(matches!(
        engine.prepare(&library, &Settings::new(30, 25, Memory::T(12))),
        Err(Error::Limit { .. })
    ));
    assert!(matches!(Library::from_files([("../a", vec![0])]), Err(Error::Invalid { .. })));
    assert!(
        [0, 7]
            .iter()
            .all(|&user| matches!(engine.place(site, user, 1), Err(Error::Invalid { .. })))
    );
    assert!(matches!(engine.place(site, 1, u32::MAX), Err(Error::Limit { .. })));
    assert!(matches!(engine.deliver(site, &[], io::sink()), Err(Error::Invalid { .. })));
    assert!(matches!(Engine::builder().threads(0).build(), Err(Error::Invalid { .. })));
    assert!(matches!(Engine::builder().verify(f64::NAN).build(), Err(Error::Invalid { .. })));
    assert!(matches!(Request::read(vec![7; 100]), Err(Error::Damaged { .. })));

    let (cache, _) = fixture.ask(1, 0);
    assert!(matches!(cache.request(&Demand::file("f01")), Err(Error::UnknownFile { .. })));
    assert!(matches!(
        cache.request(&Demand::file(name(1))),
        Err(Error::NoKeys { needed: 1, left: 0, .. })
    ));
    let foreign = Fixture::new(&[100, 91], &settings()).ask(1, 0).1;
    assert!(matches!(engine.deliver(site, &[foreign], io::sink()), Err(Error::Foreign { .. })));
    assert!(matches!(
        Site::with_catalog(&library, site.catalog().clone()),
        Err(Error::LibraryChanged { .. })
    ));
}
