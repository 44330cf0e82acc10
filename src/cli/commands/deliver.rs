//! `veilcast deliver`.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use serde::Serialize;
use veilcast::{Delivered, Request, Shard, Site, Work};

use super::options::Compute;
use crate::cli::Outcome;
use crate::cli::process::streams::{self, Content, Output};
use crate::cli::report::{self, Format, bytes, count, progress};

#[derive(clap::Args)]
pub struct DeliverArgs {
    /// The folder of files that was placed, or a copy of it
    library: PathBuf,
    /// The requests to answer; more than K' take several rounds
    #[arg(value_name = "REQUEST", required = true)]
    requests: Vec<PathBuf>,
    /// The folder that `place` made; only its catalog.json is needed
    #[arg(long)]
    site: PathBuf,
    /// Where to write the broadcast, or - for standard output
    #[arg(long, value_name = "BROADCAST")]
    out: PathBuf,
    /// Read and write only this share of the stripes; I counts from 1
    #[arg(long, value_name = "I/COUNT")]
    shard: Option<Shard>,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &DeliverArgs) -> Outcome {
    let guard = streams::reading(&args.requests)?;
    let engine = progress::with_bars(&args.compute.engine()?);
    let site = Site::open(&args.library, &args.site)?;
    let mut requests = Vec::new();
    for path in &args.requests {
        requests.push(Request::read(streams::input(path)?)?);
    }
    let mut output = Output::open(&args.out, Content::Coded, args.format, &guard.site(&site))?;
    let shard = args.shard.unwrap_or(Shard::WHOLE);
    let Delivered { bytes, users, rounds, work, .. } =
        engine.deliver_shard(&site, &requests, shard, output.writer())?;

    report::warn_of_fallback(&work);
    let is_shard = args.shard.is_some();
    output.commit(args.format, &DeliverReport { bytes, users, rounds, shard, work, is_shard })
}

#[derive(Serialize)]
struct DeliverReport {
    bytes: u64,
    users: Vec<u32>,
    rounds: usize,
    shard: Shard,
    work: Work,
    /// Whether one was asked for, be it the only one.
    #[serde(skip)]
    is_shard: bool,
}

impl Display for DeliverReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let what =
            if self.is_shard { format!("shard {}", self.shard) } else { "a broadcast".to_owned() };
        let size = bytes(self.bytes);
        let users = count(self.users.len(), "user");
        let rounds = count(self.rounds, "round");
        let backend = report::backend(&self.work);
        write!(f, "wrote {what} of {size} for {users} in {rounds}, on {backend}")
    }
}
