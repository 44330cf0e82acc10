//! Has the planner choose for generated logs, and prints the origin's bytes as multiples of those with
//! warm LRU caches.

use veilcast::logs::{AccessLog, Pacing, Replay};
use veilcast::planning::{Size, Tiering};
use veilcast::{Library, Settings};

use crate::generated::{Dice, ZipfLog, library};

const HEADING: &str = "\
| library | edges | requests a second | s | total | peak | multicast LRU | no privacy | chosen | cores |
|---|--:|--:|--:|--:|--:|--:|--:|---|--:|";
/// Half of it fills the LRU caches of 256 edges.
const LINES: usize = 1_000_000;

pub fn run() {
    println!("{HEADING}");
    let mixed = Dice::new(1).sizes(2000, 1e6, 1.0);
    let even = Dice::new(1).sizes(200, 1e8, 0.05);
    for (name, sizes, edges) in
        [("even", &even, 256), ("mixed", &mixed, 256), ("mixed", &mixed, 32)]
    {
        let library = library(sizes);
        for per_second in [300.0, 1.0] {
            for exponent in [0.6, 0.8, 1.0] {
                let files = sizes.len();
                let log = ZipfLog { files, exponent, clients: 10_240, per_second, lines: LINES };
                let log = AccessLog::read("a log", &log.text(2)[..], &library, None).unwrap();
                let [private, open] = [true, false].map(|it| replay(&library, &log, edges, it));
                let share = |bytes: u64| bytes as f64 / private.warm_lru.total() as f64;
                println!(
                    "| {name} | {edges} | {per_second} | {exponent:.1} | {:.2} | {:.2} | {:.2} | {:.2} | {} | {:.1} |",
                    share(private.with_feeds),
                    private.coded.peak() as f64 / private.warm_lru.peak() as f64,
                    share(private.multicast_lru.total()),
                    share(open.with_feeds),
                    chosen(&private),
                    private.plan.forecast.as_ref().unwrap().origin_cores,
                );
            }
        }
    }
}

/// As `plan --users EDGES --cache 25% --tiers auto --log LOG` does it.
fn replay(library: &Library, log: &AccessLog, edges: u32, private: bool) -> Replay {
    let [earlier, later] = log.halves();
    let mut settings = Settings::planned(edges, Size::Share(0.25));
    settings.tiers = Tiering::Auto;
    settings.private = private;
    settings.popularity = earlier.popularity();
    settings.workload = Some(earlier.workload());
    later.replay_after(&earlier, library, &settings, Pacing::default()).unwrap()
}

fn chosen(replay: &Replay) -> String {
    let plan = &replay.plan;
    let slots = match plan.tiers.iter().filter(|tier| !tier.is_pinned()).count() {
        _ if !plan.classes.is_empty() => {
            format!("a pool of {}", Size::Bytes(plan.layout.slot_bytes()))
        }
        1 => "1 tier".to_owned(),
        tiers => format!("{tiers} tiers"),
    };
    format!("K' = {}, {slots}, {} keys", plan.layout.active(), plan.stocks.iter().sum::<u32>())
}
