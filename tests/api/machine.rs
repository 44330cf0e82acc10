//! Using the machine: mapped and resident libraries, a ceiling on memory, and many keys at once.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use veilcast::planning::{Demands, Packing, Size};
use veilcast::reports::Advice;
use veilcast::running::{BackendKind, EngineBuilder, FeedKind, Phase};
use veilcast::storage::{ReadAt, Source};
use veilcast::{
    Broadcast, Cache, Demand, Engine, Error, Feed, Library, Memory, Request, Settings, Site,
};

use crate::common::{Sandbox, not_run, random_bytes};
use crate::updates::Living;

const FILE_BYTES: usize = 600_000;

fn settings(active: u32) -> Settings {
    let mut settings = Settings::new(active, active, Memory::T(1));
    settings.demands = Demands::Files;
    settings
}

fn cpu() -> EngineBuilder {
    Engine::builder().backend(BackendKind::Cpu)
}

/// Each of three users asks for the first few files.
fn requests(site: &Site, rounds: u32) -> Vec<Request> {
    let mut requests = Vec::new();
    for user in 1..=3 {
        let cache = Engine::new().place(site, user, rounds).unwrap();
        for file in &site.catalog().files()[..rounds as usize] {
            requests.push(cache.request(&Demand::file(file.name())).unwrap());
        }
    }
    requests
}

fn deliver(engine: &Engine, site: &Site, requests: &[Request]) -> veilcast::Result<Vec<u8>> {
    let mut broadcast = Vec::new();
    engine.deliver(site, requests, &mut broadcast).map(|_| broadcast)
}

/// Delivers from mapped files, and has `change` alter one of them after the first stripe.
fn deliver_while(change: fn(&File)) -> Option<veilcast::Result<()>> {
    let sandbox = Sandbox::with_library(&[FILE_BYTES; 12]);
    let library = Library::open(sandbox.path("lib")).unwrap();
    let site = Engine::new().prepare(&library, &settings(3)).unwrap();
    let requests = requests(&site, 8);
    let expected = deliver(&cpu().build().unwrap(), &site, &requests).unwrap();

    let path = fs::canonicalize(sandbox.path("lib/f5")).unwrap();
    let was_mapped = Arc::new(Mutex::new(None));
    let seen = Arc::clone(&was_mapped);
    let engine = cpu().threads(1).map_files(true).build().unwrap().with_progress(move |progress| {
        if progress.phase == Phase::Deliver && progress.done > 0 {
            seen.lock().unwrap().get_or_insert_with(|| {
                let maps = fs::read_to_string("/proc/self/maps").unwrap_or_default();
                change(&File::options().read(true).write(true).open(&path).unwrap());
                maps.contains(path.to_str().unwrap())
            });
        }
    });
    let result = deliver(&engine, &site, &requests);
    if *was_mapped.lock().unwrap() != Some(true) {
        not_run("a delivery from mapped files, since this system's are read instead");
        return None;
    }
    Some(result.map(|broadcast| assert!(broadcast == expected)))
}

#[test]
fn a_mapped_file_that_is_left_alone_or_only_touched_gives_the_same_broadcast() {
    let touch = |file: &File| file.set_modified(std::time::UNIX_EPOCH).unwrap();
    for change in [|_: &File| {}, touch] {
        deliver_while(change).transpose().unwrap();
    }
}

#[test]
fn a_mapped_file_that_shrinks_or_changes_gives_an_error_and_no_signal() {
    let changes: [fn(&File); 3] = [
        // The second stripe still starts within the file, so its pages are touched.
        |file| file.set_len(130_000).unwrap(),
        |file| file.set_len(0).unwrap(),
        |file| file.write_all_at(b"other", 150_000).unwrap(),
    ];
    for change in changes {
        let Some(result) = deliver_while(change) else { return };
        assert!(matches!(result, Err(Error::LibraryChanged { .. })), "{result:?}");
    }
}

struct Counted(Vec<u8>, Arc<AtomicU64>);

impl ReadAt for Counted {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.1.fetch_add(buffer.len() as u64, Ordering::Relaxed);
        buffer.copy_from_slice(&self.0[offset as usize..][..buffer.len()]);
        Ok(())
    }
}

#[test]
fn the_cpu_reads_only_what_is_not_resident() {
    const TOTAL: u64 = 6 * FILE_BYTES as u64;
    let read = Arc::new(AtomicU64::new(0));
    let file = |n| Source::new("file", Counted(random_bytes(n, FILE_BYTES), Arc::clone(&read)));
    let library = Library::from_files((0..6).map(|n| (format!("f{n}"), file(n)))).unwrap();
    let engine = cpu().build().unwrap();
    let site = engine.prepare(&library, &settings(3)).unwrap();
    let requests = requests(&site, 2);
    let expected = deliver(&engine, &site, &requests).unwrap();
    let bytes_read = |engine: &Engine| {
        read.store(0, Ordering::Relaxed);
        assert!(deliver(engine, &site, &requests).unwrap() == expected);
        read.load(Ordering::Relaxed)
    };

    assert_eq!(engine.retain(&site, 1000).unwrap().bytes(), 0);
    let half = engine.retain(&site, TOTAL / 2).unwrap();
    assert!((TOTAL / 4..=TOTAL / 2).contains(&half.bytes()));
    assert_eq!(bytes_read(&engine), TOTAL - half.bytes());
    let whole = engine.retain(&site, u64::MAX).unwrap();
    drop(half);
    assert_eq!(bytes_read(&engine.with_own_threads()), 0);
    drop(whole);
    assert_eq!(bytes_read(&engine), TOTAL);
}

#[test]
fn a_ceiling_on_memory_changes_no_byte_and_one_too_low_names_what_is_needed() {
    let files = (0..40).map(|n| (format!("f{n}"), random_bytes(n, 250_000)));
    let site = Engine::new().prepare(&Library::from_files(files).unwrap(), &settings(3)).unwrap();
    let requests = requests(&site, 32);
    let expected = deliver(&cpu().threads(32).build().unwrap(), &site, &requests).unwrap();
    let within = |bytes| deliver(&cpu().threads(4).ram(bytes).build().unwrap(), &site, &requests);

    let advice = within(1 << 20).unwrap_err().advice();
    let Some(Advice::MoreRam { bytes }) = advice else { panic!("{advice:?}") };
    for ceiling in [bytes, 2 * bytes, 10 * bytes] {
        assert!(within(ceiling).unwrap() == expected);
    }
}

#[test]
fn hundreds_of_keys_add_up_over_many_windows_and_fetch_dozens_of_slots() {
    let wanted = random_bytes(0, 40 * 30_000);
    let files = [("other", random_bytes(1, 260 * 30_000)), ("wanted", wanted.clone())];
    let mut settings = settings(8);
    settings.packing = Packing::SlotSize(Size::Bytes(30_000));
    let engine = cpu().ram(4 << 20).build().unwrap();
    let site = engine.prepare(&Library::from_files(files).unwrap(), &settings).unwrap();
    let mut feed = Vec::new();
    engine.feed(&site, FeedKind::Whole, &mut feed).unwrap();
    let sandbox = Sandbox::new();
    let (cache, _) =
        engine.fill_folder(sandbox.path("cache"), Feed::open(feed).unwrap(), 3, 200).unwrap();

    let engine = cpu().build().unwrap();
    let others: Vec<Cache> = [1, 8].map(|user| engine.place(&site, user, 40).unwrap()).into();
    let demand = Demand::file("wanted");
    for _ in 0..5 {
        let caches = others.iter().chain([&cache]);
        let requests: Vec<_> = caches.map(|cache| cache.request(&demand).unwrap()).collect();
        let broadcast = Broadcast::open(deliver(&engine, &site, &requests).unwrap()).unwrap();
        let mut file = Vec::new();
        engine.decode(&cache, broadcast, &mut file).unwrap();
        assert!(file == wanted);
    }
    assert_eq!(cache.status().unwrap().keys_left, Some(0));
}

#[test]
fn many_keys_follow_an_update_of_many_slots() {
    let names: Vec<String> = (0..60).map(|n| format!("f{n}")).collect();
    let sizes: Vec<(&str, usize)> = names.iter().map(|name| (name.as_str(), 9000)).collect();
    let mut living = Living::new(&sizes, |settings| settings.demands = Demands::Files);
    let mut cache = living.filled(70);
    let old = Library::from_files(living.files.clone()).unwrap();
    for (seed, name) in (100..).zip(&names[..50]) {
        living.files.insert(name.clone(), random_bytes(seed, 9000));
    }
    let (_, update) = living.publish(Some(&old)).unwrap();
    living.apply(&mut cache, &update).unwrap();
    for name in names.iter().cycle().take(70) {
        living.fetch(&cache, name);
    }
}
