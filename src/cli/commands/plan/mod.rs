//! `veilcast plan`.

mod advice;
mod command;
mod figure;
mod plot;
mod replay;
mod table;
mod timeline;

use std::io;
use std::path::PathBuf;

use serde_json::{Value, json};
use veilcast::curves::{Curve, Tradeoff};
use veilcast::logs::AccessLog;
use veilcast::{Library, Memory, Plan, ReadAt, Scheme, Settings, Size, Source, Survey};

use self::advice::Advice;
use self::replay::{PacingArgs, Replayed};
use super::log::LogSource;
use super::options::{CacheSize, Model};
use crate::cli::process::streams::{self, Content, Output};
use crate::cli::report::{Format, costs, count};
use crate::cli::{Failure, Outcome};

/// The cache size where a library is given without one.
const ASSUMED_CACHE: Size = Size::Share(0.25);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("content").required(true).args(["slots", "library"]))]
pub struct PlanArgs {
    /// How many users there are
    #[arg(long, value_name = "K")]
    users: u32,
    /// How many of them one round of a broadcast serves
    #[arg(long, value_name = "K'")]
    active: u32,
    /// Plan for this many files of one size; with --slot-size, in bytes too
    #[arg(long, value_name = "N", conflicts_with_all = ["tiers", "pin", "bundle", "log"])]
    slots: Option<u32>,
    /// Plan for this folder; its files are listed, but not read through
    #[arg(long, value_name = "DIR")]
    library: Option<PathBuf>,
    /// Draw load and subpacketization against memory; with --log, the origin's traffic over time
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    size: CacheSize,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    log: LogSource,
    #[command(flatten)]
    pacing: PacingArgs,
    #[command(flatten)]
    format: Format,
}

/// What is being planned for.
struct Subject {
    /// With the memory that was asked for or assumed, or else a stand-in.
    settings: Settings,
    /// Whether there is a memory to recommend a point for.
    sized: bool,
    assumption: Option<String>,
    /// Those of the first tier, as is the tradeoff.
    slots: u32,
    tradeoff: Tradeoff,
    /// Present where bytes can be counted.
    files: Option<(Library, Plan)>,
    replayed: Option<Replayed>,
}

impl Subject {
    fn new(args: &PlanArgs) -> Outcome<Self> {
        let memory = args.size.memory(args.model.scheme, args.active);
        let settings = args.model.settings(args.users, args.active, memory.unwrap_or(Memory::T(0)));
        // Wrong numbers are refused before a large folder is listed.
        let slots = args.slots.unwrap_or(1);
        let tradeoff = Tradeoff::new(&settings, slots, None)?;
        let sized = memory.is_some();
        let assumption = None;
        let files = None;
        let replayed = None;
        let mut subject = Self { settings, sized, assumption, slots, tradeoff, files, replayed };
        let library = match (&args.library, args.model.slot_size) {
            (Some(folder), _) => Library::open_excluding(folder, &subject.settings.exclude)?,
            (None, Some(Size::Bytes(bytes))) => {
                let file = |slot| (format!("file-{slot:07}"), Source::new("", Imagined(bytes)));
                Library::from_files((0..slots).map(file))?
            }
            (None, Some(_)) => {
                return Err(Failure::usage(
                    "with --slots, give --slot-size in bytes, such as 64MiB",
                ));
            }
            (None, None) => return Ok(subject),
        };
        let log = args.log.read(&library)?;
        subject.settings.popularity = log.as_ref().map(AccessLog::popularity).unwrap_or_default();
        let make = |settings: &Settings| match &log {
            Some(log) => Replayed::new(log, &library, settings, &args.pacing)
                .map(|replayed| (replayed.replay.plan.clone(), Some(replayed))),
            None => Ok((library.plan(settings)?, None)),
        };
        let (plan, replayed) = if sized { make(&subject.settings) } else { subject.assume(make) }?;
        costs::warn(library.skipped(), &plan, &subject.settings);
        subject.settings.keys = plan.keys;
        subject.slots = plan.layout.slots();
        subject.tradeoff =
            Tradeoff::new(&subject.settings, subject.slots, Some(plan.layout.slot_bytes()))?;
        Ok(Self { sized: true, files: Some((library, plan)), replayed, ..subject })
    }

    /// Plans for a library that came without a cache size, and notes for which.
    fn assume<T>(&mut self, make: impl Fn(&Settings) -> Outcome<T>) -> Outcome<T> {
        self.settings.memory = Memory::Cache(ASSUMED_CACHE);
        self.assumption =
            Some(format!("assuming a cache of {ASSUMED_CACHE} (give yours with --cache)"));
        make(&self.settings).or_else(|refusal| {
            let pins = if self.settings.pin.is_empty() { "" } else { " and the pinned files" };
            self.settings.memory = Memory::T(0);
            self.assumption = Some(format!(
                "assuming t = 0, since {ASSUMED_CACHE} of this library cannot hold a catalog{pins}"
            ));
            make(&self.settings).map_err(|_| refusal)
        })
    }

    fn plan(&self) -> Option<&Plan> {
        self.files.as_ref().map(|(_, plan)| plan)
    }

    fn survey(&self) -> Option<&Survey> {
        self.plan().map(|plan| &plan.survey)
    }

    fn has_tiers(&self) -> bool {
        self.plan().is_some_and(costs::has_tiers)
    }

    fn title(&self) -> String {
        let Settings { users, active, demands, private, keys, .. } = self.settings;
        let privacy = match (private, keys) {
            (false, _) => "NOT private".to_owned(),
            (true, keys) => format!("private, with {} in a cache", count(keys.max(1), "key")),
        };
        let users = count(users, "user");
        let slots = count(self.slots, "slot");
        let slots = if self.has_tiers() { format!("{slots} in the first tier") } else { slots };
        format!("{users}, {active} active, {slots}; demands: {demands}, {privacy}")
    }
}

/// A file that has only a size, which is all that planning looks at.
struct Imagined(u64);

impl ReadAt for Imagined {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0)
    }

    fn read_exact_at(&self, _buffer: &mut [u8], _offset: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub fn run(args: &PlanArgs) -> Outcome {
    let subject = Subject::new(args)?;
    let advice = subject.sized.then(|| Advice::new(&subject, args)).transpose()?;
    let curves: Vec<Curve> =
        Scheme::ALL.iter().map(|&scheme| subject.tradeoff.curve(scheme)).collect();
    let json =
        if args.format.json { json(&subject, &curves, advice.as_ref()) } else { Value::Null };
    let mut text = advice.as_ref().map_or_else(
        || "For a recommendation, add --cache 25% or --library DIR.".to_owned(),
        Advice::text,
    );
    // One tier's points would say little about the whole.
    if !subject.has_tiers() {
        text = format!("{}\n\n{}\n{text}", subject.title(), table::text(&subject, &curves));
    }

    let Some(path) = &args.svg else { return args.format.report(&json, &text) };
    let svg = match &subject.replayed {
        Some(replayed) => timeline::svg(replayed),
        None => figure::svg(&subject, &curves, advice.as_ref().map(|advice| &advice.choice)),
    }?;
    let guard = streams::reading(&args.log.log)?;
    let guard = subject.files.iter().fold(guard, |guard, files| guard.library(&files.0));
    let mut output = Output::open(path, Content::Plain, args.format, &guard)?;
    output.writer().write_all(svg.as_bytes()).map_err(Failure::cannot("write the plot"))?;
    output.finish(args.format, &json, &text)
}

fn json(subject: &Subject, curves: &[Curve], advice: Option<&Advice>) -> Value {
    let replayed = subject.replayed.as_ref();
    let Settings { users, active, demands, private, keys, .. } = subject.settings;
    let omitted = curves.iter().filter_map(|curve| {
        Some(json!({ "scheme": curve.scheme, "reason": curve.omitted.as_ref()? }))
    });
    json!({
        "users": users,
        "active": active,
        "slots": subject.slots,
        "demands": demands,
        "private": private,
        "keys": if private { keys.max(1) } else { 0 },
        "library": subject.survey(),
        "points": curves.iter().flat_map(|curve| &curve.points).collect::<Vec<_>>(),
        "omitted": omitted.collect::<Vec<_>>(),
        "recommendation": advice.map(Advice::json),
        "log": replayed.map(|replayed| &replayed.reading),
        "replay": replayed.map(Replayed::json),
    })
}
