//! The victim draws a key, applies an update, and only then asks. Its secret is now the pad and the
//! elements that it draws for new slots.

use crate::{Secret, forge};
use std::io;
use std::sync::Mutex;
use veilcast::planning::{Demands, Scheme};
use veilcast::running::FeedKind;
use veilcast::{Broadcast, Cache, Demand, Error, Feed, Library, Request, Site, Update};

use crate::common::random_bytes;
use crate::container::Envelope;
use crate::{
    Dice, Distribution, PADDED, Pads, VICTIM, World, combination, distinct, files, settings, tally,
};

/// A world of three files, and what it becomes.
struct Story {
    world: World,
    site: Site,
    update: Vec<u8>,
    new_slots: u32,
    /// Where the victim draws its own key, the feed that it does that from.
    feed: Option<Vec<u8>>,
    demands: Vec<Demand>,
}

fn library(files: &[(&str, u64)]) -> Library {
    Library::from_files(files.iter().map(|&(name, seed)| (name, random_bytes(seed, 12)))).unwrap()
}

const BEFORE: [(&str, u64); 3] = [("f0", 0), ("f1", 1), ("f2", 2)];
const ADDITION: [(&str, u64); 5] = [("f0", 0), ("f1", 1), ("f2", 2), ("f3", 3), ("f4", 4)];
const OTHERS: [&[(&str, u64)]; 4] = [
    &[("f0", 0), ("f1", 9), ("f2", 2)],
    &[("f0", 0), ("f1", 1)],
    &[("f0", 0), ("f1", 1), ("g", 2)],
    &[("f0", 8), ("f1", 1), ("g", 2), ("h", 7)],
];

impl Story {
    fn new(scheme: Scheme, demands: Demands, after: &[(&str, u64)]) -> Self {
        let (world, mut update) = (World::new(&[12; 3], &settings(scheme, demands)), Vec::new());
        let updated = world
            .engine
            .update(&world.site, &library(after), Some(&library(&BEFORE)), &mut update)
            .unwrap();
        let mut wanted: Vec<Demand> = after.iter().map(|(name, _)| Demand::file(name)).collect();
        match demands {
            Demands::Files => {}
            _ => wanted.push(Demand::combination(after.iter().map(|(name, _)| (1, name)))),
        }
        Self {
            world,
            site: updated.site,
            update,
            new_slots: updated.new_slots,
            feed: None,
            demands: wanted,
        }
    }

    fn with_own_keys(self) -> Self {
        let mut feed = Vec::new();
        self.world.engine.feed(&self.world.site, FeedKind::Whole, &mut feed).unwrap();
        Self { feed: Some(feed), ..self }
    }

    /// A cache of the first edition.
    fn cache(&self, secret: &Secret) -> Cache {
        let Some(feed) = &self.feed else { return self.world.cache(VICTIM, secret, 1) };
        let secret = [&secret[..], &[vec![7; 32]]].concat().into();
        *self.world.dice.lock().unwrap() = Dice { tickets: 0, secret };
        let feed = Feed::open(feed.clone()).unwrap();
        self.world.engine.fill_storage(Mutex::new(Vec::new()), feed, VICTIM, 1).unwrap().0
    }

    /// A cache for each equally likely secret.
    fn caches(&self, bits: u32) -> impl Iterator<Item = Cache> {
        let World { engine, dice, .. } = &self.world;
        let fresh = move |index: u32| {
            (0..self.new_slots).map(|at| (index >> (bits * at)) as u8 % (1 << bits)).collect()
        };
        self.world.secrets(Pads::Coset(bits), 1).into_iter().flat_map(move |secret| {
            (0..1 << (bits * self.new_slots)).map(move |index| {
                let mut cache = self.cache(&secret);
                let secret = (self.new_slots > 0).then(|| fresh(index)).into_iter().collect();
                *dice.lock().unwrap() = Dice { tickets: 0, secret };
                engine.apply(&mut cache, Update::open(self.update.clone()).unwrap()).unwrap();
                assert!(dice.lock().unwrap().secret.is_empty(), "part of the secret went unused");
                cache
            })
        })
    }

    /// The exchange must work, and the engine checks the file's hash.
    fn view(&self, cache: &Cache, demand: &Demand) -> Vec<u8> {
        let request = cache.request(demand).unwrap();
        let mut broadcast = Vec::new();
        self.world
            .engine
            .deliver(&self.site, std::slice::from_ref(&request), &mut broadcast)
            .unwrap();
        let view = [request.as_bytes(), &broadcast].concat();
        self.world.engine.decode(cache, Broadcast::open(broadcast).unwrap(), io::sink()).unwrap();
        view
    }

    fn distribution(&self, bits: u32, demand: &Demand) -> Distribution {
        tally(self.caches(bits).map(|cache| self.view(&cache, demand)))
    }

    fn distinguishable(&self) -> usize {
        distinct(self.demands.iter().map(|demand| self.distribution(1, demand)))
    }
}

#[test]
fn every_kind_of_update_keeps_every_demand_hidden() {
    for scheme in PADDED {
        for demands in [Demands::Any, Demands::Binary, Demands::Files] {
            for after in OTHERS.into_iter().chain([&ADDITION[..]]) {
                assert_eq!(
                    Story::new(scheme, demands, after).distinguishable(),
                    1,
                    "{scheme}, {demands}, {after:?}"
                );
            }
        }
    }
    let story = Story::new(Scheme::Wedge, Demands::Any, &ADDITION[..4]);
    let mixtures = [combination(&[1]), combination(&[0, 0, 0, 1]), combination(&[2, 0, 1, 3])];
    assert_eq!(distinct(mixtures.iter().map(|demand| story.distribution(2, demand))), 1);
}

#[test]
fn so_does_it_with_keys_that_the_victim_drew() {
    for demands in [Demands::Binary, Demands::Files] {
        for after in OTHERS.into_iter().chain([&ADDITION[..]]) {
            let story = Story::new(Scheme::Wedge, demands, after).with_own_keys();
            assert_eq!(story.distinguishable(), 1, "{demands}, {after:?}");
        }
    }
    // The control: a server that knows the whole secret tells all the demands apart.
    let story = Story::new(Scheme::Wedge, Demands::Files, &ADDITION).with_own_keys();
    let view = |demand| story.view(&story.caches(1).next().unwrap(), demand);
    assert_eq!(distinct(story.demands.iter().map(|it| tally([view(it)].into_iter()))), 5);
}

#[test]
fn a_forged_update_fails_whatever_the_secret_and_leaves_the_key_as_it_was() {
    let story = Story::new(Scheme::Wedge, Demands::Files, OTHERS[3]).with_own_keys();
    let World { engine, site, .. } = &story.world;
    assert_eq!(story.distinguishable(), 1);
    for at in Envelope::parse(&story.update).unwrap().seal.end..story.update.len() - 8 {
        let mut forged = story.update.clone();
        forged[at] ^= 1;
        forge::reseal(&mut forged);
        let views = |demand: &Demand| {
            tally(story.world.secrets(Pads::Coset(1), 1).iter().map(|secret| {
                let mut cache = story.cache(secret);
                let error = engine.apply(&mut cache, Update::open(forged.clone()).unwrap());
                assert!(matches!(error, Err(Error::Verification { .. })), "byte {at}");
                let request = cache.request(demand).unwrap();
                let mut broadcast = Vec::new();
                engine.deliver(site, std::slice::from_ref(&request), &mut broadcast).unwrap();
                engine.decode(&cache, Broadcast::open(broadcast).unwrap(), io::sink()).unwrap();
                request.as_bytes().to_vec()
            }))
        };
        assert_eq!(distinct(files(3).iter().map(views)), 1, "byte {at}");
    }
}

/// The vector of a request of format version 1.
fn vector(request: &Request) -> Vec<u8> {
    let mut header = Envelope::parse(request.as_bytes()).unwrap().header;
    header.take(32 + 4 + 4 + 16).unwrap();
    header.bytes().unwrap().to_vec()
}

/// The control takes the anchor's share out of each real query again, which leaves the query of a
/// pad that was merely extended.
#[test]
fn merely_extending_a_pad_of_fixed_sum_would_leak() {
    let story = Story::new(Scheme::Wedge, Demands::Files, &ADDITION);
    let views = |merely_extended: bool| {
        distinct(story.demands.iter().zip(0..).map(|(demand, slot)| {
            tally(story.caches(1).map(|cache| {
                let mut query = vector(&cache.request(demand).unwrap());
                let new_elements = query[3] ^ query[4] ^ u8::from(slot >= 3);
                query[0] ^= new_elements * u8::from(merely_extended);
                query
            }))
        }))
    };
    // It tells the old files from the new.
    assert_eq!([views(false), views(true)], [1, 2]);
}

#[test]
fn a_pending_request_is_never_repeated_after_an_update() {
    let world = World::new(&[12; 3], &settings(Scheme::Wedge, Demands::Binary));
    let mut update = Vec::new();
    world
        .engine
        .update(&world.site, &library(OTHERS[0]), Some(&library(&BEFORE)), &mut update)
        .unwrap();
    let views = |demand: &Demand, updated: bool| {
        tally(world.secrets(Pads::Coset(1), 2).iter().map(|secret| {
            let mut cache = world.cache(VICTIM, secret, 2);
            let first = cache.request(&Demand::file("f0")).unwrap();
            if updated {
                world.engine.apply(&mut cache, Update::open(update.clone()).unwrap()).unwrap();
            }
            [first.as_bytes(), cache.request(demand).unwrap().as_bytes()].concat()
        }))
    };
    // The control: without an update, a repeat shows.
    let counts =
        [true, false].map(|updated| distinct(files(3).iter().map(|demand| views(demand, updated))));
    assert_eq!(counts, [1, 2]);
}

#[test]
fn lost_bytes_void_a_key_whatever_its_pad() {
    let (world, mut update) =
        (World::new(&[12; 3], &settings(Scheme::Wedge, Demands::Binary)), Vec::new());
    world.engine.update(&world.site, &library(OTHERS[0]), None, &mut update).unwrap();
    for secret in world.secrets(Pads::Coset(1), 1) {
        let mut cache = world.cache(VICTIM, &secret, 1);
        let applied =
            world.engine.apply(&mut cache, Update::open(update.clone()).unwrap()).unwrap();
        assert_eq!((applied.void_keys, applied.keys_left), (1, Some(0)));
    }
}
