//! Whole cycles, over the parameters of the model.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use reed_solomon_erasure::galois_8;
use veilcast::{
    BackendKind, Broadcast, Demand, Demands, Engine, Error, Kernel, Memory, Packing, Scheme,
    Settings, Size, Source,
};

use crate::fixture::{Fixture, name, one_per_slot};

fn settings(users: u32, active: u32, scheme: Scheme, t: u32) -> Settings {
    let mut settings = Settings::new(users, active, Memory::T(t));
    settings.scheme = Some(scheme);
    settings
}

#[test]
fn every_active_set_of_6_3_3_is_served_at_every_t() {
    for (scheme, t) in
        [Scheme::Wedge, Scheme::Mds].into_iter().flat_map(|s| (0..=3).map(move |t| (s, t)))
    {
        let fixture = Fixture::new(&[3001, 2000, 2999], &settings(6, 3, scheme, t));
        for set in (1..64u32).filter(|set| set.count_ones() <= 3) {
            let users = (1..=6).filter(|user| set >> (user - 1) & 1 == 1);
            fixture.serve(users.map(|user| (user, (user * set % 3) as usize)));
        }
    }
}

#[test]
fn the_papers_points_are_attained() {
    const SLOT: f64 = 600_000.0;
    for (scheme, t, memory, load) in [
        (Scheme::Mds, 1, 5.0 / 3.0, 1.0),
        (Scheme::Mds, 2, 5.0, 1.0 / 3.0),
        (Scheme::Wedge, 2, 7.0 / 3.0, 1.0 / 3.0),
    ] {
        let fixture = Fixture::new(&[SLOT as usize; 3], &settings(6, 3, scheme, t));
        let broadcast = fixture.serve([(2, 0), (3, 1), (6, 2)]);
        let [data, keys] = [(); 2].map(|()| std::sync::Mutex::new(Vec::new()));
        fixture.engine.write_cache(&fixture.site, 2, &data).unwrap();
        fixture.engine.rekey(&fixture.site, 2, 1, &keys).unwrap();
        let cache = data.into_inner().unwrap().len() + keys.into_inner().unwrap().len();
        assert!(
            (cache as f64 / SLOT / memory - 1.0).abs() < 0.005,
            "{scheme} at {t}: cache of {cache}"
        );
        assert!((broadcast.len() as f64 / SLOT / load - 1.0).abs() < 0.005, "{scheme} at {t}");
    }
}

#[test]
fn wedge_serves_30_12_20_at_every_t() {
    let sizes: Vec<usize> = (0..20).map(|file| 330_000 - 1013 * file).collect();
    for t in 0..=12 {
        let fixture = Fixture::new(&sizes, &settings(30, 12, Scheme::Wedge, t));
        let layout = fixture.site.catalog().layout();
        assert!(layout.slots() == 20 && (t != 6 || layout.parts()[0].subfiles() == 924));
        let broadcast =
            fixture.serve((0..12).map(|seat| (30 - 2 * seat - t % 2, (seat + t) as usize % 20)));
        assert_eq!(broadcast.len() as u64, layout.broadcast_bytes());
    }
}

#[test]
fn redundant_messages_are_left_out() {
    // With N = 2 of K' = 6, and with two requests: (C(6,3) - C(4,3)) / C(6,2) = 16/15 slots.
    for scheme in [Scheme::Wedge, Scheme::Mds] {
        for (slots, users) in [(2, 6), (9, 2)] {
            let fixture = Fixture::new(&vec![150_000; slots], &settings(8, 6, scheme, 2));
            let broadcast =
                fixture.serve((1..=users).map(|user| (user + 1, user as usize % slots)));
            assert!((160_000..161_000).contains(&broadcast.len()), "{scheme}: {}", broadcast.len());
        }
    }
}

#[test]
fn combinations_equal_their_definition() {
    for (scheme, t) in
        [(Scheme::Wedge, 2), (Scheme::Mds, 1), (Scheme::PrivacyKeys, 2), (Scheme::Uncoded, 0)]
    {
        let fixture =
            Fixture::new(&[400_000, 7, 250_001, 0], &one_per_slot(settings(5, 3, scheme, t)));
        let terms = [(3, 1), (0x8e, 2), (9, 3), (6, 1)];
        let cache = fixture.engine.place(&fixture.site, 4, 1).unwrap();
        let request =
            cache.request(&Demand::combination(terms.map(|(c, file)| (c, name(file))))).unwrap();
        let broadcast = fixture.deliver(&[request, fixture.ask(2, 0).1]);

        let mut expected = vec![0; 250_001];
        for (coefficient, file) in terms {
            expected
                .iter_mut()
                .zip(&fixture.files[file])
                .for_each(|(sum, &byte)| *sum ^= galois_8::mul(coefficient, byte));
        }
        assert!(
            fixture.decode(&cache, Broadcast::open(broadcast).unwrap()) == expected,
            "{scheme}"
        );
    }
}

#[test]
fn every_kernel_and_thread_count_gives_the_same_broadcast() {
    let fixture = Fixture::new(&[700_001, 650_000, 12, 400_000], &settings(9, 4, Scheme::Wedge, 2));
    let mut requests: Vec<_> = [(9, 0), (2, 1), (5, 2), (7, 3), (1, 0)]
        .map(|(user, file)| fixture.ask(user, file).1)
        .into();
    let expected = fixture.deliver(&requests);
    let kernels = Kernel::available().into_iter().zip([1, 2, 5].into_iter().cycle());
    let builders =
        kernels.map(|(kernel, threads)| Engine::builder().kernel(kernel).threads(threads));
    for builder in builders.chain([Engine::builder().backend(BackendKind::Reference)]) {
        requests.rotate_left(1);
        let (engine, mut broadcast) = (builder.verify(0.5).build().unwrap(), Vec::new());
        let work = engine.deliver(&fixture.site, &requests, &mut broadcast).unwrap().work;
        assert!(broadcast == expected, "{}", work.backend);
        assert!(
            work.verified_stripes * 2 >= work.stripes && work.verified_stripes < work.stripes,
            "{work:?}"
        );
    }
}

pub fn file_size() -> impl Strategy<Value = usize> {
    prop_oneof![0..3usize, 0..300usize, 0..5000usize, 100_000..260_000usize]
}

prop_compose! {
    pub fn any_settings()(users in 1..10u32)(
        users in Just(users),
        active in 1..=users,
        scheme in prop::sample::select(Scheme::ALL),
        t in any::<prop::sample::Index>(),
        cache in prop::option::weighted(0.25, 0.1..1.2),
        demands in prop::sample::select(Demands::ALL),
        private in prop::bool::weighted(0.8),
        packing in prop_oneof![
            Just(Packing::Shared),
            Just(Packing::OnePerSlot),
            (0.1..0.6).prop_map(|share| Packing::SlotSize(Size::Share(share))),
        ],
    ) -> Settings {
        let t = match scheme {
            Scheme::SingleMessage => active - 1,
            Scheme::PrivacyKeys => t.index(users as usize + 1) as u32,
            Scheme::VirtualUsers | Scheme::Uncoded => t.index(2) as u32,
            _ => t.index(active as usize + 1) as u32,
        };
        let mut settings = settings(users, active, scheme, t);
        settings.memory = cache.map_or(settings.memory, |share| Memory::Cache(Size::Share(share)));
        (settings.demands, settings.private, settings.packing) = (demands, private, packing);
        if scheme == Scheme::VirtualUsers {
            (settings.demands, settings.private) = (Demands::Files, true);
        }
        settings
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(2305_06518),
        failure_persistence: None,
        max_global_rejects: 100,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_system_serves_any_users(
        settings in any_settings(),
        sizes in prop::collection::vec(file_size(), 1..7),
        wishes in prop::collection::vec(any::<(u32, usize)>(), 1..10),
    ) {
        let fixture = Fixture::reading(&sizes, &settings, Source::from);
        // A tiny library leaves no room for a catalog, or no byte for a slot.
        let tiny = sizes.iter().sum::<usize>() < 400_000;
        prop_assume!(!(tiny && matches!(fixture, Err(Error::Limit { .. } | Error::Invalid { .. }))));
        fixture.unwrap().serve(wishes.iter().map(|&(user, file)| (1 + user % settings.users, file % sizes.len())));
    }
}
