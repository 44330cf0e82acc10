//! The replay of an access log, as text and as JSON.

use std::time::Duration;

use serde_json::{Value, json};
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

pub struct Replayed {
    pub reading: Reading,
    pub pacing: Pacing,
    pub replay: Replay,
}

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
        Ok(Self { reading: log.reading().clone(), pacing, replay })
    }

    pub fn json(&self) -> Value {
        let mut json = json!(self.replay);
        json["deadline"] = json!(self.pacing.deadline.as_secs_f64());
        json["window"] = json!(self.pacing.window.as_secs_f64());
        json
    }

    /// The ways of serving the log whose bytes are known over time.
    pub fn loads(&self) -> Vec<(&'static str, &Load)> {
        let Replay { broadcasts, with_packs, warm_lru, cold_lru, no_cache, feeds, .. } =
            &self.replay;
        let keyed = (*feeds > 0).then_some(("coded, with key packs", with_packs));
        let plain =
            [("LRU, warm", warm_lru), ("LRU, from empty", cold_lru), ("no caches", no_cache)];
        [("coded, broadcasts alone", broadcasts)].into_iter().chain(keyed).chain(plain).collect()
    }

    pub fn paragraphs(&self) -> [String; 4] {
        let Replay { requests, pinned, queries, rounds, disk_bytes, .. } = self.replay;
        let deadline = decimal(self.pacing.deadline.as_secs_f64());
        let each = decimal(queries as f64 / rounds.max(1) as f64);
        let mut facts = Facts::default();
        facts
            .add("log", log::describe(&self.reading))
            .add("pinned", format!("{} of the requests", percent(pinned, requests)))
            .add("rounds", format!("{rounds}, serving {each} on average, within {deadline} s"))
            .add("disk", format!("{} at each edge, on both sides", bytes(disk_bytes)));
        if self.replay.feeds > 1 {
            let lasts = decimal(self.reading.seconds as f64 / self.replay.feeds as f64);
            facts.add(
                "keys",
                format!("some edge runs out every {lasts} s; more --keys last longer"),
            );
        }
        ["Replay of the log:".to_owned(), facts.to_string(), self.table(), self.verdict()]
    }

    fn table(&self) -> String {
        let peak = format!("peak in {} s", decimal(self.pacing.window.as_secs_f64()));
        let mut table = Table::new("{:<}  {:>}  {:>}");
        table.add_row(Row::from_cells(["the origin sends", &peak, "total"]));
        let row =
            |name: &str, peak: &str, total| Row::from_cells([name, peak]).with_cell(bytes(total));
        for (index, (name, load)) in self.loads().into_iter().enumerate() {
            table.add_row(row(name, &bytes(load.peak()).to_string(), load.total()));
            if index == 1 && self.replay.feeds > 0 {
                let name = format!("coded, with {}", count(self.replay.feeds, "key feed"));
                table.add_row(row(&name, "-", self.replay.with_feeds));
            }
        }
        table.to_string().trim_end().to_owned()
    }

    fn verdict(&self) -> String {
        let Replay { broadcasts, with_packs, with_feeds, warm_lru, .. } = &self.replay;
        let against = |coded: u64, lru: u64| match (coded, lru) {
            (0, 0) => "ties: neither sends anything".to_owned(),
            (_, 0) => "loses: LRU sends nothing".to_owned(),
            _ => {
                let outcome = if coded < lru { "wins" } else { "loses" };
                format!("{outcome}, with {} times the bytes", times(coded as f64 / lru as f64))
            }
        };
        format!(
            "Against LRU caches that have seen this log before, as the placement has:\n\
             at the peak, if no keys need be sent then, coding {};\n\
             in total, with the cheaper way of renewing keys, coding {}.",
            against(broadcasts.peak(), warm_lru.peak()),
            against(with_packs.total().min(*with_feeds), warm_lru.total()),
        )
    }
}
