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
    /// Plan for the requests in a web server's log: of text, JSON lines or W3C, plain or gzipped; - is
    /// standard input
    #[arg(long, value_name = "FILE")]
    pub log: Option<PathBuf>,
    /// The path at which that server has the library, such as /static/ [default: the best fit]
    #[arg(long, value_name = "PATH", requires = "log")]
    pub log_prefix: Option<String>,
    /// Count only the log's requests for this host
    #[arg(long, value_name = "NAME", requires = "log")]
    pub log_host: Option<String>,
}

impl LogSource {
    /// Reads the log, if there is one, and warns of the lines that are of no use or in doubt.
    pub fn read(&self, library: &Library, edges: u32) -> Outcome<Option<AccessLog>> {
        let Some(path) = &self.log else { return Ok(None) };
        let (label, file): (_, Box<dyn Read>) = if streams::is_standard(path) {
            ("standard input".to_owned(), Box::new(streams::standard_input()?))
        } else {
            let label = report::quoted(path, "the log");
            let file = File::open(path).map_err(Failure::cannot(format!("open {label}")))?;
            (label, Box::new(file))
        };
        let (prefix, host) = (self.log_prefix.as_deref(), self.log_host.as_deref());
        let log = AccessLog::read_host(&label, file, library, prefix, host)?;
        for doubt in doubts(log.reading(), edges) {
            report::warn(format_args!("{label}: {doubt}"));
        }
        Ok(Some(log))
    }
}

fn doubts(reading: &Reading, edges: u32) -> Vec<String> {
    let Reading { lines, requests, clients, hosts, odd_sizes, .. } = reading;
    let first = |lines: &Unused| lines.first_line.unwrap_or_default();
    let mut doubts = Vec::new();
    if reading.ends_badly {
        doubts.push(format!(
            "its gzip data is cut off or damaged after line {lines}; that much is used"
        ));
    }
    for (unused, kind) in reading.left_out() {
        let (first, unused) = (first(&unused), count(unused.count, "line"));
        doubts.push(format!("left out {unused} of {lines}, {kind}; the first is line {first}"));
    }
    if !hosts.is_empty() {
        let hosts = hosts.join(", ");
        doubts.push(format!(
            "it has several hosts, such as {hosts}, and all count; --log-host picks one"
        ));
    }
    // Some downloads are always broken off.
    if odd_sizes.count > requests / 10 {
        doubts.push(format!(
            "{}, from line {}, logged a size far from the file's; is it this library's log? \
             --log-host and --log-prefix pick a part of it",
            count(odd_sizes.count, "download"),
            first(odd_sizes)
        ));
    }
    if let Some(place) = reading.client_address {
        doubts.push(format!(
            "its lines have several addresses; the {place} one is taken for the client"
        ));
    }
    if *clients <= edges / 2 {
        doubts.push(format!(
            "it has only {} for {edges} edges, so most would be idle; behind a proxy, log the \
             forwarded address",
            count(clients, "client")
        ));
    }
    doubts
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
