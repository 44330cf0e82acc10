//! What a cache has trusted stays so, and what it uses is what it has checked.

use std::io::{self, Cursor};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use veilcast::planning::{Demands, Globs, Tiering};
use veilcast::reports::Advice;
use veilcast::running::{FeedKind, UpdateQueue};
use veilcast::storage::{ReadAt, Source};
use veilcast::{Broadcast, Cache, Catalog, Demand, Error, Feed, Request, Result, Update};

use crate::common::assert_mentions;
use crate::forge;
use crate::updates::Living;

impl Living {
    pub fn feed(&self) -> Vec<u8> {
        let mut feed = Vec::new();
        self.engine.feed(&self.site, FeedKind::Whole, &mut feed).unwrap();
        feed
    }

    pub fn filled(&self, keys: u32) -> Cache {
        let feed = Feed::open(self.feed()).unwrap();
        self.engine.fill_storage(Mutex::new(Vec::new()), feed, 1, keys).unwrap().0
    }

    pub fn answer(&self, requests: &[&Request]) -> Vec<u8> {
        let requests: Vec<Request> = requests.iter().map(|&it| it.clone()).collect();
        let mut broadcast = Vec::new();
        self.engine.deliver(&self.site, &requests, &mut broadcast).unwrap();
        broadcast
    }

    fn refill(&self, cache: &mut Cache, feed: Vec<u8>) -> Result<usize> {
        self.engine.refill(cache, Feed::open(feed)?, 2).map(|filled| filled.keys_left)
    }
}

#[track_caller]
fn weakened<T>(result: Result<T>) -> Error {
    match result {
        Err(error @ Error::Weakened { .. }) => error,
        Err(other) => panic!("{other}"),
        Ok(_) => panic!("it was taken"),
    }
}

fn three_files() -> Living {
    Living::new(&[("a", 600), ("b", 600), ("c", 600)], |_| {})
}

/// Twenty small files and twenty large, in two tiers.
fn two_tiers() -> Living {
    let names: Vec<String> = (0..40).map(|index| format!("f{index}")).collect();
    let sizes: Vec<_> =
        names.iter().zip(0..).map(|(name, at)| (&name[..], [300, 30_000][at / 20])).collect();
    let living = Living::new(&sizes, |settings| settings.tiers = Tiering::AtMost(2));
    assert_eq!(living.site.catalog().tiers().len(), 2);
    living
}

fn remove(living: &mut Living, files: std::ops::Range<usize>) -> Vec<u8> {
    let names: Vec<String> = files.map(|index| format!("f{index}")).collect();
    living.change(&names.iter().map(|name| (&name[..], None)).collect::<Vec<_>>())
}

#[test]
fn a_later_edition_changes_neither_privacy_nor_demands_nor_users() {
    let mut living = three_files();
    let mut cache = living.filled(3);
    living.change(&[("a", Some(500))]);
    let feed = living.feed();
    for (field, value) in [
        ("/private", json!(false)),
        ("/demands", json!("files")),
        ("/users", json!(3)),
        ("/users", json!(5)),
        ("/tiers/0/parts/0/scheme", json!("mds")),
    ] {
        let change = |json: &mut Value| *json.pointer_mut(field).unwrap() = value.clone();
        let forged = Feed::open(forge::recatalog(&feed, change)).unwrap().allow_weaker_catalog();
        // Not even the user's own word lets it through.
        forged.expect_catalog(&forged.catalog().clone()).unwrap();
        let error = weakened(living.engine.refill(&mut cache, forged, 1));
        assert_mentions(&error.to_string(), &["forged"]);
        assert_eq!(cache.status().unwrap().keys_left, Some(3), "{field}");
    }
    assert_eq!(living.refill(&mut cache, feed).unwrap(), 2);
    living.fetch(&cache, "a");
}

#[test]
fn a_cache_that_was_given_a_trusted_catalog_needs_one_for_each_edition() {
    let folder = tempfile::tempdir().unwrap();
    for way in ["new", "fill", "apply", "never"] {
        let mut living = three_files();
        let path = folder.path().join(way);
        let feed = |living: &Living, is_trusted: bool| {
            let feed = Feed::open(living.feed()).unwrap();
            if is_trusted {
                feed.expect_catalog(living.site.catalog()).unwrap();
            }
            feed
        };
        let (mut cache, _) =
            living.engine.fill_folder(&path, feed(&living, way == "new"), 1, 2).unwrap();
        living.engine.fill(&cache, feed(&living, way == "fill"), 0).unwrap();
        if way == "apply" {
            let update = Update::open(living.change(&[("b", Some(9))])).unwrap();
            update.expect_catalog(living.site.catalog()).unwrap();
            living.engine.apply(&mut cache, update).unwrap();
        }

        for by_feed in [false, true, false] {
            let update = living.change(&[("a", Some(400))]);
            let mut cache = Cache::open(&path).unwrap();
            if way == "never" {
                living.apply(&mut cache, &update).unwrap();
                continue;
            }
            let error = weakened(living.apply(&mut cache, &update));
            assert!(matches!(error.advice(), Some(Advice::TrustedCatalog { .. })), "{way}");
            weakened(living.refill(&mut cache, living.feed()));
            if by_feed {
                living.engine.refill(&mut cache, feed(&living, true), 2).unwrap();
            } else {
                let mut queue = UpdateQueue::leading_to(living.site.catalog().clone());
                queue.push(Update::open(update).unwrap()).unwrap();
                living.engine.apply(&mut cache, queue.next().unwrap().unwrap()).unwrap();
            }
            living.fetch(&cache, "a");
        }
    }
}

#[test]
fn a_crowd_cannot_be_halved_in_one_step_or_in_many() {
    let mut living = two_tiers();
    let mut cache = living.filled(1);
    for removed in [0..5, 5..9, 9..12] {
        let before = living.site.catalog().clone();
        let update = remove(&mut living, removed.clone());
        living.apply(&mut cache, &update).unwrap();
        let shrunk = cache.catalog().crowd_changes(&before).shrunk.unwrap();
        assert_eq!((shrunk.tier, shrunk.files), (0, 20 - removed.end));
        assert_eq!(cache.guarantees().unwrap().crowd, 16);
    }
    let update = remove(&mut living, 12..13);
    let error = weakened(living.apply(&mut cache, &update));
    assert_mentions(&error.to_string(), &["only 7 file", "16"]);
    assert_eq!(error.advice(), Some(Advice::AllowWeakerCatalog));
    weakened(living.refill(&mut cache, living.feed()));

    let allowed = Update::open(update).unwrap().allow_weaker_catalog();
    living.engine.apply(&mut cache, allowed).unwrap();
    assert_eq!(cache.guarantees().unwrap().crowd, 7);
    living.fetch(&cache, "f19");
}

#[test]
fn a_file_cannot_be_left_alone_by_pinning_the_others() {
    let names: Vec<String> = (0..20).map(|index| format!("f{index}")).collect();
    let sizes: Vec<_> = names.iter().map(|name| (&name[..], 300)).collect();
    let mut living = Living::new(&sizes, |settings| settings.pin = Globs::new(["pin/*"]).unwrap());
    let mut cache = living.filled(1);
    for name in &names[1..] {
        let contents = living.files.remove(name).unwrap();
        living.files.insert(format!("pin/{name}"), contents);
    }
    let update = living.change(&[]);
    assert_mentions(&weakened(living.apply(&mut cache, &update)).to_string(), &["only 1 file"]);
}

#[test]
fn another_placement_is_held_to_the_guarantees_of_the_first() {
    let trusted = two_tiers().site.catalog().guarantees();
    let catalog = |change: fn(&mut veilcast::Settings)| -> Catalog {
        Living::new(&[("a", 600), ("b", 600)], change).site.catalog().clone()
    };
    trusted.expect_kept_by(&catalog(|it| it.users = 9)).unwrap();
    let public = catalog(|it| it.private = false);
    assert_eq!(weakened(trusted.expect_kept_by(&public)).advice(), None);
    weakened(trusted.expect_kept_by(&catalog(|it| it.users = 3)));
    weakened(trusted.expect_kept_by(&catalog(|it| it.demands = Demands::Files)));
    weakened(trusted.expect_kept_by(&catalog(|it| it.pin = Globs::new(["a"]).unwrap())));
    assert_eq!(public.guarantees().joined(trusted), trusted);
}

#[test]
fn a_repeated_broadcast_is_refused_whatever_is_pending() {
    let living = three_files();
    for pending in ["a", "b"] {
        let cache = living.filled(2);
        let first = cache.request(&Demand::file("a")).unwrap();
        let old = living.answer(&[&first]);
        let decode = |choose: &dyn Fn(Broadcast) -> Broadcast| {
            let broadcast = choose(Broadcast::open(old.clone()).unwrap());
            living.engine.decode(&cache, broadcast, io::sink()).map(drop)
        };
        decode(&|it| it).unwrap();
        decode(&|it| it.for_demand(&Demand::file("a"))).unwrap();
        cache.request(&Demand::file(pending)).unwrap();
        for refused in [decode(&|it| it), decode(&|it| it.for_demand(&Demand::file(pending)))] {
            assert_eq!(refused.unwrap_err().advice(), Some(Advice::ChooseDecodedRequest));
        }
        decode(&|it| it.for_request(&first)).unwrap();
        assert_eq!(cache.status().unwrap().pending.len(), 1);
    }
}

#[test]
fn answering_one_pending_request_does_not_show_whether_another_is_of_its_bundle() {
    let sizes = [("s/1/a", 200), ("s/1/b", 200), ("s/2/a", 400)];
    let living = Living::new(&sizes, |settings| settings.bundle = Globs::new(["s/*"]).unwrap());
    for second in ["s/1/b", "s/2/a"] {
        let cache = living.filled(2);
        let requests = ["s/1/a", second].map(|name| cache.request(&Demand::file(name)).unwrap());
        let decode = |answered: &Request| {
            let broadcast = Broadcast::open(living.answer(&[answered])).unwrap();
            living.engine.decode(&cache, broadcast.for_demand(&Demand::file(second)), io::sink())
        };
        assert!(matches!(decode(&requests[0]), Err(Error::NotServed { .. })), "{second}");
        decode(&requests[1]).unwrap();
    }
}

/// Storage that changes two bytes once so many bytes have been read.
struct Fickle {
    bytes: Vec<u8>,
    honest_for: u64,
    read: Arc<AtomicU64>,
}

impl ReadAt for Fickle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.bytes.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let mut bytes = self.bytes.clone();
        if self.read.fetch_add(buffer.len() as u64, Ordering::Relaxed) >= self.honest_for {
            let end = bytes.len();
            bytes[end - 20] ^= 1;
            bytes[end - 40] ^= 1;
        }
        io::Read::read_exact(&mut &bytes[offset as usize..], buffer)
    }
}

#[test]
fn an_update_that_changes_while_it_is_applied_is_refused_or_has_no_effect() {
    let mut living = three_files();
    let mut caches = [(); 4].map(|()| living.filled(3));
    let bytes = living.change(&[("a", Some(600))]);
    let len = bytes.len() as u64;
    for (cache, honest_for) in caches.iter_mut().zip([100, len, 2 * len, 3 * len]) {
        let read = Arc::new(AtomicU64::new(0));
        let source = Fickle { bytes: bytes.clone(), honest_for, read: Arc::clone(&read) };
        let applied = living.engine.apply(cache, Update::open(Source::new("u", source)).unwrap());
        assert_eq!(applied.is_ok(), honest_for > 100);
        if applied.is_ok() {
            for name in ["a", "b", "c"] {
                living.fetch(cache, name);
            }
        }
    }
}

#[test]
fn replacing_the_keys_leaves_none_that_a_copy_of_the_cache_has() {
    let living = three_files();
    let mut cache = living.filled(3);
    let pending = cache.request(&Demand::file("a")).unwrap();
    let mut cut = living.feed();
    cut.pop();
    let cut = Feed::open(Source::stream("cut", Cursor::new(cut))).unwrap();
    assert!(living.engine.replace_keys(&mut cache, cut, 1).is_err());
    assert_eq!(cache.status().unwrap().keys_left, Some(2));

    let filled =
        living.engine.replace_keys(&mut cache, Feed::open(living.feed()).unwrap(), 1).unwrap();
    assert_eq!((filled.discarded, filled.keys_left), (3, 1));
    assert!(cache.request(&Demand::file("a")).unwrap() != pending);
    living.fetch(&cache, "a");
}

#[test]
fn a_request_says_how_many_of_the_servers_keys_it_spends() {
    let living = three_files();
    let cache = living.engine.place(&living.site, 1, 1).unwrap();
    living.engine.fill(&cache, Feed::open(living.feed()).unwrap(), 1).unwrap();
    let spent = ["a", "b"].map(|name| cache.request(&Demand::file(name)).unwrap().server_keys());
    assert_eq!(spent, [0, 1]);
}
