//! Caches and keys that users make for themselves, from feeds.

use std::collections::BTreeMap;
use std::io::{self, Cursor, Read, Write};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use veilcast::planning::{Packing, Scheme, Size};
use veilcast::running::{BackendKind, FeedKind};
use veilcast::storage::{ReadAt, Source, WriteAt};
use veilcast::{Broadcast, Cache, Demand, Engine, Error, Feed, Memory, Settings};

use crate::common::assert_mentions;
use crate::cycles::{any_settings, file_size};
use crate::fixture::{Fixture, name, one_per_slot};
use crate::forge;

/// Storage that can still be looked at when a cache has taken it.
#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Vec<u8>>>);

impl ReadAt for Shared {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

impl WriteAt for Shared {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write_all_at(bytes, offset)
    }
}

impl Write for Shared {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn stream(bytes: &[u8]) -> Source {
    Source::stream("the stream", Cursor::new(bytes.to_vec()))
}

impl Fixture {
    fn feed(&self, kind: FeedKind) -> Vec<u8> {
        let mut feed = Vec::new();
        assert_eq!(self.engine.feed(&self.site, kind, &mut feed).unwrap().bytes, feed.len() as u64);
        feed
    }

    /// A cache from the whole feed, whose coded data is checked against that of `place`.
    fn filled(&self, user: u32, keys: u32) -> Cache {
        let (storage, placed) = (Shared::default(), Mutex::new(Vec::new()));
        let feed = Feed::open(stream(&self.feed(FeedKind::Whole))).unwrap();
        let (cache, _) = self.engine.fill_storage(storage.clone(), feed, user, keys).unwrap();
        self.engine.write_cache(&self.site, user, &placed).unwrap();
        assert!(*storage.0.lock().unwrap() == placed.into_inner().unwrap(), "other coded data");
        cache
    }

    fn add_keys(&self, cache: &Cache, feed: &[u8], keys: u32) -> veilcast::Result<usize> {
        Ok(self.engine.fill(cache, Feed::open(stream(feed))?, keys)?.keys_left)
    }

    fn broadcast_for(&self, cache: &Cache, file: usize) -> Vec<u8> {
        self.deliver(&[cache.request(&Demand::file(name(file))).unwrap()])
    }

    #[track_caller]
    fn fetch(&self, cache: &Cache, file: usize) {
        let broadcast = Broadcast::open(stream(&self.broadcast_for(cache, file))).unwrap();
        assert!(self.decode(cache, broadcast) == self.files[file], "file {file}");
    }
}

fn settings() -> Settings {
    Settings::new(6, 3, Memory::T(1))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 150,
        rng_seed: RngSeed::Fixed(13),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_system_takes_keys_from_either_feed(
        settings in any_settings(),
        sizes in prop::collection::vec(file_size(), 1..7),
        (user, file) in any::<(u32, usize)>(),
    ) {
        let fixture = Fixture::reading(&sizes, &settings, Source::from);
        let tiny = sizes.iter().sum::<usize>() < 400_000;
        prop_assume!(!(tiny && matches!(fixture, Err(Error::Limit { .. } | Error::Invalid { .. }))));
        let (fixture, user, file) = (fixture.unwrap(), 1 + user % settings.users, file % sizes.len());
        let keys = fixture.site.catalog().files()[file].slots() as u32;
        let placed = fixture.engine.place(&fixture.site, user, 0).unwrap();
        let filled = fixture.filled(user, keys);
        fixture.fetch(&filled, file);
        for (cache, kind) in [(&filled, FeedKind::ForKeys), (&placed, FeedKind::Whole)] {
            fixture.add_keys(cache, &fixture.feed(kind), keys).unwrap();
            fixture.fetch(cache, file);
        }
    }
}

/// The library takes two windows of each of two bands, and the keys take two programs.
#[test]
fn keys_add_up_over_windows_bands_and_programs() {
    let fixture = Fixture::new(&[1_100_000; 42], &Settings::new(3, 2, Memory::T(1)));
    let cache = fixture.filled(2, 1);
    fixture.fetch(&cache, 41);
    assert_eq!(fixture.add_keys(&cache, &fixture.feed(FeedKind::ForKeys), 60).unwrap(), 60);
    let requests: Vec<_> =
        (0..42).map(|file| cache.request(&Demand::file(name(file))).unwrap()).collect();
    let broadcast: Arc<[u8]> = fixture.deliver(&[requests[0].clone(), requests[41].clone()]).into();
    for file in [0, 41] {
        let broadcast = Broadcast::open(Source::memory("b", broadcast.clone())).unwrap();
        assert!(
            fixture.decode(&cache, broadcast.for_request(&requests[file])) == fixture.files[file]
        );
    }
}

#[test]
fn the_reference_and_a_checked_back_end_fill_alike() {
    let fixture = Fixture::new(&[250_000, 3, 249_000], &settings());
    for builder in
        [Engine::builder().backend(BackendKind::Reference), Engine::builder().verify(1.0)]
    {
        let engine = builder.build().unwrap();
        let feed = Feed::open(stream(&fixture.feed(FeedKind::Whole))).unwrap();
        let (cache, _) = engine.fill_storage(Mutex::new(Vec::new()), feed, 5, 1).unwrap();
        fixture.fetch(&cache, 2);
    }
}

#[test]
fn a_key_feed_and_all_broadcasts_are_half_of_unicast() {
    const SLOT: usize = 56 << 10;
    let fixture = Fixture::new(&[SLOT; 32], &Settings::new(32, 8, Memory::T(3)));
    let (layout, key_feed) = (fixture.site.catalog().layout(), fixture.feed(FeedKind::ForKeys));
    let caches: Vec<_> = (1..=32).map(|user| fixture.filled(user, 0)).collect();
    caches.iter().for_each(|cache| _ = fixture.add_keys(cache, &key_feed, 8).unwrap());

    let mut sent = key_feed.len();
    for (round, online) in (0..32).zip(caches.chunks(8).cycle()) {
        let wanted = |cache: &Cache| (cache.user() as usize * 5 + round / 4) % 32;
        let ask = |cache: &Cache| cache.request(&Demand::file(name(wanted(cache)))).unwrap();
        let broadcast = fixture.deliver(&online.iter().map(ask).collect::<Vec<_>>());
        sent += broadcast.len();
        for cache in online {
            let decoded = fixture.decode(cache, Broadcast::open(broadcast.clone()).unwrap());
            assert!(decoded == fixture.files[wanted(cache)]);
        }
    }
    let disk = layout.cache_bytes()
        + 8 * layout.key_bytes()
        + fixture.site.catalog().tiers().digest_bytes();
    let unicast = 32.0 * layout.unicast_bytes(disk) as f64;
    let share = sent as f64 / unicast;
    assert!((0.50..0.55).contains(&share), "{share} of unicast");
}

#[test]
fn a_bad_feed_is_refused_and_leaves_the_cache_as_it_was() {
    let fixture = Fixture::new(&[3000, 2000, 900], &settings());
    let foreign = Fixture::new(&[3000, 2000, 901], &settings());
    let cache = fixture.filled(2, 1);
    for kind in [FeedKind::Whole, FeedKind::ForKeys] {
        let good = fixture.feed(kind);
        let changed = |change: &dyn Fn(&mut Vec<u8>)| {
            let mut feed = good.clone();
            change(&mut feed);
            feed
        };
        let forged = |back: usize| {
            changed(&|feed| {
                *feed.iter_mut().nth_back(back).unwrap() ^= 1;
                forge::reseal(feed);
            })
        };
        for (feed, phrase) in [
            (changed(&|feed| *feed.iter_mut().nth_back(1000).unwrap() ^= 1), "fails its checksum"),
            (changed(&|feed| feed[300] ^= 1), "its catalog fails its checksum"),
            (changed(&|feed| feed.truncate(feed.len() - 1)), "cut short"),
            (changed(&|feed| feed.truncate(400)), "cut short"),
            (changed(&|feed| feed.push(0)), "extra bytes"),
            (forged(1000), "fails its hash"),
            (forged(8), "is forged"),
            (foreign.feed(kind), "another placement"),
            (fixture.broadcast_for(&fixture.filled(1, 1), 0), "a broadcast, not a feed"),
        ] {
            let error = fixture.add_keys(&cache, &feed, 5).unwrap_err().to_string();
            assert_mentions(&error, &["the stream", phrase]);
            assert_eq!(cache.status().unwrap().keys_left, Some(1));
        }
    }
    let key_feed = Feed::open(fixture.feed(FeedKind::ForKeys)).unwrap();
    let refused = fixture.engine.fill_storage(Shared::default(), key_feed, 1, 1).unwrap_err();
    assert_mentions(&refused.to_string(), &["cannot make one", "whole feed"]);
    fixture.fetch(&cache, 0);
}

#[test]
fn forged_coded_data_is_found_by_either_feed() {
    let fixture = Fixture::new(&[3000, 2000], &settings());
    let data = Mutex::new(Vec::new());
    fixture.engine.write_cache(&fixture.site, 4, &data).unwrap();
    let mut data = data.into_inner().unwrap();
    *data.iter_mut().nth_back(1200).unwrap() ^= 1;
    let damaged = data.clone();
    forge::reseal(&mut data);
    for kind in [FeedKind::Whole, FeedKind::ForKeys] {
        for (data, phrase) in [(&data, "my data"), (&damaged, "my data is not usable: the record")]
        {
            let data = Source::memory("my data", data.clone());
            let cache = Cache::in_memory(fixture.site.catalog().clone(), data).unwrap();
            let error = fixture.add_keys(&cache, &fixture.feed(kind), 1).unwrap_err();
            assert_mentions(&error.to_string(), &[phrase]);
        }
    }
}

#[test]
fn own_keys_are_spent_before_the_servers() {
    let fixture = Fixture::new(&[300, 200], &settings());
    let cache = fixture.engine.place(&fixture.site, 1, 2).unwrap();
    let feed = Feed::open(fixture.feed(FeedKind::ForKeys)).unwrap();
    let filled = fixture.engine.fill(&cache, feed, 1).unwrap();
    assert_eq!((filled.added, filled.keys_left, filled.server_keys), (1, 3, 2));
    fixture.fetch(&cache, 0);
    let status = cache.status().unwrap();
    assert_eq!((status.keys_left, status.keys_by_tier[0].unwrap().own), (Some(2), 0));
}

#[test]
fn only_verified_stripes_come_out_of_a_forged_broadcast() {
    let fixture = Fixture::new(&[1_000_000, 999_000], &settings());
    let cache = fixture.filled(3, 1);
    let mut broadcast = fixture.broadcast_for(&cache, 0);
    let middle = broadcast.len() / 2;
    broadcast[middle] ^= 1;
    forge::reseal(&mut broadcast);
    let mut released = Vec::new();
    let failed =
        fixture.engine.decode(&cache, Broadcast::open(stream(&broadcast)).unwrap(), &mut released);
    assert!(matches!(failed, Err(Error::Verification { .. })));
    assert!((380_000..=500_000).contains(&released.len()), "{} bytes came out", released.len());
    assert!(fixture.files[0].starts_with(&released));
    fixture.fetch(&cache, 0);
}

#[test]
fn a_stripe_is_released_as_soon_as_it_has_arrived() {
    /// Withholds the rest of the broadcast until the first bytes of the file are out.
    struct Gate(mpsc::Receiver<()>);
    impl Read for Gate {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            self.0.recv_timeout(Duration::from_secs(60)).map(|()| 0).map_err(io::Error::other)
        }
    }
    let fixture = Fixture::new(&[1_000_000, 999_000], &settings());
    let cache = fixture.filled(3, 1);
    let mut head = fixture.broadcast_for(&cache, 0);
    let tail = head.split_off(130_000);
    let (sender, receiver) = mpsc::channel();
    let engine = fixture.engine.with_progress(move |progress| {
        if progress.done > 0 {
            let _ = sender.send(());
        }
    });
    let live =
        Source::stream("live", Cursor::new(head).chain(Gate(receiver)).chain(Cursor::new(tail)));
    let mut file = Vec::new();
    let decoded = engine.decode(&cache, Broadcast::open(live).unwrap(), &mut file).unwrap();
    assert!(decoded.verified_by_stripe && file == fixture.files[0]);
}

#[test]
fn digests_catch_a_forged_combination_that_the_fingerprint_passes() {
    let fixture = Fixture::new(&[300, 300], &one_per_slot(Settings::new(1, 1, Memory::T(0))));
    let sum = Demand::combination([(3, name(0)), (7, name(1))]);
    let passes = |cache: Cache| {
        let mut broadcast = fixture.deliver(&[cache.request(&sum).unwrap()]);
        // The fingerprint's own polynomial, z^32 + z^22 + z^2 + z + 1.
        [32, 22, 2, 1, 0]
            .iter()
            .for_each(|power| *broadcast.iter_mut().nth_back(50 + power).unwrap() ^= 1);
        forge::reseal(&mut broadcast);
        fixture.engine.decode(&cache, Broadcast::open(broadcast).unwrap(), io::sink()).is_ok()
    };
    assert!(passes(fixture.engine.place(&fixture.site, 1, 1).unwrap()));
    assert!(!passes(fixture.filled(1, 1)));
}

#[test]
fn every_file_of_the_decoded_slots_can_be_had() {
    let mut settings = settings();
    settings.packing = Packing::SlotSize(Size::Bytes(200_000));
    // File 0 fills one slot and shares another with 2 and 3. File 1 fills one, and ends in a fourth.
    let fixture = Fixture::new(&[350_000, 360_000, 45_000, 5000, 0], &settings);
    let all_files = |file| {
        let (cache, mut files) = (fixture.filled(1, 2), BTreeMap::new());
        let broadcast = Broadcast::open(stream(&fixture.broadcast_for(&cache, file))).unwrap();
        let decoded = fixture.engine.decode_all_files(&cache, broadcast, |file| {
            let index: usize = file.name().to_string()[1..].parse().unwrap();
            Ok(files.entry(index).or_insert_with(Shared::default).clone())
        });
        assert!(files.iter().all(|(&index, got)| *got.0.lock().unwrap() == fixture.files[index]));
        let bytes: usize = files.keys().map(|&index| fixture.files[index].len()).sum();
        assert_eq!(decoded.unwrap().bytes, bytes as u64);
        files.into_keys().collect::<Vec<_>>()
    };
    assert_eq!([0, 1, 3].map(all_files), [vec![0, 2, 3, 4], vec![1], vec![2, 3]]);
}

#[test]
fn all_the_slots_of_a_request_take_one_pass_over_the_cache() {
    for scheme in [Scheme::Wedge, Scheme::Mds] {
        let mut settings = settings();
        (settings.scheme, settings.packing) =
            (Some(scheme), Packing::SlotSize(Size::Bytes(150_000)));
        let fixture = Fixture::new(&[1_400_000, 100_000], &settings);
        let (data, pack, read) = (Mutex::default(), Mutex::default(), Arc::default());
        fixture.engine.write_cache(&fixture.site, 2, &data).unwrap();
        fixture.engine.rekey(&fixture.site, 2, 10, &pack).unwrap();
        let data = Source::new(
            "data",
            crate::fixture::Counting(data.into_inner().unwrap(), Arc::clone(&read)),
        );
        let cache = Cache::in_memory(fixture.site.catalog().clone(), data).unwrap();
        cache.import(pack.into_inner().unwrap()).unwrap();
        fixture.fetch(&cache, 0);
        let read = read.load(std::sync::atomic::Ordering::Relaxed);
        assert_eq!(read, fixture.site.catalog().layout().cache_bytes(), "{scheme}");
    }
}
