//! `veilcast plan`.

mod command;
mod figure;
mod plot;
mod recommendation;
mod replay;
mod subject;
mod table;
mod timeline;

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use veilcast::Settings;
use veilcast::logs::Reading;
use veilcast::planning::curves::{Curve, Point};
use veilcast::planning::{Demands, Scheme, Survey};

use self::recommendation::Recommended;
use self::replay::Replayed;
use self::subject::Subject;
use super::model::ModelArgs;
use crate::cli::process::streams::{self, Content, Output};
use crate::cli::report::Format;
use crate::cli::report::number::seconds;
use crate::cli::report::verdict::Verdict;
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("content").required(true).args(["slots", "library"]))]
pub struct PlanArgs {
    /// How many users there are
    #[arg(long, value_name = "K")]
    users: u32,
    /// Plan for this many files of one size; with --slot-size, in bytes too
    #[arg(long, value_name = "N", conflicts_with_all = ["tiers", "pin", "bundle", "log"])]
    slots: Option<u32>,
    /// Plan for this folder; its files are listed, but not read through
    #[arg(long, value_name = "DIR")]
    library: Option<PathBuf>,
    /// Draw load and subpacketization against memory; with --log, the origin's traffic over time
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Show the table of every scheme's points, as is always done with --active
    #[arg(long)]
    schemes: bool,
    #[command(flatten)]
    model: ModelArgs,
    /// The peak of a replay is the most that is sent within this time [default: 60]
    #[arg(long, value_name = "SECONDS", requires = "log", value_parser = seconds)]
    window: Option<Duration>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &PlanArgs) -> Outcome {
    let subject = Subject::new(args)?;
    let curves: Vec<Curve> =
        Scheme::ALL.iter().map(|&scheme| subject.tradeoff.curve(scheme)).collect();
    let report = PlanReport::new(args, &subject, &curves);
    let Some(path) = &args.svg else { return args.format.print(&report) };

    if args.format.json && streams::is_standard(path) {
        return Err(Failure::usage(
            "--json and `--svg -` both need standard output; give --svg a file",
        ));
    }
    let svg = match subject.replayed() {
        Some(replayed) => timeline::svg(replayed)?,
        None => figure::svg(&subject, &curves)?,
    };
    let mut guard = streams::reading(&args.model.log.log)?;
    if let Some(library) = &subject.library {
        guard = guard.library(library);
    }
    let mut output = Output::open(path, Content::Plain, args.format, &guard)?;
    output.writer().write_all(svg.as_bytes()).map_err(Failure::cannot("write the plot"))?;
    output.commit(args.format, &report)
}

#[derive(Serialize)]
struct PlanReport<'a> {
    #[serde(skip)]
    subject: &'a Subject,
    #[serde(skip)]
    curves: &'a [Curve],
    #[serde(skip)]
    shows_schemes: bool,
    verdict: Option<Verdict>,
    users: u32,
    active: u32,
    slots: u32,
    demands: Demands,
    private: bool,
    keys: u32,
    library: Option<&'a Survey>,
    points: Vec<&'a Point>,
    omitted: Vec<Omitted<'a>>,
    recommendation: Option<Recommended<'a>>,
    log: Option<&'a Reading>,
    replay: Option<&'a Replayed>,
}

/// A scheme that has more points than are listed.
#[derive(Serialize)]
struct Omitted<'a> {
    scheme: Scheme,
    reason: &'a str,
}

impl<'a> PlanReport<'a> {
    fn new(args: &'a PlanArgs, subject: &'a Subject, curves: &'a [Curve]) -> Self {
        let Settings { users, active, demands, private, keys, .. } = subject.settings;
        let mut omitted = Vec::new();
        for curve in curves {
            if let Some(reason) = &curve.omitted {
                omitted.push(Omitted { scheme: curve.scheme, reason });
            }
        }
        Self {
            subject,
            curves,
            // One tier's points would say little about the whole.
            shows_schemes: args.schemes || !(subject.has_tiers() || subject.is_planned()),
            verdict: match subject.replayed() {
                Some(replayed) => Some(Verdict::of_replay(&replayed.replay)),
                None => subject.plan().and_then(Verdict::of_forecast),
            },
            users,
            active,
            slots: subject.slots,
            demands,
            private,
            keys: if private { keys.max(1) } else { 0 },
            library: subject.survey(),
            points: curves.iter().flat_map(|curve| &curve.points).collect(),
            omitted,
            recommendation: Recommended::new(args, subject),
            log: subject.replayed().map(|replayed| &replayed.reading),
            replay: subject.replayed(),
        }
    }
}

impl Display for PlanReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(verdict) = &self.verdict {
            let command = self.recommendation.as_ref().and_then(Recommended::command);
            writeln!(f, "{verdict}\n{}\n", command.unwrap_or("To place it, give --library DIR."))?;
        }
        if self.shows_schemes {
            writeln!(f, "{}\n\n{}", self.subject.title(), table::text(self.subject, self.curves))?;
        }
        match &self.recommendation {
            Some(recommendation) => recommendation.fmt(f),
            None => f.write_str("For a recommendation, add --cache 25% or --library DIR."),
        }
    }
}
