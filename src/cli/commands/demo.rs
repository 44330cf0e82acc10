//! `veilcast demo`.

use std::path::{Path, PathBuf};

use serde_json::json;
use veilcast::planning::Demands;
use veilcast::{Cancel, Memory, Settings, Size};

use super::cycle::{self, Cycle, Feeding, KeySource, Timing};
use super::options::{CacheSize, Compute, Model, Residency};
use super::sample;
use crate::cli::report::totals::Totals;
use crate::cli::report::{self, Facts, Format, bytes, costs, count, numbers, percent, progress};
use crate::cli::{Failure, Outcome, process};

const GENERATED_FILES: u64 = 24;
const GENERATED_BYTES: u64 = 256 << 20;

/// The library and the system that `demo` and `bench` run on.
#[derive(clap::Args)]
pub struct Trial {
    /// A folder of your own files, which is only read [default: a generated library]
    pub library: Option<PathBuf>,
    /// The size of the generated library
    #[arg(long, conflicts_with = "library")]
    pub size: Option<Size>,
    /// How many users there are [default: 30]
    #[arg(long, value_name = "K")]
    pub users: Option<u32>,
    /// How many of them are online [default: 8]
    #[arg(long, value_name = "K'")]
    pub active: Option<u32>,
    #[command(flatten)]
    pub cache: CacheSize,
    #[command(flatten)]
    pub model: Model,
}

impl Trial {
    /// What the flags leave open comes from these defaults, as far as it fits what they say.
    pub fn settings(&self, users: u32, active: u32, t: u32) -> Settings {
        let users = self.users.unwrap_or(users.max(self.active.unwrap_or(0)));
        let active = self.active.unwrap_or(active.min(users));
        let memory =
            self.cache.memory(self.model.scheme, active).unwrap_or(Memory::T(t.min(active / 2)));
        self.model.settings(users, active, memory)
    }

    /// The user's library, or one that is generated in `scratch` with the sizes for a total.
    pub fn library(
        &self,
        scratch: &Path,
        default_bytes: u64,
        sizes: impl Fn(u64) -> Vec<u64>,
        cancel: &Cancel,
    ) -> Outcome<PathBuf> {
        match (&self.library, self.size.unwrap_or(Size::Bytes(default_bytes))) {
            (Some(library), _) => Ok(library.clone()),
            (None, Size::Bytes(total)) => sample::generate(scratch, &sizes(total), cancel),
            (None, _) => Err(Failure::usage("give --size in bytes, such as 4GiB")),
        }
    }
}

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
    pub trial: Trial,
    #[command(flatten)]
    pub compute: Compute,
    #[command(flatten)]
    pub format: Format,
}

/// What unicast must still send of `bytes` when a cache holds an equal share of every file.
pub fn uncached_share(bytes: u64, cache_bytes: u64, library_bytes: u64) -> u64 {
    let uncached = library_bytes.saturating_sub(cache_bytes);
    (u128::from(bytes) * u128::from(uncached) / u128::from(library_bytes.max(1))) as u64
}

pub fn run(args: &DemoArgs) -> Outcome {
    let cancel = process::cancel_on_signal();
    let engine = progress::with_bars(&args.compute.engine()?).with_cancel(&cancel);
    let scratch = sample::scratch_folder()?;
    let generated = args.trial.library.is_none();
    if generated && !args.format.json {
        report::print("No folder was given, so this demo generates a library of random files.\n")?;
    }
    let sizes = |total| sample::unequal_sizes(GENERATED_FILES, total);
    let library = args.trial.library(scratch.path(), GENERATED_BYTES, sizes, &cancel)?;
    let settings = args.trial.settings(30, 8, 2);
    let Cycle {
        placed,
        served,
        cache_bytes,
        broadcast_bytes,
        backend,
        place,
        deliver,
        feeding,
        decode,
        ..
    } = cycle::run(
        &engine,
        &library,
        &settings,
        args.keys_from,
        Residency::default(),
        1,
        scratch.path(),
    )?;

    let plan = &placed.plan;
    let survey = &plan.survey;
    let layout = &plan.layout;
    let keyed = plan.tiers.needs_keys();
    costs::warn(&placed.skipped, plan, &settings);
    let unicast: u64 = served.iter().map(|served| served.bytes).sum();
    let unicast_with_cache = uncached_share(unicast, cache_bytes, survey.library_bytes);

    let totals = Totals::in_bytes(plan);

    let mut facts = Facts::default();
    let online: Vec<u32> = served.iter().map(|served| served.user).collect();
    let offline = count(layout.users() - layout.active(), "other");
    facts
        .contents(plan)
        .service(plan)
        .crowd(plan)
        .add("online", format!("{}; {offline} offline", numbers(&online)));
    facts.add("kernel", format!("{backend}, on {}", count(engine.threads(), "thread")));
    let speed = |timing: Timing, of| {
        format!("{:6.2} s  {:6.2} GB/s of {of}", timing.seconds, timing.rate())
    };
    match feeding {
        Some(Feeding { feed, fill }) => facts
            .add("place", speed(place, "library, hashed into a catalog"))
            .add("feed", speed(feed, "library, written as one public stream"))
            .add("fill", speed(fill, "feed, from which each user draws its own keys")),
        None => {
            facts.add("place", speed(place, "library, hashed and coded for all who are online"))
        }
    };
    facts.add(
        "deliver",
        speed(deliver, if costs::has_tiers(plan) { "the tier" } else { "library" }),
    );
    facts.add("decode", speed(decode, "cache, key and broadcast, one user after another"));
    let each = if keyed && costs::has_tiers(plan) { " of each tier" } else { "" };
    let share = percent(cache_bytes, survey.library_bytes);
    facts.add(
        "cache",
        format!(
            "{:>9}  for each user, with {}{each}: {share} of the library",
            bytes(cache_bytes),
            count(if keyed { plan.keys } else { 0 }, "key")
        ),
    );
    facts.add(
        "broadcast",
        format!("{:>9}  for all, each asking for one of the largest files", bytes(broadcast_bytes)),
    );
    let against = |size: u64, what| {
        format!(
            "{:>9}  {what}: {:.2} times the broadcast",
            bytes(size),
            size as f64 / broadcast_bytes as f64
        )
    };
    facts.add("unicast", against(unicast_with_cache, "with the same cache"));
    facts.add("", against(unicast, "with no cache"));
    let mut paragraphs = vec![facts.average_request(plan).to_string()];
    paragraphs.extend(costs::tier_table(plan));
    paragraphs.extend(costs::verdict(plan).or_else(|| {
        (broadcast_bytes > unicast_with_cache)
            .then(|| "Coding loses for these requests: unicast would have sent less.".to_owned())
    }));
    if keyed {
        paragraphs.extend(totals.paragraphs());
    }
    if layout.demands() == Demands::Any && keyed {
        paragraphs.push(report::FILES_ARE_FASTER.to_owned());
    }
    let mut facts = Facts::default();
    for (index, served) in served.iter().enumerate() {
        let line = format!("user {:<3} {:>9}  {}", served.user, bytes(served.bytes), served.name);
        facts.add(if index == 0 { "verified" } else { "" }, line);
    }

    paragraphs.push(facts.to_string());

    let mut json = json!({
        "generated": generated,
        "library": survey,
        "layout": layout,
        "backend": backend,
        "threads": engine.threads(),
        "phases": { "place": place, "deliver": deliver, "decode": decode },
        "cache_bytes": cache_bytes,
        "broadcast_bytes": broadcast_bytes,
        "unicast_bytes": unicast,
        "unicast_with_cache_bytes": unicast_with_cache,
        "keys_from": args.keys_from,
        "traffic": totals.json(),
        "verified": served,
    });
    costs::add_json(plan, &mut json);
    if let Some(Feeding { feed, fill }) = feeding {
        json["phases"]["feed"] = json!(feed);
        json["phases"]["fill"] = json!(fill);
    }
    args.format.report(&json, &paragraphs.join("\n\n"))
}
