//! Reports, as text for people or as JSON for scripts.

pub mod costs;
pub mod crowds;
mod facts;
pub mod failure;
pub mod hints;
pub mod number;
pub mod progress;
pub mod remedy;
pub mod totals;
pub mod verdict;
pub mod warnings;
mod words;

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

pub use self::facts::Facts;
pub use self::warnings::{skipped, warn_of_fallback};
pub use self::words::{
    backend, bytes, count, feed, numbers, of_library, of_tiers, percent, quoted, tier_of_feed, word,
};
use crate::cli::standard::Stream;
use crate::cli::{Failure, Outcome};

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
}

/// A reader that has seen enough, such as `head`, closes the pipe. That is no error.
pub fn print(text: impl Display) -> Outcome {
    let stdout = Stream::output().map_err(Failure::cannot("use standard output"))?;
    let mut stdout = io::BufWriter::new(stdout);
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
