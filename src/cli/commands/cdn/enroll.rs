//! `veilcast enroll`.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;
use veilcast::net::{Enrollment, Error};

use crate::cli::process::secrets;
use crate::cli::report::{Facts, Format, numbers};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct EnrollArgs {
    /// The folder for origin.json, origin.crt and each edge-J.json; what is enrolled there is kept
    #[arg(long, value_name = "FOLDER")]
    out: PathBuf,
    /// Enroll users 1 to COUNT as edges
    #[arg(long, value_name = "COUNT", required_unless_present = "renew", value_parser = user())]
    edges: Option<u32>,
    /// Give these users new tokens; the old ones stop working when the origin gets SIGHUP
    #[arg(long, value_name = "J", value_delimiter = ',', value_parser = user())]
    renew: Vec<u32>,
    /// Host names or IP addresses for a new certificate, beside those of loopback; edges need none,
    /// but curl and Prometheus check them
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    host: Vec<String>,
    #[command(flatten)]
    format: Format,
}

fn user() -> impl clap::builder::TypedValueParser<Value = u32> {
    clap::value_parser!(u32).range(1..=1_000_000)
}

#[derive(Serialize)]
struct EnrollReport<'a> {
    enrolled: &'a [u32],
    #[serde(skip)]
    enrollment: &'a Enrollment,
    #[serde(skip)]
    is_new: bool,
}

impl fmt::Display for EnrollReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let origin = self.enrollment.origin_file();
        let edges = self.enrollment.folder.join("edge-J.json");
        let mut facts = Facts::default();
        facts.add("enrolled", numbers(self.enrolled));
        facts.add("origin", format!("{}, for `veilcast serve`", origin.display()));
        facts.add("edges", format!("{}; give each edge its own alone", edges.display()));
        if !self.is_new && !self.enrolled.is_empty() {
            facts.add("next", "send a running origin SIGHUP, so that it reads its file again");
        }
        facts.fmt(f)
    }
}

pub fn run(args: &EnrollArgs) -> Outcome {
    let mut enrollment = Enrollment::new(&args.out);
    enrollment.edges = args.edges.unwrap_or(0);
    enrollment.renew.clone_from(&args.renew);
    enrollment.hosts.clone_from(&args.host);
    let enrolled = enrollment.run().map_err(|error| match error {
        Error::Invalid { .. } => Failure::usage(format!("--host: {error}")),
        // The usual advice is to run this very command.
        Error::NotOriginCredentials { .. } => {
            Failure::new(format!("{error}; move it away, or give --out another folder"))
        }
        error => error.into(),
    })?;
    for user in (1..).take_while(|&user| enrolled.origin.is_enrolled(user)) {
        secrets::check_file(&enrollment.edge_file(user), "credentials");
    }
    args.format.print(&EnrollReport {
        enrolled: &enrolled.users,
        enrollment: &enrollment,
        is_new: enrolled.is_new,
    })
}
