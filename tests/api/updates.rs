//! What an update costs and reports, and what is refused.

use std::collections::BTreeMap;

use veilcast::planning::{Demands, Globs, Packing, Scheme};
use veilcast::reports::{Advice, Applied, Updated};
use veilcast::running::FeedKind;
use veilcast::{
    Broadcast, Cache, Catalog, Demand, Engine, Error, Feed, Library, Memory, Result, Settings,
    Site, Update,
};

use crate::common::{assert_mentions, random_bytes};
use crate::fixture::seeded_engine;
use crate::forge;

/// No stripe of these tests is longer.
const STRIPE: u64 = 113 << 10;

pub struct Living {
    pub engine: Engine,
    pub files: BTreeMap<String, Vec<u8>>,
    pub site: Site,
}

impl Living {
    pub fn new(sizes: &[(&str, usize)], change: impl FnOnce(&mut Settings)) -> Self {
        let file = |(&(name, size), seed): (&(&str, usize), u64)| {
            (name.to_owned(), random_bytes(seed, size))
        };
        let (engine, files): (_, BTreeMap<_, _>) =
            (seeded_engine(), sizes.iter().zip(0..).map(file).collect());
        let mut settings = Settings::new(4, 3, Memory::T(1));
        change(&mut settings);
        let site = engine.prepare(&Library::from_files(files.clone()).unwrap(), &settings).unwrap();
        Self { engine, files, site }
    }

    /// Gives each file new contents of a size, or removes it. Returns the report and the update.
    fn try_change(
        &mut self,
        changes: &[(&str, Option<usize>)],
        keep_old: bool,
    ) -> Result<(Updated, Vec<u8>)> {
        let old = Library::from_files(self.files.clone()).unwrap();
        for (&(name, size), seed) in
            changes.iter().zip(100 * u64::from(self.site.catalog().edition() + 1)..)
        {
            match size {
                Some(size) => self.files.insert(name.to_owned(), random_bytes(seed, size)),
                None => self.files.remove(name),
            };
        }
        self.publish(keep_old.then_some(&old))
    }

    /// Updates the site to the files as they are now.
    pub fn publish(&mut self, old: Option<&Library>) -> Result<(Updated, Vec<u8>)> {
        let library = Library::from_files(self.files.clone()).unwrap();
        let mut update = Vec::new();
        let updated = self.engine.update(&self.site, &library, old, &mut update)?;
        self.site = Site::with_catalog(&library, updated.site.catalog().clone()).unwrap();
        Ok((updated, update))
    }

    pub fn change(&mut self, changes: &[(&str, Option<usize>)]) -> Vec<u8> {
        self.try_change(changes, true).unwrap().1
    }

    pub fn apply(&self, cache: &mut Cache, update: &[u8]) -> Result<Applied> {
        self.engine.apply(cache, Update::open(update.to_vec())?)
    }

    fn get(&self, cache: &Cache, demand: &Demand) -> Vec<u8> {
        let (mut broadcast, mut file) = (Vec::new(), Vec::new());
        self.engine.deliver(&self.site, &[cache.request(demand).unwrap()], &mut broadcast).unwrap();
        self.engine.decode(cache, Broadcast::open(broadcast).unwrap(), &mut file).unwrap();
        file
    }

    #[track_caller]
    pub fn fetch(&self, cache: &Cache, name: &str) {
        assert!(self.get(cache, &Demand::file(name)) == self.files[name], "{name}");
    }
}

/// Each file's slots and offsets.
fn places(catalog: &Catalog) -> BTreeMap<String, String> {
    let json: serde_json::Value = serde_json::from_str(&catalog.to_json()).unwrap();
    let place = |file: &serde_json::Value| {
        (file["name"].as_str().unwrap().into(), file["pieces"].to_string())
    };
    json["files"].as_array().unwrap().iter().map(place).collect()
}

#[test]
fn an_update_costs_the_changed_bytes_and_little_more() {
    const SLOT: usize = 2_000_000;
    let mut sizes = vec![("big", SLOT), ("left", 900_000), ("middle", 40_000), ("right", 30_000)];
    let small: Vec<String> = (0..2000).map(|index| format!("small/{index}")).collect();
    sizes.extend(small.iter().map(|name| (name.as_str(), 500)));
    for demands in [Demands::Any, Demands::Files] {
        for keep_old in [true, false] {
            let mut living = Living::new(&sizes, |settings| settings.demands = demands);
            let mut cache = living.engine.place(&living.site, 2, 4).unwrap();
            for (name, size) in
                [("middle", 35_000), ("small/7", 600), ("big", SLOT), ("new", 1_500_000)]
            {
                let (old, before) =
                    (living.files.get(name).map_or(0, Vec::len), places(living.site.catalog()));
                let (updated, update) = living.try_change(&[(name, Some(size))], keep_old).unwrap();
                let anchor =
                    if demands == Demands::Files && updated.new_slots > 0 { SLOT } else { 0 };
                let most = (old + size) as u64 * 6 / 5 + 2 * STRIPE + anchor as u64;
                assert!(updated.bytes <= most, "{name}: {} bytes, over {most}", updated.bytes);
                if keep_old && anchor == 0 {
                    assert!(
                        updated.bytes < (old + size + 600) as u64,
                        "no catalog, and no neighbours"
                    );
                }
                assert_eq!(updated.new_slots > 0, name == "new");
                let after = places(living.site.catalog());
                assert!(
                    before.iter().all(|(other, place)| other == name || after[other] == *place)
                );
                let applied = living.apply(&mut cache, &update).unwrap();
                assert_eq!(applied.void_tiers, updated.void_tiers);
                assert_eq!(updated.void_tiers.is_empty(), keep_old || old == 0);
            }
            if !keep_old {
                cache = restocked(&living, cache);
            }
            ["middle", "left", "small/8", "new"].iter().for_each(|name| living.fetch(&cache, name));
        }
    }
}

fn restocked(living: &Living, cache: Cache) -> Cache {
    assert_eq!(cache.status().unwrap().keys_left, Some(0));
    let mut feed = Vec::new();
    living.engine.feed(&living.site, FeedKind::ForKeys, &mut feed).unwrap();
    living.engine.fill(&cache, Feed::open(feed).unwrap(), 4).unwrap();
    cache
}

#[test]
fn a_rename_moves_no_data_and_needs_no_old_files() {
    let mut living = Living::new(&[("a", 500_000), ("b", 400_000)], |_| {});
    let (mut cache, before) =
        (living.engine.place(&living.site, 1, 2).unwrap(), places(living.site.catalog()));
    let (a, b) = (living.files.remove("a").unwrap(), living.files.remove("b").unwrap());
    living.files.extend([("b".to_owned(), a), ("c".to_owned(), b)]);
    let (updated, update) = living.try_change(&[], false).unwrap();
    assert!(updated.bytes < 600 && updated.lost.is_empty() && !updated.is_wasteful());
    assert_eq!(places(living.site.catalog())["b"], before["a"]);
    assert_eq!(living.apply(&mut cache, &update).unwrap().keys_left, Some(2));
    ["b", "c"].iter().for_each(|name| living.fetch(&cache, name));
}

#[test]
fn fingerprints_follow_so_that_combinations_still_decode() {
    for keep_old in [true, false] {
        let sizes = [("a", 3000), ("b", 1000), ("c", 900)];
        let mut living = Living::new(&sizes, |settings| settings.packing = Packing::OnePerSlot);
        living
            .try_change(&[("a", Some(2000)), ("c", None), ("d", Some(5)), ("e", Some(7))], keep_old)
            .unwrap();
        let cache = living.engine.place(&living.site, 1, 1).unwrap();
        let mut sum = vec![0; 2000];
        living
            .files
            .values()
            .for_each(|file| sum.iter_mut().zip(file).for_each(|(sum, byte)| *sum ^= byte));
        assert_eq!(
            living.get(&cache, &Demand::combination(living.files.keys().map(|name| (1, name)))),
            sum
        );
    }
}

#[test]
fn updates_come_in_order_and_a_refusal_says_which() {
    let sizes = [("a", 3000), ("b", 2000)];
    let (mut living, mut fork, mut other) = (
        Living::new(&sizes, |_| {}),
        Living::new(&sizes, |_| {}),
        Living::new(&sizes[..1], |_| {}),
    );
    let mut cache = living.engine.place(&living.site, 1, 3).unwrap();
    let stale = cache.request(&Demand::file("a")).unwrap();
    let updates = [1, 2, 3].map(|size| living.change(&[("c", Some(size))]));

    let error = living.engine.deliver(&living.site, &[stale], Vec::new()).unwrap_err();
    assert!(
        matches!(error.advice(), Some(Advice::ApplyUpdates { first: 1, last: 3, .. })),
        "{error}"
    );
    let error = living.apply(&mut cache, &updates[2]).unwrap_err();
    assert!(
        matches!(error.advice(), Some(Advice::ApplyUpdates { first: 1, last: 2, .. })),
        "{error}"
    );
    let error = living.apply(&mut cache, &other.change(&[("c", Some(1))])).unwrap_err();
    assert_mentions(&error.to_string(), &["another placement"]);
    assert_eq!(cache.status().unwrap().pending.len(), 1);

    assert_eq!(living.apply(&mut cache, &updates[0]).unwrap().retired, 1);
    let error = living.apply(&mut cache, &fork.change(&[("d", Some(1))])).unwrap_err();
    assert_eq!(error.advice(), Some(Advice::StartAgain));
    let repeated =
        [0, 1, 0, 1, 2, 2].map(|index| living.apply(&mut cache, &updates[index]).unwrap().repeated);
    assert_eq!(repeated, [true, false, true, true, false, true]);
    let (nothing, empty) = living.try_change(&[], true).unwrap();
    assert!(nothing.is_empty() && living.apply(&mut cache, &empty).unwrap().repeated);
    living.fetch(&cache, "c");
}

#[test]
fn every_changed_byte_of_an_update_is_refused_with_or_without_its_checksums() {
    for (demands, keep_old) in [(Demands::Files, true), (Demands::Any, false)] {
        let sizes = [("a", 1500), ("b", 700), ("c", 300), ("empty", 0)];
        let mut living = Living::new(&sizes, |settings| settings.demands = demands);
        let mut cache = living.engine.place(&living.site, 1, 1).unwrap();
        let update = living.try_change(&[("c", Some(200)), ("d", Some(1400))], keep_old).unwrap().1;
        let mut forgeries = 0;
        for at in 0..update.len() {
            let mut changed = update.clone();
            changed[at] ^= 1;
            assert!(living.apply(&mut cache, &changed).is_err(), "byte {at}");
            forge::reseal(&mut changed);
            // The origin only words an error.
            if changed != update && !(forge::HEADER + 64..forge::HEADER + 96).contains(&at) {
                let outcome = living.apply(&mut cache, &changed);
                forgeries += usize::from(matches!(outcome, Err(Error::Verification { .. })));
                assert!(outcome.is_err(), "byte {at}, resealed");
            }
        }
        assert!(forgeries > 1600 && cache.catalog().edition() == 0);
        living.apply(&mut cache, &update).unwrap();
        living.fetch(&if keep_old { cache } else { restocked(&living, cache) }, "d");
    }
}

#[test]
fn pins_and_bundles_are_respected() {
    let sizes =
        [("big", 9000), ("pin/a", 100), ("show/1/a", 3000), ("show/1/b", 3000), ("x", 2500)];
    let mut living = Living::new(&sizes, |settings| {
        (settings.pin, settings.bundle) =
            (Globs::new(["pin/*"]).unwrap(), Globs::new(["show/*"]).unwrap());
    });
    let mut cache = living.engine.place(&living.site, 1, 3).unwrap();
    // The bundle shares its slot with `x`, and must move to grow.
    let changes = [("pin/b", Some(200_000)), ("show/1/c", Some(2000)), ("show/2/a", Some(10))];
    let (updated, update) = living.try_change(&changes, false).unwrap();
    assert!(updated.void_tiers.is_empty(), "what moves is still in the library");
    living.apply(&mut cache, &update).unwrap();
    let mut pinned = Vec::new();
    cache.read_pinned("pin/b", &mut pinned).unwrap();
    assert!(pinned == living.files["pin/b"]);
    assert_eq!(cache.catalog().find_bundle("show/1").unwrap().files.len(), 3);
    ["show/1/a", "show/1/c", "show/2/a"].iter().for_each(|name| living.fetch(&cache, name));

    let update = living.change(&[("show/1/d", Some(1001))]);
    living.apply(&mut cache, &update).unwrap();
    let bundle = cache.catalog().find_bundle("show/1").unwrap();
    let slots = bundle.files.iter().flat_map(|file| file.places()).map(|(slot, _)| slot);
    assert_eq!(std::collections::BTreeSet::from_iter(slots).len(), 2, "9001 bytes span two slots");
}

#[test]
fn it_says_when_a_new_placement_would_be_cheaper() {
    let mut living =
        Living::new(&["a", "b", "c", "d", "e", "f", "g", "h"].map(|name| (name, 8000)), |_| {});
    let mut is_wasteful = |name| living.try_change(&[(name, None)], true).unwrap().0.is_wasteful();
    assert_eq!([is_wasteful("a"), is_wasteful("b")], [false, true]);
}

#[test]
fn what_cannot_be_followed_is_refused_with_the_reason() {
    let mut living = Living::new(&[("a", 300), ("b", 300)], |settings| {
        (settings.scheme, settings.demands) = (Some(Scheme::VirtualUsers), Demands::Files);
    });
    let error = living.try_change(&[("a", Some(5))], true).unwrap_err();
    assert_mentions(
        &error.to_string(),
        &["virtual-users cannot be updated", "place the library anew"],
    );

    let living = Living::new(&[("a", 300), ("b", 300)], |_| {});
    let library = |a: u64| {
        Library::from_files([("a", random_bytes(a, 300)), ("b", random_bytes(1, 300))]).unwrap()
    };
    let error =
        living.engine.update(&living.site, &library(7), Some(&library(8)), Vec::new()).unwrap_err();
    assert_mentions(&error.to_string(), &["not the version that the site has"]);
}

#[test]
fn an_abandoned_request_retires_its_key() {
    let living = Living::new(&[("a", 300), ("b", 300)], |_| {});
    let (cache, demand) = (living.engine.place(&living.site, 1, 2).unwrap(), Demand::file("a"));
    let (first, mut broadcast) = (cache.request(&demand).unwrap(), Vec::new());
    living.engine.deliver(&living.site, std::slice::from_ref(&first), &mut broadcast).unwrap();
    assert_eq!(
        [Demand::file("b"), demand.clone(), demand.clone()].map(|it| cache.abandon(&it).unwrap()),
        [false, true, false]
    );
    let status = cache.status().unwrap();
    assert_eq!((status.keys_left, status.pending.len()), (Some(1), 0));
    let decoded = living.engine.decode(&cache, Broadcast::open(broadcast).unwrap(), Vec::new());
    assert!(matches!(decoded, Err(Error::NotServed { .. })));
    assert_ne!(cache.request(&demand).unwrap().as_bytes(), first.as_bytes());
}
