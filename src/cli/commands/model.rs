//! The flags that `plan` and `place` share: who is served, how busy they are, and how they are placed.

use std::time::Duration;

use veilcast::logs::AccessLog;
use veilcast::planning::{Planner, Size, Workload};
use veilcast::{Memory, Settings};

use super::log::LogSource;
use super::options::{CacheSize, PlacementArgs};
use crate::cli::report::number::seconds;
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct ModelArgs {
    /// How many users one round of a broadcast serves [default: the planner chooses it, and all else
    /// that is not given]
    #[arg(long, value_name = "K'")]
    pub active: Option<u32>,
    #[command(flatten)]
    pub size: CacheSize,
    #[command(flatten)]
    pub placement: PlacementArgs,
    #[command(flatten)]
    pub load: LoadArgs,
    #[command(flatten)]
    pub log: LogSource,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Load")]
pub struct LoadArgs {
    /// Plan for this many requests a second from all users together [default: one from each]
    #[arg(long, value_name = "RATE", conflicts_with = "log", value_parser = positive)]
    pub requests_per_second: Option<f64>,
    /// How long a request may wait for those of other users [default: 1]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub deadline: Option<Duration>,
    /// Choose only among plans for which the origin needs at most this many cores
    #[arg(long, value_name = "COUNT", conflicts_with = "active", value_parser = positive)]
    pub origin_cores: Option<f64>,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(number @ 1e-6..=1e9) => Ok(number),
        _ => Err("give a number above zero, such as 300 or 0.5"),
    }
}

impl ModelArgs {
    /// The memory that the flags give, if they do.
    pub fn memory(&self) -> Outcome<Option<Memory>> {
        match self.active {
            Some(active) => self.size.memory(self.placement.scheme, active),
            None => Ok(self.size.cache.map(Memory::Cache)),
        }
    }

    /// They know nothing of the load yet.
    pub fn settings(&self, users: u32, memory: Memory) -> Outcome<Settings> {
        let size: Size = match (self.active, memory) {
            (Some(active), _) => return self.placement.settings(users, active, memory),
            (None, Memory::Cache(size)) => size,
            (None, _) => return Err(Failure::usage("give --cache SIZE, or --active with --t")),
        };
        let mut planner = Planner::default();
        planner.t = self.size.t;
        planner.origin_cores = self.load.origin_cores;
        let mut settings = Settings::planned(users, size);
        settings.planner = Some(planner);
        Ok(self.placement.applied_to(settings))
    }

    /// Gives settings the popularity and the load of a log, or else the load of the flags.
    pub fn informed(&self, settings: &Settings, log: Option<&AccessLog>) -> Settings {
        let mut settings = settings.clone();
        let mut workload = match (log, self.load.requests_per_second) {
            (Some(log), _) => {
                settings.popularity = log.popularity();
                log.workload()
            }
            (None, Some(rate)) => Workload::steady(rate),
            (None, None) => Workload::assumed_for(settings.users),
        };
        workload.deadline = self.load.deadline.unwrap_or(workload.deadline);
        settings.workload = Some(workload);
        settings
    }

    /// Where the load came from, for a report.
    pub fn source_of_load(&self) -> &'static str {
        match (&self.log.log, self.load.requests_per_second) {
            (Some(_), _) => "as in the log",
            (None, Some(_)) => "at random times, for any file alike",
            (None, None) => "assumed; give yours with --log or --requests-per-second",
        }
    }
}
