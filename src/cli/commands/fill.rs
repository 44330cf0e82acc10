//! `veilcast fill`.

use std::path::{Path, PathBuf};

use serde_json::json;
use veilcast::reports::Filled;
use veilcast::{Catalog, Feed};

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
    /// How many keys to draw for each tier; a request spends one
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    keys: u32,
    /// A catalog.json from a source that you trust; the feed must carry the same one
    #[arg(long, value_name = "FILE")]
    catalog: Option<PathBuf>,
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
    old.iter().fold(guard, |guard, cache| guard.cache(cache)).check(STANDARD_OUTPUT)?;
    let engine = progress::with_bars(&args.compute.engine()?);

    let trusted = args.catalog.as_deref().map(streams::catalog).transpose()?;
    let feed = Feed::open(streams::input(&args.feed)?)?;
    if let Some(catalog) = &trusted {
        feed.expect_catalog(catalog)?;
    }
    let placement = feed.catalog().id();
    let engine = engine.with_cancel(&process::cancel_on_signal());
    let behind = old.as_ref().map(|cache| cache.catalog()).filter(|own| own.id() != placement);
    let behind = behind.map(Catalog::edition);
    let edition = feed.catalog().edition();
    let filled = match &mut old {
        Some(cache) => engine.refill(cache, feed, args.keys)?,
        None => {
            let (cache, filled) = engine.fill_folder(&args.cache, feed, user, args.keys)?;
            secrets::check_cache(&cache, &args.cache);
            filled
        }
    };

    let Filled { added, freed, keys_left, server_keys, work, .. } = &filled;
    if *server_keys > 0 {
        report::warn(format_args!(
            "the server drew {} of this cache, and can read the requests that spend them; they are \
             spent last",
            count(server_keys, "unspent key")
        ));
    }
    let drew = format!("drew {}", count(added, "key"));
    if let Some(behind) = behind {
        report::warn(format_args!(
            "the cache was at edition {behind}, and has started again at edition {edition}; its \
             earlier keys and requests are gone"
        ));
    }
    let done = match old {
        Some(_) => format!("{drew} and freed {freed} spent; {} left", count(keys_left, "key")),
        None => {
            format!("made the cache of user {user}, for the catalog {placement:.12}, and {drew}")
        }
    };
    let mut json = json!(filled);
    json["user"] = user.into();
    json["placement"] = json!(placement);
    json["new_cache"] = old.is_none().into();
    streams::report_on_done_work(args.format, &json, &format!("{done}, on {}", report::work(work)));
    Ok(())
}
