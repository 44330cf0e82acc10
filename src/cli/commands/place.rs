//! `veilcast place`.

use std::fmt::{self, Display, Formatter};
use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use crate::cli::report::verdict::Verdict;
use serde::Serialize;
use veilcast::logs::{AccessLog, Reading};
use veilcast::planning::{Globs, Layout, Survey};
use veilcast::reports::{PlacementId, Skipped, Work};
use veilcast::{Cache, Catalog, Description, Library, Memory, Placed, Settings, Size};

use super::log;
use super::model::ModelArgs;
use super::options::Compute;
use crate::cli::process::{secrets, streams};
use crate::cli::report::costs::{self, PlanFields};
use crate::cli::report::{self, Facts, Format, count, numbers, progress, warnings};
use crate::cli::{Failure, Outcome, process};

#[derive(clap::Args)]
pub struct PlaceArgs {
    /// The folder of files to serve
    library: PathBuf,
    /// The folder for catalog.json and the caches; a cache that is there already is kept
    #[arg(long, value_name = "SITE")]
    out: PathBuf,
    /// How many users there are; a site that is there already knows, as it knows all other settings
    #[arg(long, value_name = "K")]
    users: Option<u32>,
    /// Fill only these users' caches, such as 1,4,9-12 or none; a later run can add others
    #[arg(long, value_name = "USERS", value_delimiter = ',', value_parser = user_range)]
    only: Option<Vec<RangeInclusive<u32>>>,
    #[command(flatten)]
    model: ModelArgs,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

fn user_range(text: &str) -> Result<RangeInclusive<u32>, &'static str> {
    if text == "none" {
        return Ok(RangeInclusive::new(1, 0));
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("give users as numbers or rising ranges, such as 1,4,9-12"),
    }
}

pub fn run(args: &PlaceArgs) -> Outcome {
    if streams::is_standard(&args.out) {
        return Err(Failure::usage("a site is a folder, and cannot go to standard output"));
    }
    let (catalog, remembered) = match veilcast::inspect(&args.out) {
        Ok(Description::Site { catalog, excluded, .. }) => (Some(catalog), excluded),
        _ => (None, Globs::default()),
    };
    let settings = settings(args, catalog.as_ref())?;
    let excluded = Globs::from_iter([remembered, settings.exclude.clone()]);
    expect_logs_elsewhere(args, &excluded)?;
    let mut log = None;
    if args.model.log.log.is_some() {
        log = args
            .model
            .log
            .read(&Library::open_excluding(&args.library, &excluded)?, settings.users)?;
    }
    let mut settings = args.model.informed(&settings, log.as_ref());
    // Where nothing is chosen for a load, none is assumed.
    let has_load = log.is_some() || args.model.load.requests_per_second.is_some();
    if !has_load && (settings.planner.is_none() || catalog.is_some()) {
        settings.workload = None;
    }
    let users = args.only.clone().unwrap_or_else(|| vec![1..=settings.users]).into_iter().flatten();
    let engine =
        progress::with_bars(&args.compute.engine()?).with_cancel(&process::cancel_on_signal());
    let outcome = engine.place_folder(&args.library, &args.out, &settings, users)?;

    warnings::about_plan(&outcome.skipped, &outcome.plan, &settings);
    warn_about_patterns(&args.library, &settings.exclude);
    // On a file system with no modes, one cache is as open as the next.
    if let Some(user) = outcome.placed.first() {
        let folder = args.out.join(format!("user-{user}"));
        if let Ok(cache) = Cache::open(&folder) {
            secrets::check_cache(&cache, &folder);
        }
    }
    if !outcome.kept.is_empty() {
        let kept = numbers(&outcome.kept);
        report::warn(format_args!(
            "kept the existing cache of user(s) {kept} as it is; `veilcast rekey` makes more keys"
        ));
    }
    report::warn_of_fallback(&outcome.work);
    let reading = log.as_ref().map(AccessLog::reading);
    args.format.print_done(&PlaceReport::new(
        &outcome,
        &settings,
        reading,
        args.model.source_of_load(),
    ));
    Ok(())
}

/// What the flags leave open is taken from the site, if there is one already.
fn settings(args: &PlaceArgs, site: Option<&Catalog>) -> Outcome<Settings> {
    let Some(users) = args.users.or(site.map(|catalog| catalog.layout().users())) else {
        return Err(Failure::usage("give the number of users, as --users K"));
    };
    let site = site.filter(|_| args.model.active.is_none());
    let budget = |catalog: &Catalog| catalog.plan().map_or(u64::MAX, |plan| plan.cache_bytes);
    let remembered = site.map(|catalog| Memory::Cache(Size::Bytes(budget(catalog))));
    let Some(memory) = args.model.memory()?.or(remembered) else {
        return Err(Failure::usage(
            "give the size of the caches, as --cache SIZE or --t T (with --active); `veilcast plan` shows the choices",
        ));
    };
    let mut settings = args.model.settings(users, memory)?;
    if let Some(catalog) = site {
        settings.demands = args.model.placement.demands.unwrap_or(catalog.layout().demands());
    }
    Ok(settings)
}

#[derive(Serialize)]
struct PlaceReport<'a> {
    #[serde(skip)]
    outcome: &'a Placed,
    #[serde(skip)]
    settings: &'a Settings,
    #[serde(skip)]
    source_of_load: &'a str,
    placement: PlacementId,
    library: &'a Survey,
    layout: &'a Layout,
    cache_folder_bytes: u64,
    keys: u32,
    placed: &'a [u32],
    kept: &'a [u32],
    skipped: &'a [Skipped],
    excluded: Vec<&'a str>,
    new_catalog: bool,
    work: &'a Work,
    log: Option<&'a Reading>,
    #[serde(flatten)]
    plan: PlanFields<'a>,
}

impl<'a> PlaceReport<'a> {
    fn new(
        outcome: &'a Placed,
        settings: &'a Settings,
        log: Option<&'a Reading>,
        source_of_load: &'a str,
    ) -> Self {
        let plan = &outcome.plan;
        Self {
            outcome,
            settings,
            source_of_load,
            placement: outcome.site.catalog().id(),
            library: &plan.survey,
            layout: &plan.layout,
            cache_folder_bytes: plan.cache_folder_bytes,
            keys: if plan.tiers.needs_keys() { plan.keys } else { 0 },
            placed: &outcome.placed,
            kept: &outcome.kept,
            skipped: &outcome.skipped,
            excluded: outcome.excluded.patterns(),
            new_catalog: outcome.new_catalog,
            work: &outcome.work,
            log,
            plan: PlanFields::of(plan),
        }
    }

    fn cache(&self) -> String {
        let plan = &self.outcome.plan;
        let held = report::of_library(costs::held_bytes(plan), self.library.library_bytes);
        format!("{held}, with {}", costs::stock(plan))
    }
}

impl Display for PlaceReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let plan = &self.outcome.plan;
        if let Some(verdict) =
            Verdict::of_forecast(plan).filter(|_| self.settings.workload.is_some())
        {
            writeln!(f, "{verdict}\n")?;
        }
        let mut facts = Facts::default();
        facts.contents(plan).excluded(&self.outcome.excluded);
        if let Some(reading) = self.log {
            facts.add("log", log::describe(reading));
        }
        facts
            .service(plan)
            .add(
                "placed",
                format!("{} ({})", count(self.placed.len(), "cache"), numbers(self.placed)),
            )
            .add("cache", self.cache())
            .crowd(plan);
        if self.settings.planner.is_none() {
            facts.requests(plan);
        }
        facts
            .load(plan, self.settings, self.source_of_load)
            .add("back end", report::backend(self.work));
        write!(f, "{facts}")?;
        if let Some(table) = costs::tier_table(plan) {
            write!(f, "\n\n{table}")?;
        }
        if let Some(verdict) = costs::verdict(plan, self.settings) {
            write!(f, "\n\n{verdict}")?;
        }
        if let Some(shortage) = costs::shortage_of_keys(plan, self.settings) {
            write!(f, "\n\n{shortage}")?;
        }
        Ok(())
    }
}

/// A log in the library, such as nohup.out, would be served, and would change with the report.
fn expect_logs_elsewhere(args: &PlaceArgs, exclude: &Globs) -> Outcome {
    let Ok(library) = fs::canonicalize(&args.library) else { return Ok(()) };
    for stream in [streams::STANDARD_OUTPUT, "/dev/stderr"] {
        let Ok(log) = fs::canonicalize(stream) else { continue };
        if let Ok(name) = log.strip_prefix(&library)
            && log.is_file()
            && !fs::canonicalize(&args.out).is_ok_and(|site| log.starts_with(site))
            && !exclude.matches(name)
        {
            // A name such as out[1].txt does not match itself as a pattern.
            let pattern = name.to_str().map_or("its name".to_owned(), globset::escape);
            let pattern = report::quoted(pattern.as_ref(), "its name");
            let name = report::quoted(name, "its name");
            return Err(Failure::new(format!(
                "this command's own output goes to {name} in the library, which would then change; \
                 redirect it elsewhere, or add --exclude {pattern}"
            )));
        }
    }
    Ok(())
}

/// A shell completes paths from the working folder, but patterns start within the library.
fn warn_about_patterns(library: &Path, exclude: &Globs) {
    for pattern in exclude.patterns() {
        if let Ok(within) = Path::new(pattern).strip_prefix(library)
            && library.file_name().is_some()
            && !within.as_os_str().is_empty()
            && !library.join(library.strip_prefix("/").unwrap_or(library)).exists()
        {
            let within = report::quoted(&Path::new("/").join(within), "GLOB");
            report::warn(format_args!(
                "patterns start within the library, so {} matches nothing; did you mean {within}?",
                report::word(pattern, "a pattern")
            ));
        }
    }
}
