//! More requests than one round serves, and more users than the field has points.

use std::sync::atomic::Ordering;

use veilcast::{Broadcast, Demand, Error, Memory, Packing, Scheme, Settings, Size};

use crate::fixture::{Fixture, counted, name};

#[test]
fn several_rounds_take_one_read_of_the_library() {
    for scheme in [Scheme::Wedge, Scheme::Mds] {
        let mut settings = Settings::new(10, 3, Memory::T(1));
        settings.scheme = Some(scheme);
        let (fixture, read) = counted(&[300_000; 4], &settings);
        let (caches, requests): (Vec<_>, Vec<_>) =
            (1..=10).map(|user| fixture.ask(user, user as usize % 4)).unzip();

        read.store(0, Ordering::Relaxed);
        let mut broadcast = Vec::new();
        let delivered = fixture.engine.deliver(&fixture.site, &requests, &mut broadcast).unwrap();
        assert_eq!((delivered.rounds, read.load(Ordering::Relaxed)), (4, 4 * 300_000));
        for cache in &caches {
            let decoded = fixture.decode(cache, Broadcast::open(broadcast.clone()).unwrap());
            assert!(decoded == fixture.files[cache.user() as usize % 4]);
        }
    }
}

#[test]
fn users_who_share_a_point_get_rounds_of_their_own() {
    let fixture = Fixture::new(&[5000, 4000, 4500], &Settings::new(10_000, 4, Memory::T(2)));
    let wishes = [(7, 0), (263, 1), (519, 2), (256, 0), (257, 1), (10_000, 2)];
    fixture.serve(wishes);
    let requests = wishes.map(|(user, file)| fixture.ask(user, file).1);
    assert_eq!(
        fixture.engine.deliver(&fixture.site, &requests, std::io::sink()).unwrap().rounds,
        3
    );
}

#[test]
fn rounds_beyond_the_memory_budget_take_more_passes() {
    // One file over 330 slots is 330 rounds, each with 128 KiB of messages in a stripe.
    let mut settings = Settings::new(3, 2, Memory::T(0));
    settings.packing = Packing::SlotSize(Size::Bytes(128 << 10));
    let (fixture, read) = counted(&[330 << 17], &settings);
    let (cache, request) = fixture.ask(3, 0);
    read.store(0, Ordering::Relaxed);
    let broadcast = fixture.deliver(&[request]);
    assert_eq!(read.load(Ordering::Relaxed), 2 * (330 << 17));
    assert!(fixture.decode(&cache, Broadcast::open(broadcast).unwrap()) == fixture.files[0]);
}

#[test]
fn two_requests_of_one_user_are_told_apart() {
    let fixture = Fixture::new(&[900, 800], &Settings::new(4, 2, Memory::T(1)));
    let cache = fixture.engine.place(&fixture.site, 2, 2).unwrap();
    let requests = [0, 1].map(|file| cache.request(&Demand::file(name(file))).unwrap());
    let bytes = fixture.deliver(&requests);
    let open = || Broadcast::open(bytes.clone()).unwrap();

    assert!(matches!(
        fixture.engine.decode(&cache, open(), Vec::new()),
        Err(Error::Ambiguous { .. })
    ));
    assert_eq!(fixture.decode(&cache, open().for_request(&requests[1])), fixture.files[1]);
    assert_eq!(fixture.decode(&cache, open().for_demand(&Demand::file(name(0)))), fixture.files[0]);

    let (bystander, unanswered) = fixture.ask(3, 0);
    assert!(open().answers(&requests[0]) && !open().answers(&unanswered));
    assert!(matches!(
        fixture.engine.decode(&bystander, open(), Vec::new()),
        Err(Error::NotServed { .. })
    ));
}

#[test]
fn a_request_given_twice_counts_once() {
    let fixture = Fixture::new(&[900, 800], &Settings::new(4, 2, Memory::T(1)));
    let (_, request) = fixture.ask(1, 0);
    assert_eq!(fixture.deliver(&[request.clone(), request.clone()]), fixture.deliver(&[request]));
}
