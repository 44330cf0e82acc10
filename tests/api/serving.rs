//! The calls on which a server and an edge of one's own can be built.

use std::sync::{Arc, Mutex};

use veilcast::planning::{Demands, Scheme, Tiering};
use veilcast::running::FeedKind;
use veilcast::{Broadcast, Cache, Demand, Engine, Error, Feed, Memory, Settings, Site};

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::fixture::{Fixture, name};

/// Two tiers, and the last file pinned.
fn tiered() -> Fixture {
    let mut settings = Settings::new(3, 3, Memory::T(1));
    (settings.tiers, settings.pin) = (Tiering::AtMost(2), name(32).parse().unwrap());
    Fixture::new(&[&[900; 16][..], &[150_000; 16], &[300_000]].concat(), &settings)
}

fn under(scheme: Scheme) -> Fixture {
    let mut settings = Settings::new(3, 2, Memory::T(1));
    (settings.scheme, settings.demands) = (Some(scheme), Demands::Files);
    Fixture::new(&[5 << 20, 700_000, 0], &settings)
}

#[test]
fn any_range_of_a_feed_is_as_it_would_be_written() {
    for Fixture { engine, site, .. } in [tiered(), under(Scheme::Wedge), under(Scheme::Mds)] {
        let site = Arc::new(site);
        for kind in [FeedKind::Whole, FeedKind::ForKeys] {
            let (mut feed, reader) = (Vec::new(), engine.feed_reader(site.clone(), kind).unwrap());
            engine.feed(&site, kind, &mut feed).unwrap();
            assert_eq!(reader.size(), feed.len() as u64);
            let random = random_bytes(1, 8 * 40);
            let ends = random
                .chunks(8)
                .map(|it| usize::from_le_bytes(it.try_into().unwrap()) % feed.len());
            let mut ends: Vec<usize> = ends.chain([0, 0, 1, feed.len() - 3, feed.len()]).collect();
            ends.sort_unstable();
            for range in ends.windows(2).map(|ends| ends[0]..ends[1]) {
                let mut bytes = vec![0xff; range.len()];
                reader.read(&mut bytes, range.start as u64).unwrap();
                assert!(bytes == feed[range.clone()], "{range:?}");
            }
            assert!(
                [feed.len() as u64, u64::MAX].iter().all(|&at| reader.read(&mut [0], at).is_err())
            );
        }
    }
}

#[test]
fn each_tier_gets_its_own_number_of_keys() {
    let Fixture { engine, site, .. } = &tiered();
    let cache = engine.place(site, 1, 0).unwrap();
    let stocks = || {
        Vec::from_iter(cache.status().unwrap().keys_by_tier.iter().map(|it| it.map(|it| it.left)))
    };
    let pack = Mutex::new(Vec::new());
    engine.rekey_tiers(site, 1, &[0, 2, 9], &pack).unwrap();
    assert_eq!(cache.import(pack.into_inner().unwrap()).unwrap().added, 2);
    assert_eq!(stocks(), [Some(0), Some(2), None]);

    let mut feed = Vec::new();
    engine.feed(site, FeedKind::ForKeys, &mut feed).unwrap();
    let fill = |keys: &[u32]| engine.fill_tiers(&cache, Feed::open(feed.clone()).unwrap(), keys);
    assert_eq!(fill(&[3, 1, 0]).unwrap().added, 3);
    assert_eq!(stocks(), [Some(3), Some(3), None]);
    assert_mentions(&fill(&[1]).unwrap_err().to_string(), &["3 tiers"]);
    assert!(engine.rekey_tiers(site, 1, &[0, 0, 1], &Mutex::new(Vec::new())).is_err());
}

#[test]
fn a_servers_digests_let_a_cache_verify_each_stripe() {
    for fixture in [tiered(), under(Scheme::VirtualUsers), under(Scheme::Uncoded)] {
        let (Fixture { engine, site, files }, sandbox) = (&fixture, Sandbox::new());
        let written = |write: &dyn Fn(&Mutex<Vec<u8>>)| {
            let bytes = Mutex::default();
            write(&bytes);
            bytes.into_inner().unwrap()
        };
        let data = written(&|to| drop(engine.write_cache(site, 2, to).unwrap()));
        let [foreign, digests] =
            [1, 2].map(|user| written(&|to| engine.write_digests(site, user, to).unwrap()));
        let create = |digests| {
            Cache::create_with_digests(sandbox.path("cache"), site.catalog(), data.clone(), digests)
        };
        assert!(matches!(create(foreign), Err(Error::Foreign { .. })) && !sandbox.exists("cache"));

        let cache = create(digests).unwrap();
        if site.catalog().tiers().needs_keys() {
            cache.import(written(&|to| drop(engine.rekey(site, 2, 1, to).unwrap()))).unwrap();
        }
        let (request, mut file) = (cache.request(&Demand::file(name(0))).unwrap(), Vec::new());
        let broadcast = Broadcast::open(fixture.deliver(&[request])).unwrap();
        assert!(
            engine
                .with_own_threads()
                .decode(&cache, broadcast, &mut file)
                .unwrap()
                .verified_by_stripe
        );
        assert!(file == files[0]);
    }
}

#[test]
fn a_pinned_file_is_read_at_any_offset() {
    let Fixture { engine, site, files } = &tiered();
    let cache = engine.place(site, 1, 0).unwrap();
    for range in [0..1, 100_000..250_000, 299_999..300_000, 300_000..300_000] {
        let mut bytes = vec![0; range.len()];
        cache.read_pinned_at(name(32), &mut bytes, range.start as u64).unwrap();
        assert!(bytes == files[32][range]);
    }
    for (file, offset) in [(32, 300_000), (32, u64::MAX), (0, 0)] {
        assert!(cache.read_pinned_at(name(file), &mut [0], offset).is_err());
    }
}

#[test]
fn a_site_that_is_open_finds_its_next_edition_and_the_update_to_it() {
    let (sandbox, engine) = (Sandbox::with_library(&[1000; 3]), Engine::new());
    let [library, folder, update] = ["lib", "site", "update"].map(|name| sandbox.path(name));
    engine.place_folder(&library, &folder, &Settings::new(2, 2, Memory::T(1)), []).unwrap();
    let first = Site::open(&library, &folder).unwrap();
    assert!(first.reopen().unwrap().is_none() && !first.is_busy());

    sandbox.write("lib/f1", b"new");
    let (busy, watched) =
        (Arc::new(Mutex::new(Vec::new())), Site::open(&library, &folder).unwrap());
    let seen = Arc::clone(&busy);
    let watching = engine.with_progress(move |_| seen.lock().unwrap().push(watched.is_busy()));
    watching.update_folder(&library, &folder, None, &update).unwrap();
    assert!(busy.lock().unwrap().contains(&true));

    let second = first.reopen().unwrap().unwrap();
    engine.check_library(&second).unwrap();
    assert_eq!(second.modified()[1], sandbox.path("lib/f1").metadata().unwrap().modified().ok());
    let bytes = sandbox.read("update");
    std::fs::remove_file(update).unwrap();
    let id = first.catalog().id().to_string().parse().unwrap();
    assert!(sandbox.read(second.update_after(id).unwrap()) == bytes);
    assert!(
        second.update_after(second.catalog().id()).is_none() && second.reopen().unwrap().is_none()
    );
}
