//! `veilcast apply`.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;
use veilcast::reports::{Applied, PlacementId};
use veilcast::running::UpdateQueue;
use veilcast::{Cache, Catalog, Engine, Update};

use super::options::Compute;
use crate::cli::process::secrets;
use crate::cli::process::streams::{self, STANDARD_OUTPUT};
use crate::cli::report::{self, Format, count, progress};
use crate::cli::{Outcome, process};

#[derive(clap::Args)]
pub struct ApplyArgs {
    /// The user's cache
    cache: PathBuf,
    /// Updates from `veilcast update`, in any order; - is standard input
    #[arg(value_name = "UPDATE", required = true)]
    updates: Vec<PathBuf>,
    /// A catalog.json from a source that you trust; the updates must lead to it, and later ones
    /// then need one too
    #[arg(long, value_name = "FILE")]
    catalog: Option<PathBuf>,
    /// Take a later edition even if its requests hide among far fewer files
    #[arg(long)]
    allow_weaker_catalog: bool,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &ApplyArgs) -> Outcome {
    let guard = streams::reading(args.updates.iter().chain(&args.catalog))?;
    let mut cache = secrets::open_cache(&args.cache)?;
    guard.cache(&cache).check(STANDARD_OUTPUT)?;
    let engine = progress::with_bars(&args.compute.engine()?);
    let trusted = args.catalog.as_deref().map(streams::catalog).transpose()?;
    let mut queue = trusted.map_or_else(UpdateQueue::new, UpdateQueue::leading_to);
    for path in &args.updates {
        if streams::is_standard(path) {
            queue.push(Update::open(streams::input(path)?)?)?;
        } else {
            queue.push_file(path)?;
        }
    }

    let engine = engine.with_cancel(&process::cancel_on_signal());
    let before = cache.catalog().clone();
    let mut summary = ApplyReport {
        placement: before.id(),
        edition: before.edition(),
        applied: 0,
        repeated: 0,
        void_keys: 0,
        retired: 0,
        keys_left: None,
    };
    let outcome = summary.apply_all(args, &engine, &mut cache, queue);
    report::crowds::warn_of_changes(cache.catalog(), &before);
    if summary.retired > 0 {
        report::warn(format_args!(
            "{} must be made again",
            count(summary.retired, "pending request")
        ));
    }
    if outcome.is_err() && summary.applied > 0 {
        report::note(format_args!("the cache has come as far as edition {}", summary.edition));
    }
    outcome?;
    args.format.print_done(&summary);
    Ok(())
}

#[derive(Serialize)]
struct ApplyReport {
    placement: PlacementId,
    edition: u32,
    applied: usize,
    repeated: usize,
    void_keys: usize,
    retired: usize,
    keys_left: Option<usize>,
}

impl ApplyReport {
    fn apply_all(
        &mut self,
        args: &ApplyArgs,
        engine: &Engine,
        cache: &mut Cache,
        queue: UpdateQueue,
    ) -> Outcome {
        for update in queue {
            let mut update = update?;
            if args.allow_weaker_catalog {
                update = update.allow_weaker_catalog();
            }
            let done = engine.apply(cache, update)?;
            self.add(&done, cache.catalog());
        }
        Ok(())
    }

    fn add(&mut self, done: &Applied, catalog: &Catalog) {
        report::warn_of_fallback(&done.work);
        if done.void_keys > 0 {
            report::warn(format_args!(
                "edition {} lacks old bytes that keys need, so {}{} became void; `veilcast fill` \
                 draws new ones",
                done.edition,
                count(done.void_keys, "unspent key"),
                report::of_tiers(&done.void_tiers, catalog)
            ));
        }
        self.placement = catalog.id();
        self.edition = done.edition;
        self.applied += usize::from(!done.repeated);
        self.repeated += usize::from(done.repeated);
        self.void_keys += done.void_keys;
        self.retired += done.retired;
        self.keys_left = done.keys_left;
    }
}

impl fmt::Display for ApplyReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.applied {
            0 => f.write_str("nothing to apply")?,
            applied => write!(f, "applied {}", count(applied, "update"))?,
        }
        write!(f, "; the cache is at edition {}", self.edition)?;
        if let Some(left) = self.keys_left {
            write!(f, ", with {} left", count(left, "key"))?;
        }
        Ok(())
    }
}
