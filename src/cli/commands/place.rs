//! `veilcast place`.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde_json::json;
use veilcast::planning::Globs;
use veilcast::{Cache, Description, Library, Placed, Plan};

use super::log::{self, LogSource};
use super::options::{CacheSize, Compute, Model};
use crate::cli::process::{secrets, streams};
use crate::cli::report::{self, Facts, Format, bytes, costs, count, numbers, percent, progress};
use crate::cli::{Failure, Outcome, process};

#[derive(clap::Args)]
pub struct PlaceArgs {
    /// The folder of files to serve
    library: PathBuf,
    /// The folder for catalog.json and the caches; a cache that is there already is kept
    #[arg(long, value_name = "SITE")]
    out: PathBuf,
    /// How many users there are
    #[arg(long, value_name = "K")]
    users: u32,
    /// How many of them one round of a broadcast serves
    #[arg(long, value_name = "K'")]
    active: u32,
    /// Fill only these users' caches, such as 1,4,9-12 or none; a later run can add others
    #[arg(long, value_name = "USERS", value_delimiter = ',', value_parser = user_range)]
    only: Option<Vec<RangeInclusive<u32>>>,
    #[command(flatten)]
    size: CacheSize,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    log: LogSource,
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
    let memory = args.size.memory(args.model.scheme, args.active).ok_or_else(|| {
        Failure::usage("give the size of the caches, as --cache SIZE or --t T; `veilcast plan` shows the choices")
    })?;
    if streams::is_standard(&args.out) {
        return Err(Failure::usage("a site is a folder, and cannot go to standard output"));
    }
    let mut settings = args.model.settings(args.users, args.active, memory);
    expect_logs_elsewhere(args, &settings.exclude)?;
    let log = args.log.log.as_ref().map(|_| {
        let excluded = Globs::from_iter([remembered(&args.out), settings.exclude.clone()]);
        args.log.read(&Library::open_excluding(&args.library, &excluded)?)
    });
    let log = log.transpose()?.flatten();
    settings.popularity = log.as_ref().map(|log| log.popularity()).unwrap_or_default();
    let users = args.only.clone().unwrap_or_else(|| vec![1..=args.users]).into_iter().flatten();
    let engine =
        progress::with_bars(&args.compute.engine()?).with_cancel(&process::cancel_on_signal());
    let Placed { site, plan, skipped, excluded, placed, kept, new_catalog, work, .. } =
        engine.place_folder(&args.library, &args.out, &settings, users)?;

    let Plan { survey, layout, tiers, cache_folder_bytes, .. } = &plan;
    costs::warn(&skipped, &plan, &settings);
    warn_about_patterns(&args.library, &settings.exclude);
    // On a file system with no modes, one cache is as open as the next.
    if let Some(folder) = placed.first().map(|user| args.out.join(format!("user-{user}")))
        && let Ok(cache) = Cache::open(&folder)
    {
        secrets::check_cache(&cache, &folder);
    }
    if !kept.is_empty() {
        let kept = numbers(&kept);
        report::warn(format_args!(
            "kept the existing cache of user(s) {kept} as it is; `veilcast rekey` makes more keys"
        ));
    }

    let keys = if tiers.needs_keys() { plan.keys } else { 0 };
    let held = tiers.cache_bytes() + u64::from(keys) * tiers.key_bytes();
    let mut facts = Facts::default();
    facts.contents(&plan).excluded(&excluded);
    if let Some(log) = &log {
        facts.add("log", log::describe(log.reading()));
    }
    facts
        .service(&plan)
        .add("placed", format!("{} ({})", count(placed.len(), "cache"), numbers(&placed)));
    let share = percent(held, survey.library_bytes);
    let each_key = match keys {
        0 => String::new(),
        _ if costs::has_tiers(&plan) => " of each tier".to_owned(),
        _ => format!(" of {}", bytes(layout.key_bytes())),
    };
    facts.add(
        "cache",
        format!("{}, {share} of the library, with {}{each_key}", bytes(held), count(keys, "key")),
    );
    facts.crowd(&plan).requests(&plan).add("back end", report::work(&work));
    let remarks =
        [costs::tier_table, costs::verdict, costs::shortage_of_keys].map(|say| say(&plan));
    let paragraphs = [facts.to_string()].into_iter().chain(remarks.into_iter().flatten());

    let mut json = json!({
        "placement": site.catalog().id(),
        "library": survey,
        "layout": layout,
        "cache_folder_bytes": cache_folder_bytes,
        "keys": keys,
        "placed": placed,
        "kept": kept,
        "skipped": skipped,
        "excluded": excluded.patterns(),
        "new_catalog": new_catalog,
        "work": work,
        "log": log.as_ref().map(|log| log.reading()),
    });
    costs::add_json(&plan, &mut json);
    streams::report_on_done_work(args.format, &json, &Vec::from_iter(paragraphs).join("\n\n"));
    Ok(())
}

/// The patterns that a site leaves out already.
fn remembered(site: &Path) -> Globs {
    match veilcast::inspect(site) {
        Ok(Description::Site { excluded, .. }) => excluded,
        _ => Globs::default(),
    }
}

/// A log in the library, such as nohup.out, would be served, and would change with the report.
fn expect_logs_elsewhere(args: &PlaceArgs, exclude: &Globs) -> Outcome {
    let Ok(library) = fs::canonicalize(&args.library) else { return Ok(()) };
    for log in [streams::STANDARD_OUTPUT, "/dev/stderr"].into_iter().flat_map(fs::canonicalize) {
        if let Ok(name) = log.strip_prefix(&library)
            && log.is_file()
            && !fs::canonicalize(&args.out).is_ok_and(|site| log.starts_with(site))
            && !exclude.matches(name)
            && !remembered(&args.out).matches(name)
        {
            let name = report::quoted(name, "its name");
            return Err(Failure::new(format!(
                "this command's own output goes to {name} in the library, which would then change; \
                 redirect it elsewhere, or add --exclude {name}"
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
