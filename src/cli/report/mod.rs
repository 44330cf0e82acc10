//! Reports, as text for people or as JSON for scripts.

pub mod costs;
pub mod failure;
pub mod hints;
pub mod number;
pub mod progress;
pub mod remedy;
pub mod totals;

use std::fmt::Display;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;
use serde_json::Value;
use veilcast::planning::Globs;
use veilcast::running::FeedKind;
use veilcast::{Layout, Size, Skipped, Survey, Work};

use crate::cli::process::standard::Stream;
use crate::cli::{Failure, Outcome};

pub const FILES_ARE_FASTER: &str = "If users only ask for files, and never for combinations of them, use --demands files.\n\
                 It is just as private, and a busy server delivers faster.";

/// What a command has to say: one value, which serializes for scripts and displays for people.
pub trait Report: Serialize + Display {}

impl<T: Serialize + Display> Report for T {}

#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Reporting")]
pub struct Format {
    /// Report as one JSON object
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints a report on standard output, in the form that was asked for.
    pub fn print(self, report: &impl Report) -> Outcome {
        if !self.json {
            return print(report);
        }
        // A `Value` sorts the fields, so their order does not depend on how a report is declared.
        let json = serde_json::to_value(report).map_err(Failure::cannot("report as JSON"))?;
        print(format_args!("{json:#}"))
    }

    /// For work that is on disk. It has succeeded, even if nobody is left to read the report.
    pub fn print_done(self, report: &impl Report) {
        if let Err(failure) = self.print(report) {
            warn(failure);
        }
    }

    pub fn report(self, json: &Value, text: &impl Display) -> Outcome {
        if self.json { print(format_args!("{json:#}")) } else { print(text) }
    }
}

/// A reader that has seen enough, such as `head`, closes the pipe. That is no error.
pub fn print(text: impl Display) -> Outcome {
    let mut stdout = io::BufWriter::new(Stream::output()?);
    match writeln!(stdout, "{text}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.map_err(Failure::cannot("write to standard output")),
    }
}

/// A remark on standard error. There is nowhere to report that it failed.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// Lines of a label and a value, with the values aligned.
#[derive(Default)]
pub struct Facts(Vec<(&'static str, String)>);

impl Facts {
    pub fn add(&mut self, label: &'static str, value: impl Display) -> &mut Self {
        self.0.push((label, value.to_string()));
        self
    }

    pub fn users(&mut self, layout: &Layout) -> &mut Self {
        let privacy = if layout.private() { "private" } else { "NOT private" };
        let users = layout.users();
        let active = layout.active();
        let demands = layout.demands();
        self.add(
            "users",
            format!("{users}, served {active} at a time; demands: {demands}, {privacy}"),
        )
    }

    /// The parameters of a placement.
    pub fn layout(&mut self, layout: &Layout) -> &mut Self {
        self.users(layout);
        for (index, part) in layout.parts().iter().enumerate() {
            let mut text = format!(
                "{} at t = {}, with {}",
                part.scheme(),
                part.t(),
                count(part.subfiles(), "subfile")
            );
            if layout.parts().len() > 1 {
                text +=
                    &format!(", on {} of each slot", percent(part.bytes(), layout.slot_bytes()));
            }
            self.add(if index == 0 { "scheme" } else { "" }, text);
        }
        self
    }

    pub fn excluded(&mut self, globs: &Globs) -> &mut Self {
        if globs.is_empty() { self } else { self.add("excluded", globs) }
    }

    /// How a library fills its slots.
    pub fn survey(&mut self, survey: &Survey) -> &mut Self {
        let Survey { files, library_bytes, slots, slot_bytes, .. } = *survey;
        let files = count(files, "file");
        let slots = count(slots, "slot");
        let total = bytes(library_bytes);
        let each = bytes(slot_bytes);
        let padding = 100.0 * survey.padding();
        self.add(
            "library",
            format!("{files}, {total}, in {slots} of {each} ({padding:.1}% padding)"),
        )
    }
}

impl Display for Facts {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let width = self.0.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
        let lines: Vec<_> =
            self.0.iter().map(|(label, value)| format!("{label:width$}  {value}")).collect();
        f.write_str(&lines.join("\n"))
    }
}

pub fn bytes(bytes: u64) -> Size {
    Size::Bytes(bytes)
}

/// A path as one word for a shell. One that is unsafe to print is left for the reader to fill in.
pub fn quoted(path: &Path, stand_in: &str) -> String {
    match path.to_str() {
        Some(text) if text.starts_with('-') => word(&format!("./{text}"), stand_in),
        text => word(text.unwrap_or(stand_in), stand_in),
    }
}

/// Any text as one word for a shell, or `stand_in` if it is unsafe to print.
pub fn word(text: &str, stand_in: &str) -> String {
    if text.contains(char::is_control) {
        return stand_in.to_owned();
    }
    let plain = text.chars().all(|c| c.is_alphanumeric() || "/._-+,:@".contains(c));
    if plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// `1 key`, `2 keys`.
pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// Ascending numbers, with runs shortened: `1-4, 9`.
pub fn numbers(numbers: &[u32]) -> String {
    let runs = numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        short => short.iter().map(u32::to_string).collect::<Vec<_>>().join(", "),
    });
    let text = runs.collect::<Vec<_>>().join(", ");
    if text.is_empty() { "none".to_owned() } else { text }
}

pub fn feed(kind: FeedKind) -> &'static str {
    if kind == FeedKind::Whole { "a whole feed" } else { "a feed for keys" }
}

pub fn warn_of_fallback(work: &Work) {
    if let Some(problem) = &work.fallback {
        warn(format_args!("{problem}; the CPU took over"));
    }
}

/// The back end, and what `--verify` checked. Every command that computes reports this once, so it
/// also warns of a graphics card that failed.
pub fn work(work: &Work) -> String {
    warn_of_fallback(work);
    match work.verified_stripes {
        0 => work.backend.clone(),
        checked => {
            format!("{}; {checked} of {} verified", work.backend, count(work.stripes, "stripe"))
        }
    }
}

/// Warns of what a library's folder holds besides files, and of slots that are mostly padding.
pub fn skipped(skipped: &[Skipped]) {
    const MOST_LISTED: usize = 20;
    for entry in skipped.iter().take(MOST_LISTED) {
        warn(format_args!("skipped {}: it is {}", entry.path, entry.reason));
    }
    if skipped.len() > MOST_LISTED {
        warn(format_args!("skipped {} more", skipped.len() - MOST_LISTED));
    }
}

pub fn warn_about_library(left_out: &[Skipped], survey: &Survey) {
    skipped(left_out);
    if let Some(size) = survey.suggested_slot_bytes {
        let power = (size.trailing_zeros() / 10).min(3);
        let size = format!("{}{}", size >> (10 * power), ["", "KiB", "MiB", "GiB"][power as usize]);
        let padding = 100.0 * survey.padding();
        warn(format_args!(
            "{padding:.0}% of the slots is padding; --slot-size {size} would make it 5% or less"
        ));
    }
}

/// Such as " of tiers 1, 3", for tiers that count from 0. It is empty for a catalog of one tier.
pub fn of_tiers(tiers: &[usize], catalog: &veilcast::Catalog) -> String {
    let named: Vec<u32> = tiers.iter().map(|&tier| tier as u32 + 1).collect();
    match (catalog.tiers().len(), tiers.len()) {
        (1, _) => String::new(),
        (_, 1) => format!(" of tier {}", numbers(&named)),
        _ => format!(" of tiers {}", numbers(&named)),
    }
}
