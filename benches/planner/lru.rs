//! Replays generated logs, and prints the origin's bytes as multiples of those with LRU caches.

use veilcast::logs::{AccessLog, Pacing};
use veilcast::planning::{Demands, Size, Tiering};
use veilcast::{Memory, Settings};

use crate::generated::{Dice, ZipfLog, library};

const FILES: usize = 2000;
const EDGES: u32 = 32;

pub fn run() {
    let library = library(&Dice::new(1).sizes(FILES, 1e6, 1.0));
    println!(
        "| Zipf exponent | requests a second | in a round | peak | total, with key packs | total, \
         with key feeds | total, no privacy |\n|--:|--:|--:|--:|--:|--:|--:|"
    );
    for exponent in [0.6, 0.8, 1.0] {
        for per_second in [1.0, 30.0, 300.0] {
            let log =
                ZipfLog { files: FILES, exponent, clients: 10_000, per_second, lines: 200_000 };
            // The placement follows one log, and is judged on another.
            let [before, judged] =
                [2, 3].map(|seed| AccessLog::read("a log", &log.text(seed)[..], &library, None));
            let mut settings = Settings::new(EDGES, 8, Memory::Cache(Size::Share(0.25)));
            (settings.tiers, settings.demands, settings.keys) = (Tiering::Auto, Demands::Files, 8);
            settings.popularity = before.unwrap().popularity();
            let judged = judged.unwrap();
            let [private, open] = [true, false].map(|private| {
                settings.private = private;
                judged.replay(&library, &settings, Pacing::default()).unwrap()
            });
            let total = |bytes: u64| bytes as f64 / private.warm_lru.total() as f64;
            println!(
                "| {exponent:.1} | {per_second} | {:.1} | {:.2} | {:.2} | {:.2} | {:.2} |",
                private.queries as f64 / private.rounds as f64,
                private.broadcasts.peak() as f64 / private.warm_lru.peak() as f64,
                total(private.with_packs.total()),
                total(private.with_feeds),
                open.broadcasts.total() as f64 / open.warm_lru.total() as f64,
            );
        }
    }
}
