//! The replay of an access log, as text and as JSON.

use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use serde::Serialize;
use tabular::{Row, Table};
use veilcast::logs::{AccessLog, Load, Pacing, Reading, Replay};
use veilcast::{Library, Settings};

use crate::cli::Outcome;
use crate::cli::commands::log;
use crate::cli::report::costs::times;
use crate::cli::report::number::{decimal, seconds};
use crate::cli::report::{Facts, bytes, count, percent};

#[derive(clap::Args)]
#[command(next_help_heading = "Access log")]
pub struct PacingArgs {
    /// How long a replayed request waits for those of other edges [default: 1]
    #[arg(long, value_name = "SECONDS", requires = "log", value_parser = seconds)]
    deadline: Option<Duration>,
    /// The peak is the most that is sent within this time [default: 60]
    #[arg(long, value_name = "SECONDS", requires = "log", value_parser = seconds)]
    window: Option<Duration>,
}

/// A replay, with the log and the times that it went by.
#[derive(Serialize)]
pub struct Replayed {
    #[serde(skip)]
    pub reading: Reading,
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
pub const WITH_PACKS: &str = "coded, with key packs";
pub const WARM_LRU: &str = "LRU, warm";
pub const COLD_LRU: &str = "LRU, from empty";

impl Replayed {
    pub fn new(
        log: &AccessLog,
        library: &Library,
        settings: &Settings,
        args: &PacingArgs,
    ) -> Outcome<Self> {
        let mut pacing = Pacing::default();
        pacing.deadline = args.deadline.unwrap_or(pacing.deadline);
        pacing.window = args.window.unwrap_or(pacing.window);
        let replay = log.replay(library, settings, pacing)?;
        let Pacing { deadline, window, .. } = pacing;
        Ok(Self { reading: log.reading().clone(), deadline, window, replay })
    }

    fn facts(&self) -> Facts {
        let Replay { requests, pinned, queries, rounds, disk_bytes, feeds, .. } = self.replay;
        let deadline = decimal(self.deadline.as_secs_f64());
        let each = decimal(queries as f64 / rounds.max(1) as f64);
        let mut facts = Facts::default();
        facts
            .add("log", log::describe(&self.reading))
            .add("pinned", format!("{} of the requests", percent(pinned, requests)))
            .add("rounds", format!("{rounds}, serving {each} on average, within {deadline} s"))
            .add("disk", format!("{} at each edge, on both sides", bytes(disk_bytes)));
        if feeds > 1 {
            let lasts = decimal(self.reading.seconds as f64 / feeds as f64);
            facts.add(
                "keys",
                format!("some edge runs out every {lasts} s; more --keys last longer"),
            );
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
            table.add_row(row(WITH_PACKS, &replay.with_packs));
            let name = format!("coded, with {}", count(replay.feeds, "key feed"));
            table.add_row(Row::from_cells([&name, "-"]).with_cell(bytes(replay.with_feeds)));
        }
        table.add_row(row(WARM_LRU, &replay.warm_lru));
        table.add_row(row(COLD_LRU, &replay.cold_lru));
        table.add_row(row("no caches", &replay.no_cache));
        table.to_string().trim_end().to_owned()
    }
}

impl Display for Replayed {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Replay { broadcasts, warm_lru, .. } = &self.replay;
        writeln!(f, "Replay of the log:\n\n{}\n\n{}\n", self.facts(), self.table())?;
        write!(
            f,
            "Against LRU caches that have seen this log before, as the placement has:\n\
             at the peak, if no keys need be sent then, coding {};\n\
             in total, with the cheaper way of renewing keys, coding {}.",
            against(broadcasts.peak(), warm_lru.peak()),
            against(self.replay.least_total(), warm_lru.total()),
        )
    }
}

fn against(coded: u64, lru: u64) -> String {
    match (coded, lru) {
        (0, 0) => "ties: neither sends anything".to_owned(),
        (_, 0) => "loses: LRU sends nothing".to_owned(),
        _ => {
            let outcome = if coded < lru { "wins" } else { "loses" };
            format!("{outcome}, with {} times the bytes", times(coded as f64 / lru as f64))
        }
    }
}
