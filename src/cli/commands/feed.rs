//! `veilcast feed`.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use serde::Serialize;
use veilcast::Site;
use veilcast::reports::{Fed, PlacementId};
use veilcast::running::{FeedKind, Guard};

use super::options::Compute;
use crate::cli::process::streams::{Content, Output};
use crate::cli::report::{self, Format, bytes, progress};
use crate::cli::{Failure, Outcome};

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
    /// Carry only this tier, for a cache that has read another feed before
    #[arg(long, value_name = "NUMBER", requires = "for_keys")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    tier: Option<u32>,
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
    let wanted = match args.tier {
        Some(tier) => FeedKind::ForTier(tier as usize - 1),
        None if args.for_keys => FeedKind::ForKeys,
        None => FeedKind::Whole,
    };
    let fed = engine.feed(&site, wanted, output.writer()).map_err(Failure::from);
    let Fed { bytes: size, kind, .. } = fed.map_err(Failure::of_arguments)?;

    if kind != wanted {
        report::warn("this site's caches hold nothing in common, so its keys take the whole feed");
    }
    let placement = site.catalog().id();
    let for_keys = kind != FeedKind::Whole;
    let tier = report::tier_of_feed(kind);
    output.commit(args.format, &FeedReport { kind, placement, bytes: size, for_keys, tier })
}

#[derive(Serialize)]
struct FeedReport {
    #[serde(skip)]
    kind: FeedKind,
    placement: PlacementId,
    bytes: u64,
    for_keys: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    tier: Option<usize>,
}

impl Display for FeedReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "wrote {} of {}", report::feed(self.kind), bytes(self.bytes))
    }
}
