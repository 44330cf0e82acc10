//! How a placement does beside the best rival, and what the planner chose.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use veilcast::Settings;
use veilcast::logs::Replay;
use veilcast::planning::{Forecast, Plan, Savings};

use super::costs::times;
use super::number::decimal;
use super::{Facts, bytes, count};

/// Bytes that an origin sends.
#[derive(Clone, Copy, Serialize)]
struct Sent {
    total: u64,
    peak: u64,
}

/// It displays as two lines. The rival is LRU caches that multicast equal misses, which never send
/// more than plain ones.
#[derive(Serialize)]
pub struct Verdict {
    #[serde(skip)]
    savings: Savings,
    #[serde(skip)]
    is_private: bool,
    /// `replay`, or `forecast` for one hour.
    basis: &'static str,
    #[serde(flatten)]
    own: Sent,
    rival: Sent,
    wins: bool,
}

impl Verdict {
    fn new(basis: &'static str, own: Sent, rival: Sent, savings: Savings, plan: &Plan) -> Self {
        let is_private = plan.layout.private();
        Self { savings, is_private, basis, own, rival, wins: own.total < rival.total }
    }

    pub fn of_replay(replay: &Replay) -> Self {
        let [own, rival] = [&replay.coded, &replay.multicast_lru]
            .map(|load| Sent { total: load.total(), peak: load.peak() });
        Self::new("replay", own, rival, replay.savings, &replay.plan)
    }

    pub fn of_forecast(plan: &Plan) -> Option<Self> {
        let Forecast { total, peak, multicast_lru, savings, .. } = *plan.forecast.as_ref()?;
        let rival = Sent { total: multicast_lru, peak: multicast_lru / 60 };
        Some(Self::new("forecast", Sent { total, peak }, rival, savings, plan))
    }

    fn write_totals(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { own, rival, .. } = self;
        let outcome = match own.total.cmp(&rival.total) {
            std::cmp::Ordering::Less => "Wins",
            std::cmp::Ordering::Equal => "Ties",
            std::cmp::Ordering::Greater => "Loses",
        };
        let span = if self.basis == "replay" { "in total" } else { "an hour" };
        write!(f, "{outcome}: {} {span} and {} at the peak", bytes(own.total), bytes(own.peak))?;
        if rival.peak == 0 {
            f.write_str(", where LRU sends nothing")?;
        } else {
            let total = times(own.total as f64 / rival.total as f64);
            let peak = times(own.peak as f64 / rival.peak as f64);
            write!(f, ", {total} and {peak} times multicast LRU's")?;
        }
        if self.is_private && own.total > rival.total {
            write!(f, "; the price of privacy is {}", bytes(own.total - rival.total))?;
        }
        f.write_str(".")
    }

    fn write_causes(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Savings { asked, by_pins, by_coding, by_caches, by_repeats, padding, feeds, .. } =
            self.savings;
        if asked == 0 {
            return f.write_str("No bytes are asked for.");
        }
        let share = |part: u64| format!("{:.0}%", 100.0 * part as f64 / asked as f64);
        write!(
            f,
            "Of {} asked for, coding saves {}, pins {} and the rest of the cache {}; padding adds {} \
             and key feeds {}.",
            bytes(asked),
            share(by_coding),
            share(by_pins),
            share(by_caches.saturating_add(by_repeats)),
            share(padding),
            share(feeds)
        )
    }
}

impl Display for Verdict {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_totals(f)?;
        writeln!(f)?;
        self.write_causes(f)
    }
}

impl Facts {
    /// The load that a plan's forecast is for, and what that asks of the origin.
    pub fn load(&mut self, plan: &Plan, settings: &Settings, source: &str) -> &mut Self {
        let (Some(forecast), Some(workload)) = (&plan.forecast, &settings.workload) else {
            return self;
        };
        let requests = count(decimal(workload.requests_per_second()), "request");
        let deadline = decimal(workload.deadline.as_secs_f64());
        let cores = count(decimal((forecast.origin_cores * 10.0).ceil() / 10.0), "core");
        let reads = bytes(forecast.origin_reads);
        self.add("load", format!("{requests} a second, {source}"))
            .add("rounds", format!("seat {:.1} on average, within {deadline} s", forecast.seated))
            .add(
                "origin",
                format!("needs about {cores}, and reads {reads} of the library a second"),
            )
    }
}
