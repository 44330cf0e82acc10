//! Replays generated logs, and prints the origin's bytes as multiples of those with LRU caches.

use veilcast::logs::{AccessLog, Pacing, Replay};
use veilcast::planning::{Demands, Size, Tiering};
use veilcast::{Memory, Settings};

use crate::generated::{Dice, ZipfLog, library};

const HEADING: &str = "\
| library | s | requests a second | in a round | peak, broadcasts | peak, with packs | total, with packs | total, with feeds | total, no privacy |
|---|--:|--:|--:|--:|--:|--:|--:|--:|";

pub fn run() {
    println!("{HEADING}");
    let mixed = Dice::new(1).sizes(2000, 1e6, 1.0);
    let even = Dice::new(1).sizes(200, 1e8, 0.05);
    for (name, sizes, edges, keys) in [("mixed", mixed, 32, 1), ("even", even, 256, 12)] {
        let mut settings = Settings::new(edges, 8, Memory::Cache(Size::Share(0.25)));
        settings.tiers = Tiering::Auto;
        settings.demands = Demands::Files;
        settings.keys = keys;
        for exponent in [0.6, 0.8, 1.0] {
            for per_second in [1.0, 300.0] {
                let files = sizes.len();
                let log = ZipfLog { files, exponent, clients: 10_240, per_second, lines: 200_000 };
                let [private, open] = replay(&sizes, &log, settings.clone());
                let total = |bytes: u64| bytes as f64 / private.warm_lru.total() as f64;
                let peak = |bytes: u64| bytes as f64 / private.warm_lru.peak() as f64;
                println!(
                    "| {name} | {exponent:.1} | {per_second} | {:.1} | {:.2} | {:.2} | {:.2} | {:.2} | {:.2} |",
                    private.queries as f64 / private.rounds as f64,
                    peak(private.broadcasts.peak()),
                    peak(private.with_packs.peak()),
                    total(private.with_packs.total()),
                    total(private.with_feeds),
                    open.broadcasts.total() as f64 / open.warm_lru.total() as f64,
                );
            }
        }
    }
}

/// With privacy and without. The placement follows one log, and is judged on another.
fn replay(sizes: &[u64], log: &ZipfLog, mut settings: Settings) -> [Replay; 2] {
    let library = library(sizes);
    let [before, judged] =
        [2, 3].map(|seed| AccessLog::read("a log", &log.text(seed)[..], &library, None).unwrap());
    settings.popularity = before.popularity();
    [true, false].map(|private| {
        settings.private = private;
        judged.replay(&library, &settings, Pacing::default()).unwrap()
    })
}
