//! `veilcast apply`.

use std::path::PathBuf;

use serde_json::json;
use veilcast::Update;

use super::options::Compute;
use crate::cli::process::secrets;
use crate::cli::process::streams::{self, STANDARD_OUTPUT};
use crate::cli::report::{self, Format, count, progress};
use crate::cli::{Failure, Outcome, process};

#[derive(clap::Args)]
pub struct ApplyArgs {
    /// The user's cache
    cache: PathBuf,
    /// Updates from `veilcast update`, in any order; - is standard input
    #[arg(value_name = "UPDATE", required = true)]
    updates: Vec<PathBuf>,
    /// A catalog.json from a source that you trust; the updates must lead to it
    #[arg(long, value_name = "FILE")]
    catalog: Option<PathBuf>,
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
    let open = |path: &PathBuf| -> Outcome<Update> {
        let update = Update::open(streams::input(path)?)?;
        if let Some(catalog) = &trusted {
            update.expect_catalog(catalog)?;
        }
        Ok(update)
    };
    // Files are opened again in their turn, so that there may be any number of them.
    let mut queue = Vec::new();
    for path in &args.updates {
        let update = open(path)?;
        queue.push((
            update.edition(),
            path,
            (!path.is_file() || streams::is_standard(path)).then_some(update),
        ));
    }
    queue.sort_by_key(|&(edition, ..)| edition);

    let engine = engine.with_cancel(&process::cancel_on_signal());
    let mut applied = 0;
    let mut void_keys = 0;
    let mut retired = 0;
    let mut keys_left = None;
    for (_, path, opened) in queue {
        let done = opened
            .map_or_else(|| open(path), Ok)
            .and_then(|update| engine.apply(&mut cache, update).map_err(Failure::from));
        let done = done.inspect_err(|_| {
            if applied > 0 {
                report::note(format!(
                    "the cache has come as far as edition {}",
                    cache.catalog().edition()
                ));
            }
        })?;
        report::warn_of_fallback(&done.work);
        if done.void_keys > 0 {
            report::warn(format_args!(
                "edition {} lacks old bytes that keys need, so {}{} became void; `veilcast fill` \
                 draws new ones",
                done.edition,
                count(done.void_keys, "unspent key"),
                report::of_tiers(&done.void_tiers, cache.catalog())
            ));
        }
        applied += usize::from(!done.repeated);
        void_keys += done.void_keys;
        retired += done.retired;
        keys_left = done.keys_left;
    }
    if retired > 0 {
        report::warn(format_args!("{} must be made again", count(retired, "pending request")));
    }

    let catalog = cache.catalog();
    let repeated = args.updates.len() - applied;
    let json = json!({
        "placement": catalog.id(), "edition": catalog.edition(), "applied": applied,
        "repeated": repeated, "void_keys": void_keys, "retired": retired, "keys_left": keys_left,
    });
    let done = match applied {
        0 => "nothing to apply".to_owned(),
        _ => format!("applied {}", count(applied, "update")),
    };
    let keys = keys_left.map(|left| format!(", with {} left", count(left, "key")));
    let text = format!(
        "{done}; the cache is at edition {}{}",
        catalog.edition(),
        keys.unwrap_or_default()
    );
    streams::report_on_done_work(args.format, &json, &text);
    Ok(())
}
