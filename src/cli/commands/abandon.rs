//! `veilcast abandon`. Its report leaves out the demand, since reports end up in logs.

use std::ffi::OsString;
use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use serde::Serialize;
use veilcast::Demand;
use veilcast::running::Guard;

use crate::cli::process::secrets;
use crate::cli::process::streams::STANDARD_OUTPUT;
use crate::cli::report::{Format, count};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct AbandonArgs {
    /// The user's cache
    cache: PathBuf,
    /// The file or the bundle that the request is for
    #[arg(required_unless_present = "all", conflicts_with = "all")]
    name: Option<OsString>,
    /// Abandon every pending request
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &AbandonArgs) -> Outcome {
    let cache = secrets::open_cache(&args.cache)?;
    Guard::new().cache(&cache).check(STANDARD_OUTPUT)?;
    let demands: Vec<Demand> = match &args.name {
        Some(name) => vec![Demand::file(name)],
        None => cache.status()?.pending.into_iter().map(|request| request.demand).collect(),
    };
    let mut abandoned = 0;
    for demand in &demands {
        if cache.abandon(demand)? {
            abandoned += 1;
        }
    }
    if abandoned == 0 && !args.all {
        return Err(Failure::new(
            "no request for that is pending; `veilcast inspect CACHE` lists them",
        ));
    }
    args.format.print_done(&AbandonReport { abandoned });
    Ok(())
}

#[derive(Serialize)]
struct AbandonReport {
    abandoned: usize,
}

impl Display for AbandonReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "abandoned {}", count(self.abandoned, "request"))
    }
}
