//! `veilcast decode`. Its report leaves out the demand, since reports end up in logs.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use veilcast::reports::{Decoded, Work};
use veilcast::running::Guard;
use veilcast::storage::OutputFolder;
use veilcast::{Broadcast, Cache, Demand, Error, Request};

use super::options::Compute;
use crate::cli::process::secrets;
use crate::cli::process::streams::{self, Content, Output, STANDARD_OUTPUT};
use crate::cli::report::{self, Format, bytes, progress};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct DecodeArgs {
    /// The cache that made the request
    cache: PathBuf,
    /// The broadcast, or all its shards in any order; - is standard input. A pinned file needs none
    #[arg(value_name = "BROADCAST", required_unless_present = "name")]
    shards: Vec<PathBuf>,
    /// Where to write the file, or - for standard output; for a bundle, a new folder
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// What to decode: one of several requests in the broadcast, a bundle or one of its files, or a
    /// pinned file
    #[arg(long, allow_hyphen_values = true)]
    name: Option<OsString>,
    /// The request to decode, by its own file; while another is pending, only this decodes one again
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
    let guard = guard.decoding(&cache);
    if let (Some(name), []) = (&args.name, &args.shards[..]) {
        return copy_pinned(args, &cache, name, &guard);
    }
    // A bad --out is refused before a pipe is read, wherever it is sure to be a file.
    let open_file = || Output::open(&args.out, Content::Plain, args.format, &guard);
    let early = (cache.catalog().bundles().len() == 0).then(open_file).transpose()?;
    let broadcast = open_broadcast(args)?;
    let demand = match (cache.demand_in(&broadcast), &args.name) {
        // A bundle's pinned files are not in its broadcast, and a script need not know which they are.
        (Err(Error::NotServed { .. }), Some(name)) if is_pinned(&cache, name) => {
            drop(early);
            return copy_pinned(args, &cache, name, &guard);
        }
        (demand, _) => demand?,
    };

    let mut to_standard_output = false;
    let decoded = if demand.name().is_some_and(|name| is_bundle(&cache, name)) {
        engine.decode_to_folder(&cache, broadcast, open_folder(&args.out, &guard)?)?
    } else {
        match early.map_or_else(open_file, Ok)? {
            Output::File(file) => engine.decode_to_file(&cache, broadcast, file)?,
            Output::Standard(stream) => {
                to_standard_output = true;
                engine.decode(&cache, broadcast, stream)?
            }
        }
    };

    let Decoded { bytes: size, recorded, verified_by_stripe, work, .. } = decoded;
    if !recorded {
        report::warn(
            "the cache's ledger cannot be written durably, so it still lists this request as pending",
        );
    }
    report::warn_of_fallback(&work);
    let report = DecodeReport { bytes: size, verified: true, verified_by_stripe, work };
    if to_standard_output {
        report::note(report);
    } else {
        args.format.print_done(&report);
    }
    Ok(())
}

fn open_broadcast(args: &DecodeArgs) -> Outcome<Broadcast> {
    let shards: Vec<_> =
        args.shards.iter().map(|path| streams::input(path)).collect::<Outcome<_>>()?;
    let mut broadcast = Broadcast::from_shards(shards)?;
    if let Some(name) = &args.name {
        broadcast = broadcast.for_demand(&Demand::file(name));
    }
    if let Some(path) = &args.request {
        broadcast = broadcast.for_request(&Request::read(streams::input(path)?)?);
    }
    Ok(broadcast)
}

fn is_pinned(cache: &Cache, name: &OsStr) -> bool {
    cache.catalog().find(name).is_ok_and(|file| cache.catalog().tier_of(file).is_pinned())
}

fn is_bundle(cache: &Cache, name: &OsStr) -> bool {
    cache.catalog().find_bundle(name).is_some() && cache.catalog().find(name).is_err()
}

fn open_folder(path: &Path, guard: &Guard) -> Outcome<OutputFolder> {
    if streams::is_standard(path) {
        return Err(Failure::usage(
            "a bundle is a folder; give --out a new folder, or choose one of its files with --name",
        ));
    }
    for path in [path, STANDARD_OUTPUT.as_ref()] {
        guard.check(path)?;
    }
    Ok(OutputFolder::create(path)?)
}

/// Gives a pinned file, or a bundle whose files are all pinned.
fn copy_pinned(args: &DecodeArgs, cache: &Cache, name: &OsStr, guard: &Guard) -> Outcome {
    if is_bundle(cache, name) {
        let bytes = cache.read_pinned_bundle(name, open_folder(&args.out, guard)?)?;
        args.format.print_done(&PinnedReport { bytes, verified: true });
        return Ok(());
    }
    let mut output = Output::open(&args.out, Content::Plain, args.format, guard)?;
    let read = cache.read_pinned(name, output.writer());
    let bytes = read.map_err(|error| Failure::from(error).of_arguments())?;
    output.commit(args.format, &PinnedReport { bytes, verified: true })
}

#[derive(Serialize)]
struct DecodeReport {
    bytes: u64,
    verified: bool,
    verified_by_stripe: bool,
    work: Work,
}

impl fmt::Display for DecodeReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "decoded and verified {}, on {}", bytes(self.bytes), report::backend(&self.work))
    }
}

#[derive(Serialize)]
struct PinnedReport {
    bytes: u64,
    verified: bool,
}

impl fmt::Display for PinnedReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "read and verified {}", bytes(self.bytes))
    }
}
