//! In a pool, a request shows its class, and not how many of its queries are dummies.

use std::sync::Mutex;

use veilcast::planning::{Packing, Size, Tiering};
use veilcast::running::FeedKind;
use veilcast::{Broadcast, Cache, Demand, Feed, Library, Settings, Update};

use crate::common::random_bytes;
use crate::{Dice, Pads, Secret, VICTIM, World, distinct, files, forge, tally};

/// The slots that each request asks for.
const CLASS: usize = 2;

/// A file of two slots, two that share a third, and an empty one.
fn sizes(slot: usize) -> [usize; 4] {
    [2 * slot, slot / 2, slot / 4, 0]
}

/// The budget is too small for the whole library wherever t is 1.
fn world(slot: usize, t: u32, tiers: Tiering) -> World {
    let mut settings = Settings::planned(4, Size::Bytes(68_672 + slot as u64 * 5 / 2));
    settings.planner.as_mut().unwrap().t = Some(t);
    (settings.keys, settings.keys_for_any_file) = (CLASS as u32, false);
    (settings.tiers, settings.packing) = (tiers, Packing::SlotSize(Size::Bytes(slot as u64)));
    let world = World::new(&sizes(slot), &settings);
    let layout = world.site.catalog().layout();
    assert!(layout.slots() == 3 && layout.active() > t, "{layout:?}");
    world
}

fn pools() -> [(World, usize); 2] {
    [(8, 0), (64_000, 1)].map(|(slot, t)| (world(slot, t, Tiering::Auto), slot))
}

#[test]
fn two_files_of_one_class_cannot_be_told_apart() {
    let told_apart = |world: &World| {
        distinct(files(4).iter().map(|it| world.distribution(Pads::Coset(1), CLASS, it)))
    };
    for (world, _) in pools() {
        assert_eq!(world.site.catalog().plan().unwrap().classes, [CLASS as u32]);
        assert_eq!(told_apart(&world), 1);
    }
    // The control: the same slots, without classes.
    assert_eq!(told_apart(&world(8, 0, Tiering::One)), 2);
}

impl World {
    fn cache_from_feed(&self, secret: &Secret) -> Cache {
        let mut feed = Vec::new();
        self.engine.feed(&self.site, FeedKind::Whole, &mut feed).unwrap();
        let secret = [&secret[..], &[vec![7; 32]]].concat().into();
        *self.dice.lock().unwrap() = Dice { tickets: 0, secret };
        let feed = Feed::open(feed).unwrap();
        self.engine.fill_storage(Mutex::new(Vec::new()), feed, VICTIM, Cache::FULL_STOCK).unwrap().0
    }

    /// The server changes one byte of its answer, counted from the end. Returns the request, whether
    /// decoding succeeded, and whether the bytes that were written are the wanted file's.
    fn forged(&self, cache: &Cache, demand: &Demand, back: usize) -> (Vec<u8>, bool, bool) {
        let request = cache.request(demand).unwrap();
        let mut broadcast = Vec::new();
        self.engine.deliver(&self.site, std::slice::from_ref(&request), &mut broadcast).unwrap();
        if let Some(byte) = broadcast.iter_mut().nth_back(back) {
            *byte ^= 0x35;
        }
        forge::reseal(&mut broadcast);
        let mut file = Vec::new();
        let decoded =
            Broadcast::open(broadcast).and_then(|it| self.engine.decode(cache, it, &mut file));
        let wanted = cache.catalog().find(demand.to_string()).unwrap();
        (request.as_bytes().to_vec(), decoded.is_ok(), blake3::hash(&file) == *wanted.blake3())
    }
}

#[test]
fn a_forged_answer_to_a_dummy_fails_as_any_other_does() {
    for (world, slot) in pools() {
        let secrets = world.secrets(Pads::Coset(1), CLASS);
        // They fall in both rounds, and on the small pool in every byte of them.
        let places = if slot < 100 { Vec::from_iter(0..32) } else { vec![99, slot * 3 / 4] };
        let mut failures = 0;
        let mut leaks_of_the_control = 0;
        for back in places {
            for has_digests in [true, false] {
                let outcomes = |demand: &Demand| -> Vec<_> {
                    let cache = |secret| match has_digests {
                        true => world.cache_from_feed(secret),
                        false => world.cache(VICTIM, secret, CLASS),
                    };
                    secrets.iter().map(|it| world.forged(&cache(it), demand, back)).collect()
                };
                let all = Vec::from_iter(files(4).iter().map(outcomes));
                let told_apart = |judge: fn(&(Vec<u8>, bool, bool)) -> bool| {
                    let view = |it: &(Vec<u8>, _, _)| [&it.0[..], &[judge(it).into()]].concat();
                    distinct(all.iter().map(|outcomes| tally(outcomes.iter().map(view))))
                };
                assert_eq!(told_apart(|it| it.1), 1, "byte {back} from the end");
                failures += all[1].iter().filter(|it| !it.1).count();
                // The control: a decoder that checks only the file that it wants.
                leaks_of_the_control += usize::from(told_apart(|it| it.2) > 1);
            }
        }
        assert!(failures > 0 && leaks_of_the_control > 0);
    }
}

#[test]
fn files_that_an_update_adds_or_shrinks_join_the_class() {
    for tiers in [Tiering::Auto, Tiering::One] {
        let world = world(8, 0, tiers);
        let file = |(&size, seed): (&usize, u64)| (format!("f{seed}"), random_bytes(seed, size));
        let library =
            |sizes: &[usize]| Library::from_files(sizes.iter().zip(0..).map(file)).unwrap();
        let mut update = Vec::new();
        let after = library(&[3, 4, 2, 0, 13]);
        let updated =
            world.engine.update(&world.site, &after, Some(&library(&sizes(8))), &mut update);
        let updated = updated.unwrap();
        assert_eq!((updated.new_slots, updated.void_tiers.len()), (0, 0));

        let views = |demand: &Demand| {
            tally(world.secrets(Pads::Coset(1), CLASS).iter().map(|secret| {
                let mut cache = world.cache_from_feed(secret);
                world.engine.apply(&mut cache, Update::open(update.clone()).unwrap()).unwrap();
                let request = cache.request(demand).unwrap();
                let mut broadcast = Vec::new();
                world
                    .engine
                    .deliver(&updated.site, std::slice::from_ref(&request), &mut broadcast)
                    .unwrap();
                let answer = Broadcast::open(broadcast.clone()).unwrap();
                world.engine.decode(&cache, answer, std::io::sink()).unwrap();
                [request.as_bytes(), &broadcast].concat()
            }))
        };
        // The control has no classes, so there the file of two slots shows.
        assert_eq!(
            distinct(files(5).iter().map(views)),
            if tiers == Tiering::Auto { 1 } else { 2 }
        );
    }
}
