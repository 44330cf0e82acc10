//! `veilcast feed`.

use std::path::PathBuf;

use serde_json::json;
use veilcast::Site;
use veilcast::reports::Fed;
use veilcast::running::FeedKind;
use veilcast::running::Guard;

use super::options::Compute;
use super::report::{self, Format, bytes};
use super::streams::{Content, Output};
use super::{Outcome, progress};

#[derive(clap::Args)]
pub struct FeedArgs {
    /// The folder of files that was placed, or a copy of it
    library: PathBuf,
    /// The folder that `place` made; only its catalog.json is needed
    #[arg(long)]
    site: PathBuf,
    /// Leave out what every cache holds; such a feed adds keys to a cache, but cannot make one
    #[arg(long)]
    for_keys: bool,
    /// Where to write the feed, or - for standard output; it holds no secret
    #[arg(long, value_name = "FEED")]
    out: PathBuf,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &FeedArgs) -> Outcome {
    let engine = progress::with_bars(&args.compute.engine()?);
    let site = Site::open(&args.library, &args.site)?;
    let mut output =
        Output::open(&args.out, Content::Coded, args.format, &Guard::new().site(&site))?;
    let wanted = if args.for_keys { FeedKind::ForKeys } else { FeedKind::Whole };
    let Fed { bytes: size, kind, .. } = engine.feed(&site, wanted, output.writer())?;

    if kind != wanted {
        report::warn("this site's caches hold nothing in common, so its keys take the whole feed");
    }
    let json = json!({ "placement": site.catalog().id(), "bytes": size, "for_keys": kind == FeedKind::ForKeys });
    output.finish(args.format, &json, &format!("wrote {} of {}", report::feed(kind), bytes(size)))
}
