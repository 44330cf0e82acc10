//! `veilcast decode`. Its report leaves out the demand, since reports end up in logs.

use std::ffi::OsString;
use std::path::PathBuf;

use serde_json::json;
use veilcast::{Broadcast, Decoded, Demand, Request};

use super::options::Compute;
use super::report::{self, Format, bytes};
use super::streams::{self, Content, Output};
use super::{Outcome, progress, secrets};

#[derive(clap::Args)]
pub struct DecodeArgs {
    /// The cache that made the request
    cache: PathBuf,
    /// The broadcast, or all its shards in any order; - is standard input
    #[arg(value_name = "BROADCAST", required = true)]
    shards: Vec<PathBuf>,
    /// Where to write the file, or - for standard output
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// The file to decode, when the broadcast answers several of this cache's requests
    #[arg(long, allow_hyphen_values = true, conflicts_with = "request")]
    name: Option<OsString>,
    /// The request to decode, by the request's own file
    #[arg(long)]
    request: Option<PathBuf>,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &DecodeArgs) -> Outcome {
    let guard = streams::reading(args.shards.iter().chain(&args.request))?;
    let engine = progress::with_bars(&args.compute.engine()?);
    let cache = secrets::open_cache(&args.cache)?;
    let output = Output::open(&args.out, Content::Plain, args.format, &guard.decoding(&cache))?;
    let shards: Vec<_> =
        args.shards.iter().map(|path| streams::input(path)).collect::<Outcome<_>>()?;
    let mut broadcast = Broadcast::from_shards(shards)?;
    if let Some(name) = &args.name {
        broadcast = broadcast.for_demand(&Demand::file(name));
    }
    if let Some(path) = &args.request {
        broadcast = broadcast.for_request(&Request::read(streams::input(path)?)?);
    }
    let to_file = matches!(output, Output::File(_));
    let Decoded { bytes: size, recorded, verified_by_stripe, work, .. } = match output {
        Output::File(file) => engine.decode_to_file(&cache, broadcast, file)?,
        Output::Standard(stream) => engine.decode(&cache, broadcast, stream)?,
    };

    if !recorded {
        report::warn(
            "the cache's ledger cannot be written durably, so it still lists this request as pending",
        );
    }
    let text = format!("decoded and verified {}, on {}", bytes(size), report::work(&work));
    if to_file {
        let json = json!({ "bytes": size, "verified": true, "verified_by_stripe": verified_by_stripe, "work": work });
        streams::report_on_done_work(args.format, &json, &text);
    } else {
        report::note(text);
    }
    Ok(())
}
