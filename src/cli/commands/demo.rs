//! `veilcast demo`.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use veilcast::Settings;
use veilcast::planning::{Demands, Layout, Plan, Survey};

use super::cycle::{
    CycleArgs, Feeding, Files, Finished, KeySource, Phases, Runner, Timing, Verified,
};
use super::options::{Compute, Residency};
use crate::cli::report::costs::{self, PlanFields};
use crate::cli::report::totals::Totals;
use crate::cli::report::{Facts, Format, bytes, count, numbers, percent};
use crate::cli::{Outcome, process};

const GENERATED_BYTES: u64 = 256 << 20;

#[derive(clap::Args)]
pub struct DemoArgs {
    /// Who draws the keys
    #[arg(long, value_enum, value_name = "SOURCE", default_value = "feed")]
    pub keys_from: KeySource,
    /// Run an origin that multicasts to several edges, within a network of their own, and fetch
    /// files from the edges
    #[cfg(feature = "cdn")]
    #[arg(long, conflicts_with = "keys_from")]
    pub cdn: bool,
    /// Have the CDN use HTTP alone, as it does where it can have no network of its own
    #[cfg(feature = "cdn")]
    #[arg(long, requires = "cdn")]
    pub no_multicast: bool,
    #[command(flatten)]
    pub cycle: CycleArgs,
    #[command(flatten)]
    pub compute: Compute,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(args: &DemoArgs) -> Outcome {
    let cancel = process::cancel_on_signal();
    let engine = args.compute.engine()?;
    let mut runner = Runner::for_demo(&args.cycle, GENERATED_BYTES, &cancel, args.format)?;
    let mut settings = args.cycle.settings()?;
    settings.keys_for_any_file = true;
    let transport = Files { keys_from: args.keys_from, residency: Residency::default(), rounds: 1 };
    let finished = runner.run(&engine, &settings, &transport)?;
    args.format.print(&DemoReport::new(args, &settings, engine.threads(), &finished))
}

#[derive(Serialize)]
struct DemoReport<'a> {
    #[serde(skip)]
    settings: &'a Settings,
    #[serde(skip)]
    plan: &'a Plan,
    generated: bool,
    library: &'a Survey,
    layout: &'a Layout,
    backend: &'a str,
    threads: usize,
    phases: Timings,
    cache_bytes: u64,
    broadcast_bytes: u64,
    unicast_bytes: u64,
    unicast_with_cache_bytes: u64,
    keys_from: KeySource,
    traffic: Totals,
    verified: &'a [Verified],
    #[serde(flatten)]
    plan_fields: PlanFields<'a>,
}

#[derive(Serialize)]
struct Timings {
    place: Timing,
    #[serde(flatten)]
    feeding: Option<Feeding>,
    deliver: Timing,
    decode: Timing,
}

impl<'a> DemoReport<'a> {
    fn new(
        args: &DemoArgs,
        settings: &'a Settings,
        threads: usize,
        finished: &'a Finished<Phases>,
    ) -> Self {
        let plan = &finished.plan;
        let Phases { feeding, deliver, decode, broadcast_bytes, .. } = finished.measured;
        let unicast_bytes = finished.verified_bytes();
        Self {
            settings,
            plan,
            generated: args.cycle.library.is_none(),
            library: &plan.survey,
            layout: &plan.layout,
            backend: &finished.measured.backend,
            threads,
            phases: Timings { place: finished.place, feeding, deliver, decode },
            cache_bytes: plan.costs.cache,
            broadcast_bytes,
            unicast_bytes,
            unicast_with_cache_bytes: plan.unicast_bytes(unicast_bytes, plan.costs.cache),
            keys_from: args.keys_from,
            traffic: Totals::in_bytes(plan),
            verified: &finished.verified,
            plan_fields: PlanFields::of(plan),
        }
    }

    fn facts(&self) -> Facts {
        let online: Vec<u32> = self.verified.iter().map(|file| file.user).collect();
        let offline = count(self.layout.users() - self.layout.active(), "other");
        let mut facts = Facts::default();
        facts
            .contents(self.plan)
            .service(self.plan)
            .crowd(self.plan)
            .add("online", format!("{}; {offline} offline", numbers(&online)))
            .add("kernel", format!("{}, on {}", self.backend, count(self.threads, "thread")));
        self.add_speeds(&mut facts);
        self.add_sizes(&mut facts);
        facts.average_request(self.plan);
        facts
    }

    fn add_speeds(&self, facts: &mut Facts) {
        let Timings { place, feeding, deliver, decode } = self.phases;
        let speed = |timing: Timing, of| {
            format!("{:6.2} s  {:6.2} GB/s of {of}", timing.seconds, timing.rate())
        };
        if let Some(Feeding { feed, fill }) = feeding {
            facts
                .add("place", speed(place, "library, hashed into a catalog"))
                .add("feed", speed(feed, "library, written as one public stream"))
                .add("fill", speed(fill, "feed, from which each user draws its own keys"));
        } else {
            facts.add("place", speed(place, "library, hashed and coded for all who are online"));
        }
        let read = if self.plan.has_tiers() { "the tier" } else { "library" };
        facts
            .add("deliver", speed(deliver, read))
            .add("decode", speed(decode, "cache, key and broadcast, one user after another"));
    }

    fn add_sizes(&self, facts: &mut Facts) {
        let cache = bytes(self.cache_bytes);
        let keys = costs::stock(self.plan);
        let share = match self.library.library_bytes {
            0 => String::new(),
            whole => format!(": {} of the library", percent(self.cache_bytes, whole)),
        };
        let broadcast = bytes(self.broadcast_bytes);
        let against = |size, what| costs::beside_broadcast(size, what, self.broadcast_bytes);
        facts
            .add("cache", format!("{cache:>9}  for each user, with {keys}{share}"))
            .add(
                "broadcast",
                format!("{broadcast:>9}  for all, each asking for one of the largest files"),
            )
            .add("unicast", against(self.unicast_with_cache_bytes, "with the same cache"))
            .add("", against(self.unicast_bytes, "with no cache"));
    }
}

impl Display for DemoReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\n", self.facts())?;
        if let Some(table) = costs::tier_table(self.plan) {
            writeln!(f, "{table}\n")?;
        }
        if let Some(verdict) = costs::verdict(self.plan, self.settings) {
            writeln!(f, "{verdict}\n")?;
        } else if self.broadcast_bytes > self.unicast_with_cache_bytes {
            writeln!(f, "Coding loses for these requests: unicast would have sent less.\n")?;
        }
        if self.plan.tiers.needs_keys() {
            writeln!(f, "{}\n", self.traffic)?;
            if self.layout.demands() == Demands::Any {
                writeln!(f, "{}\n", costs::FILES_ARE_FASTER)?;
            }
        }
        Facts::default().list("verified", self.verified.iter().map(|file| file.line("user"))).fmt(f)
    }
}
