//! One delivery, split between workers.

use std::sync::atomic::Ordering;

use veilcast::{Broadcast, Error, Memory, Packing, Request, Settings, Shard, Size, Source};

use crate::common::assert_mentions;
use crate::fixture::{Fixture, counted};

fn shard(fixture: &Fixture, requests: &[Request], index: u32, count: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    fixture
        .engine
        .deliver_shard(&fixture.site, requests, Shard::new(index, count).unwrap(), &mut bytes)
        .unwrap();
    bytes
}

#[test]
fn each_of_eight_shards_reads_an_eighth() {
    let (fixture, read) = counted(&[12 << 20; 2], &Settings::new(5, 3, Memory::T(1)));
    let (cache, request) = fixture.ask(4, 1);
    let requests = [request, fixture.ask(1, 0).1];
    let (mut shards, mut total) = (Vec::new(), 0);
    for index in [5, 2, 8, 1, 7, 3, 6, 4] {
        read.store(0, Ordering::Relaxed);
        shards.push(shard(&fixture, &requests, index, 8));
        let bytes = read.load(Ordering::Relaxed);
        assert!(
            (0.11..0.14).contains(&(bytes as f64 / f64::from(24 << 20))),
            "shard {index} read {bytes}"
        );
        total += bytes;
    }
    assert_eq!(total, 24 << 20);
    assert!(shards[0] == shard(&fixture, &requests, 5, 8), "a shard is deterministic");
    assert!(fixture.decode(&cache, Broadcast::from_shards(shards).unwrap()) == fixture.files[1]);
}

#[test]
fn shards_serve_shared_memory_and_files_of_several_slots() {
    let mut settings = Settings::new(6, 4, Memory::Cache(Size::Share(0.7)));
    (settings.packing, settings.keys) = (Packing::SlotSize(Size::Bytes(600_000)), 3);
    let fixture = Fixture::new(&[1_500_000, 200_000, 0, 590_000, 1_100_000, 570_000], &settings);
    assert_eq!(fixture.site.catalog().layout().parts().len(), 2);
    let (caches, requests): (Vec<_>, Vec<_>) =
        (0..4).map(|file| fixture.ask(file as u32 + 2, file)).unzip();
    // With 40, most shards have no stripe at all.
    for count in [1, 3, 40] {
        let shards: Vec<_> =
            (1..=count).rev().map(|index| shard(&fixture, &requests, index, count)).collect();
        for (cache, original) in caches.iter().zip(&fixture.files) {
            let streams = shards
                .iter()
                .map(|bytes| Source::stream("shard", std::io::Cursor::new(bytes.clone())));
            assert!(fixture.decode(cache, Broadcast::from_shards(streams).unwrap()) == *original);
        }
    }
}

#[test]
fn a_missing_repeated_or_foreign_shard_is_named() {
    let fixture = Fixture::new(&[500_000, 400_000], &Settings::new(4, 2, Memory::T(1)));
    let [own, other] = [1, 2].map(|user| [fixture.ask(user, 0).1]);
    let part = |label, requests: &[Request], index, count| {
        Source::memory(label, shard(&fixture, requests, index, count))
    };
    let refusal = |extra: Vec<Source>| {
        Broadcast::from_shards(
            [part("one", &own, 1, 3), part("three", &own, 3, 3)].into_iter().chain(extra),
        )
        .unwrap_err()
    };

    assert!(matches!(refusal(vec![]), Error::Shards { .. }));
    assert_mentions(&refusal(vec![]).to_string(), &["shard 2/3 is missing"]);
    assert_mentions(
        &refusal(vec![part("again", &own, 3, 3)]).to_string(),
        &["shard 3/3 is repeated", "again"],
    );
    assert_mentions(
        &refusal(vec![part("alien", &other, 2, 3)]).to_string(),
        &["alien", "another broadcast"],
    );
    assert_mentions(&refusal(vec![part("half", &own, 2, 2)]).to_string(), &["half", "shard 2/2"]);
    assert!(["0/3", "4/3", "1/0", "1", "a/b"].iter().all(|text| text.parse::<Shard>().is_err()));
}
