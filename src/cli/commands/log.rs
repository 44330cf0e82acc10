//! `--log`: a web server's access log, for `plan` and `place`.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use veilcast::Library;
use veilcast::logs::{AccessLog, Reading, Unused};

use crate::cli::process::streams;
use crate::cli::report::{self, count};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Access log")]
pub struct LogSource {
    /// Pin files and share out the cache by a web server's log, in the Common or Combined format,
    /// plain or gzipped; - is standard input
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// The path at which that server has the library, such as /static/ [default: the best fit]
    #[arg(long, value_name = "PATH", requires = "log")]
    pub log_prefix: Option<String>,
}

impl LogSource {
    /// Reads the log, if there is one, and warns of the lines that are of no use.
    pub fn read(&self, library: &Library) -> Outcome<Option<AccessLog>> {
        let Some(path) = &self.log else { return Ok(None) };
        let (label, file): (_, Box<dyn Read>) = if streams::is_standard(path) {
            ("standard input".to_owned(), Box::new(streams::standard_input()?))
        } else {
            let label = report::quoted(path, "the log");
            let file = File::open(path).map_err(Failure::cannot(format!("open {label}")))?;
            (label, Box::new(file))
        };
        let log = AccessLog::read(&label, file, library, self.log_prefix.as_deref())?;
        let Reading { lines, malformed, not_downloads, unknown_files, prefix, .. } = log.reading();
        let warn_of = |unused: &Unused, kind: &str| {
            if let Some(first) = unused.first_line {
                let unused = count(unused.count, "line");
                report::warn(format_args!(
                    "{label}: left out {unused} of {lines}, {kind}; the first is line {first}"
                ));
            }
        };
        warn_of(malformed, "in neither the Common nor the Combined format");
        warn_of(not_downloads, "other than a GET with the status 200 or 206");
        warn_of(unknown_files, &format!("for no file that the library has under {prefix}"));
        Ok(Some(log))
    }
}

pub fn describe(reading: &Reading) -> String {
    let Reading { lines, requests, clients, seconds, prefix, .. } = reading;
    format!(
        "{} in {}, from {} over {seconds} s, for files under {prefix}",
        count(requests, "request"),
        count(lines, "line"),
        count(clients, "client"),
    )
}
