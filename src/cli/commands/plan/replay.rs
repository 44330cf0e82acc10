//! The replay of an access log, as text and as JSON.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;
use tabular::{Row, Table};
use veilcast::logs::{AccessLog, Load, Pacing, Reading, Replay};
use veilcast::{Library, Settings};

use super::PlanArgs;
use crate::cli::Outcome;
use crate::cli::commands::log;
use crate::cli::report::number::decimal;
use crate::cli::report::{Facts, bytes, count, percent};

/// A replay, with the log and the times that it went by.
#[derive(Serialize)]
pub struct Replayed {
    #[serde(skip)]
    pub reading: Reading,
    /// From the first request that is judged to the last.
    seconds: u64,
    #[serde(serialize_with = "in_seconds")]
    deadline: Duration,
    #[serde(serialize_with = "in_seconds")]
    pub window: Duration,
    #[serde(flatten)]
    pub replay: Replay,
}

fn in_seconds<S: serde::Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(time.as_secs_f64())
}

/// The names of the ways of serving a log, in the table and in the plot.
pub const BROADCASTS: &str = "coded, broadcasts alone";
pub const WITH_FEEDS: &str = "coded, with key feeds";
pub const MULTICAST_LRU: &str = "LRU, multicast";
pub const WITH_PACKS: &str = "coded, with key packs";
pub const WARM_LRU: &str = "LRU, warm";
pub const COLD_LRU: &str = "LRU, from empty";

impl Replayed {
    pub fn new(
        log: &AccessLog,
        library: &Library,
        settings: &Settings,
        args: &PlanArgs,
    ) -> Outcome<Self> {
        let mut pacing = Pacing::default();
        pacing.deadline = args.model.load.deadline.unwrap_or(pacing.deadline);
        pacing.window = args.window.unwrap_or(pacing.window);
        let [earlier, later] = log.halves();
        let settings = args.model.informed(settings, Some(&earlier));
        let replay = later.replay_after(&earlier, library, &settings, pacing)?;
        let Pacing { deadline, window, .. } = pacing;
        Ok(Self {
            reading: log.reading().clone(),
            seconds: later.reading().seconds,
            deadline,
            window,
            replay,
        })
    }

    fn facts(&self) -> Facts {
        let Replay { requests, pinned, queries, rounds, disk_bytes, feeds, .. } = self.replay;
        let deadline = decimal(self.deadline.as_secs_f64());
        let each = decimal(queries as f64 / rounds.max(1) as f64);
        let mut facts = Facts::default();
        facts
            .add("log", log::describe(&self.reading))
            .add(
                "judged",
                format!(
                    "the last {}; both sides learn from the others",
                    count(requests, "request")
                ),
            )
            .add("pinned", format!("{} of the requests", percent(pinned, requests)))
            .add("rounds", format!("{rounds}, serving {each} on average, within {deadline} s"))
            .add("disk", format!("{} at each edge, on both sides", bytes(disk_bytes)));
        if feeds > 1 {
            let lasts = decimal(self.seconds as f64 / feeds as f64);
            facts.add("keys", format!("{}, one every {lasts} s", count(feeds, "key feed")));
        }
        facts
    }

    fn table(&self) -> String {
        let replay = &self.replay;
        let row = |name: &str, load: &Load| {
            Row::new().with_cell(name).with_cell(bytes(load.peak())).with_cell(bytes(load.total()))
        };
        let peak = format!("peak in {} s", decimal(self.window.as_secs_f64()));
        let mut table = Table::new("{:<}  {:>}  {:>}");
        table.add_row(Row::from_cells(["the origin sends", &peak, "total"]));
        table.add_row(row(BROADCASTS, &replay.broadcasts));
        if replay.feeds > 0 {
            table.add_row(row(WITH_FEEDS, &replay.coded));
            table.add_row(row(WITH_PACKS, &replay.with_packs));
        }
        table.add_row(row(MULTICAST_LRU, &replay.multicast_lru));
        table.add_row(row(WARM_LRU, &replay.warm_lru));
        table.add_row(row(COLD_LRU, &replay.cold_lru));
        table.add_row(row("no caches", &replay.no_cache));
        table.to_string().trim_end().to_owned()
    }
}

impl Display for Replayed {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "Replay of the log:\n\n{}\n\n{}", self.facts(), self.table())
    }
}
