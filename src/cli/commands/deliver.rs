//! `veilcast deliver`.

use std::path::PathBuf;

use serde_json::json;
use veilcast::{Delivered, Request, Shard, Site};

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
    let read = |path: &PathBuf| Ok(Request::read(streams::input(path)?)?);
    let requests: Vec<Request> = args.requests.iter().map(read).collect::<Outcome<_>>()?;
    let mut output = Output::open(&args.out, Content::Coded, args.format, &guard.site(&site))?;
    let shard = args.shard.unwrap_or(Shard::WHOLE);
    let Delivered { bytes: size, users, rounds, work, .. } =
        engine.deliver_shard(&site, &requests, shard, output.writer())?;

    let what = args.shard.map_or("a broadcast".to_owned(), |shard| format!("shard {shard}"));
    let served = format!("{} in {}", count(users.len(), "user"), count(rounds, "round"));
    let text = format!("wrote {what} of {} for {served}, on {}", bytes(size), report::work(&work));
    let json =
        json!({ "bytes": size, "users": users, "rounds": rounds, "shard": shard, "work": work });
    output.finish(args.format, &json, &text)
}
