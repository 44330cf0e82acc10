//! `veilcast fill`.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use veilcast::reports::{Filled, PlacementId};
use veilcast::{Cache, Feed};

use super::options::Compute;
use crate::cli::process::secrets;
use crate::cli::process::streams::{self, STANDARD_OUTPUT};
use crate::cli::report::{self, Format, count, progress};
use crate::cli::{Failure, Outcome, process};

#[derive(clap::Args)]
pub struct FillArgs {
    /// The user's cache; it is made if there is none, and starts again from a later edition's feed
    cache: PathBuf,
    /// A feed from `veilcast feed`, or - for standard input
    feed: PathBuf,
    /// Whose cache it is; a new cache needs this
    #[arg(long, value_name = "J")]
    user: Option<u32>,
    /// How many keys to draw for each tier; a request spends one for each slot [default: as many as
    /// bring the cache up to the stock of the site's plan, or else 1]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(..i64::from(u32::MAX)))]
    keys: Option<u32>,
    /// A catalog.json from a source that you trust; the feed must carry the same one, and later
    /// editions then need one too
    #[arg(long, value_name = "FILE")]
    catalog: Option<PathBuf>,
    /// Delete all the keys that the cache has, as you should if someone else has had it
    #[arg(long)]
    discard_keys: bool,
    /// Take a later edition even if its requests hide among far fewer files
    #[arg(long)]
    allow_weaker_catalog: bool,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

/// Whether a new cache can take this name: nothing has it, or an empty folder does.
fn is_vacant(path: &Path) -> bool {
    match path.read_dir() {
        Ok(mut entries) => entries.next().is_none(),
        Err(_) => matches!(path.try_exists(), Ok(false)),
    }
}

pub fn run(args: &FillArgs) -> Outcome {
    let guard = streams::reading([&args.feed].into_iter().chain(&args.catalog))?;
    if streams::is_standard(&args.cache) {
        return Err(Failure::usage("a cache is a folder, and cannot be a standard stream"));
    }
    let mut old =
        (!is_vacant(&args.cache)).then(|| secrets::open_cache(&args.cache)).transpose()?;
    let user = match (&old, args.user) {
        (Some(cache), Some(user)) if user != cache.user() => {
            let path = report::quoted(&args.cache, "CACHE");
            let own = cache.user();
            return Err(Failure::new(format!(
                "{path} is the cache of user {own}, not of user {user}; drop --user, or name a new folder"
            )));
        }
        (Some(cache), _) => cache.user(),
        (None, Some(user)) => user,
        (None, None) => {
            let path = report::quoted(&args.cache, "CACHE");
            return Err(Failure::usage(format!(
                "there is no cache at {path}; give --user J to make one"
            )));
        }
    };
    let guard = match &old {
        Some(cache) => guard.cache(cache),
        None => guard,
    };
    guard.check(STANDARD_OUTPUT)?;
    let engine = progress::with_bars(&args.compute.engine()?);

    let trusted = args.catalog.as_deref().map(streams::catalog).transpose()?;
    let mut feed = Feed::open(streams::input(&args.feed)?)?;
    if let Some(catalog) = &trusted {
        feed.expect_catalog(catalog)?;
    }
    if args.allow_weaker_catalog {
        feed = feed.allow_weaker_catalog();
    }
    let catalog = feed.catalog().clone();
    let keys = args.keys.unwrap_or(if catalog.plan().is_some() { Cache::FULL_STOCK } else { 1 });
    let before = old.as_ref().map(|cache| cache.catalog().clone());
    let engine = engine.with_cancel(&process::cancel_on_signal());
    let filled = match &mut old {
        Some(cache) if args.discard_keys => engine.replace_keys(cache, feed, keys)?,
        Some(cache) => engine.refill(cache, feed, keys)?,
        None => {
            let (cache, filled) = engine.fill_folder(&args.cache, feed, user, keys)?;
            secrets::check_cache(&cache, &args.cache);
            filled
        }
    };

    if !catalog.layout().private() {
        report::warn(
            "the site was placed with --no-privacy, so requests will show what they ask for",
        );
    }
    if filled.server_keys > 0 {
        report::warn(format_args!(
            "the server drew {} of this cache, and can read the requests that spend them; they are \
             spent last, and --discard-keys deletes them",
            count(filled.server_keys, "unspent key")
        ));
    }
    if let Some(before) = before.filter(|before| before.id() != catalog.id()) {
        report::warn(format_args!(
            "the cache was at edition {}, and has started again at edition {}; its earlier keys and \
             requests are gone",
            before.edition(),
            catalog.edition()
        ));
        report::crowds::warn_of_changes(&catalog, &before);
    }
    report::warn_of_fallback(&filled.work);
    let new_cache = old.is_none();
    args.format.print_done(&FillReport { user, placement: catalog.id(), new_cache, filled });
    Ok(())
}

#[derive(Serialize)]
struct FillReport {
    user: u32,
    placement: PlacementId,
    new_cache: bool,
    #[serde(flatten)]
    filled: Filled,
}

impl fmt::Display for FillReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, placement, filled, .. } = self;
        let drew = format!("drew {}", count(filled.added, "key"));
        if filled.discarded > 0 {
            write!(f, "discarded {}, ", count(filled.discarded, "key"))?;
        }
        if self.new_cache {
            write!(
                f,
                "made the cache of user {user}, for the catalog {placement:.12}, and {drew}"
            )?;
        } else {
            write!(
                f,
                "{drew} and freed {} spent; {} left",
                filled.freed,
                count(filled.keys_left, "key")
            )?;
        }
        write!(f, ", on {}", report::backend(&filled.work))
    }
}
