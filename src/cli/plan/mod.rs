//! `veilcast plan`.

mod advice;
mod command;
mod figure;
mod plot;
mod table;

use std::io;
use std::path::PathBuf;

use serde_json::{Value, json};
use veilcast::curves::{Curve, Tradeoff};
use veilcast::running::Guard;
use veilcast::{Library, Memory, ReadAt, Scheme, Settings, Size, Source, Survey};

use self::advice::Advice;
use super::options::{CacheSize, Model};
use super::report::{self, Format, count};
use super::streams::{Content, Output};
use super::{Failure, Outcome};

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
    #[arg(long, value_name = "N")]
    slots: Option<u32>,
    /// Plan for this folder; its files are listed, but not read through
    #[arg(long, value_name = "DIR")]
    library: Option<PathBuf>,
    /// Draw load and subpacketization against memory
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    size: CacheSize,
    #[command(flatten)]
    model: Model,
    #[command(flatten)]
    format: Format,
}

/// What is being planned for.
struct Subject {
    /// Their memory is a stand-in, until the advice settles it.
    settings: Settings,
    slots: u32,
    /// Present where bytes can be counted.
    files: Option<(Library, Survey)>,
    tradeoff: Tradeoff,
}

impl Subject {
    fn new(args: &PlanArgs) -> Outcome<Self> {
        let settings = args.model.settings(args.users, args.active, Memory::T(0));
        // Wrong numbers are refused before a large folder is listed.
        let slots = args.slots.unwrap_or(1);
        let tradeoff = Tradeoff::new(&settings, slots, None)?;
        let library = match (&args.library, args.model.slot_size) {
            (Some(folder), _) => Library::open_excluding(folder, &settings.exclude)?,
            (None, Some(Size::Bytes(bytes))) => {
                let file = |slot| (format!("file-{slot:07}"), Source::new("", Imagined(bytes)));
                Library::from_files((0..slots).map(file))?
            }
            (None, Some(_)) => {
                return Err(Failure::usage(
                    "with --slots, give --slot-size in bytes, such as 64MiB",
                ));
            }
            (None, None) => return Ok(Self { settings, slots, files: None, tradeoff }),
        };
        let survey = library.survey(settings.packing)?;
        report::warn_about_library(library.skipped(), &survey);
        let tradeoff = Tradeoff::new(&settings, survey.slots, Some(survey.slot_bytes))?;
        Ok(Self { settings, slots: survey.slots, files: Some((library, survey)), tradeoff })
    }

    fn survey(&self) -> Option<&Survey> {
        self.files.as_ref().map(|(_, survey)| survey)
    }

    fn title(&self) -> String {
        let Settings { users, active, demands, private, keys, .. } = self.settings;
        let privacy = match (private, keys) {
            (false, _) => "NOT private".to_owned(),
            (true, keys) => format!("private, with {} in a cache", count(keys.max(1), "key")),
        };
        let (users, slots) = (count(users, "user"), count(self.slots, "slot"));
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
    let memory = args.size.memory(args.model.scheme, args.active);
    let advice = Advice::new(&subject, memory, args.library.as_deref())?;
    let curves: Vec<Curve> =
        Scheme::ALL.iter().map(|&scheme| subject.tradeoff.curve(scheme)).collect();

    let json =
        if args.format.json { json(&subject, &curves, advice.as_ref()) } else { Value::Null };
    let closing = advice.as_ref().map_or_else(
        || "For a recommendation, add --cache 25% or --library DIR.".to_owned(),
        |advice| advice.text(&subject),
    );
    let text = format!("{}\n\n{}\n{closing}", subject.title(), table::text(&subject, &curves));

    let Some(path) = &args.svg else { return args.format.report(&json, &text) };
    let svg = figure::svg(&subject, &curves, advice.as_ref().map(|advice| &advice.choice))?;
    let guard = subject.files.iter().fold(Guard::new(), |guard, files| guard.library(&files.0));
    let mut output = Output::open(path, Content::Plain, args.format, &guard)?;
    output.writer().write_all(svg.as_bytes()).map_err(Failure::cannot("write the plot"))?;
    output.finish(args.format, &json, &text)
}

fn json(subject: &Subject, curves: &[Curve], advice: Option<&Advice>) -> Value {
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
    })
}
