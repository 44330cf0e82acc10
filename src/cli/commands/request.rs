//! `veilcast request`. Its report leaves out the demand, since reports end up in logs.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use clap::builder::{OsStringValueParser, TypedValueParser};
use serde::Serialize;
use veilcast::Demand;
use veilcast::reports::CacheStatus;
use veilcast::running::Guard;

use crate::cli::process::secrets;
use crate::cli::process::streams::{Content, Output};
use crate::cli::report::{self, Format, count};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct RequestArgs {
    /// The user's cache, such as SITE/user-5
    cache: PathBuf,
    /// The path of a file, or of a bundled folder, within the library
    #[arg(
        allow_hyphen_values = true,
        required_unless_present = "combine",
        conflicts_with = "combine"
    )]
    name: Option<OsString>,
    /// Ask for a sum of files, each times a coefficient in GF(2^8); give this once for each file
    #[arg(long, value_name = "COEFFICIENT:NAME", value_parser = OsStringValueParser::new().try_map(term))]
    combine: Vec<(u8, OsString)>,
    /// Where to write the request, or - for standard output
    #[arg(long, value_name = "REQUEST")]
    out: PathBuf,
    #[command(flatten)]
    format: Format,
}

fn term(text: OsString) -> Result<(u8, OsString), &'static str> {
    let mut fields = text.as_bytes().splitn(2, |&byte| byte == b':');
    let coefficient =
        fields.next().and_then(|field| str::from_utf8(field).ok()).and_then(|field| {
            match field.trim().strip_prefix("0x") {
                Some(digits) => u8::from_str_radix(digits, 16).ok(),
                None => field.trim().parse().ok(),
            }
        });
    let name = fields.next().map(|name| OsStr::from_bytes(name).to_owned());
    coefficient
        .zip(name)
        .ok_or("write a coefficient from 0 to 255, a colon and a name, as in 3:a.bin")
}

pub fn run(args: &RequestArgs) -> Outcome {
    let cache = secrets::open_cache(&args.cache)?;
    let demand =
        args.name.as_ref().map_or_else(|| Demand::combination(args.combine.clone()), Demand::file);
    // Opened first, so that a bad --out costs no key.
    let mut output =
        Output::open(&args.out, Content::Coded, args.format, &Guard::new().cache(&cache))?;
    let request = cache.request(&demand)?;
    output.writer().write_all(request.as_bytes()).map_err(|cause| {
        Failure::new(format!(
            "cannot write the request: {cause}; asking again gives the same one, at no cost"
        ))
    })?;

    let user = request.user();
    let slots = request.slots();
    let CacheStatus { keys_by_tier, has_digests, .. } = cache.status()?;
    let tiers = cache.catalog().tiers();
    let is_class =
        cache.catalog().plan().is_some_and(|plan| plan.classes.contains(&(slots as u32)));
    let stock = keys_by_tier[request.tier()];
    let keys_left = stock.map(|stock| stock.left);
    if !cache.catalog().layout().private() {
        report::warn(
            "the site was placed with --no-privacy, so this request shows what it asks for",
        );
    } else if slots > 1 && !is_class {
        report::warn(format_args!(
            "the file spans {slots} slots and takes a key for each; their count is visible to the server and the other users"
        ));
    }
    if has_digests && request.server_keys() > 0 {
        report::warn(
            "this request spends a key that was drawn by the server, which can read it; `veilcast \
             fill` draws more of your own",
        );
    } else if has_digests && stock.is_some_and(|stock| stock.own == 0 && stock.left > 0) {
        report::warn(
            "the keys that are left were drawn by the server; `veilcast fill` draws more of your own",
        );
    }
    let report = RequestReport {
        user,
        slots,
        tier: request.tier() + 1,
        bytes: request.as_bytes().len(),
        keys_left,
        has_tiers: tiers.len() > 1,
    };
    output.commit(args.format, &report)
}

#[derive(Serialize)]
struct RequestReport {
    user: u32,
    slots: usize,
    tier: usize,
    bytes: usize,
    keys_left: Option<usize>,
    #[serde(skip)]
    has_tiers: bool,
}

impl fmt::Display for RequestReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "user {} asks for {}", self.user, count(self.slots, "slot"))?;
        if self.has_tiers {
            write!(f, " of tier {}", self.tier)?;
        }
        match self.keys_left {
            Some(left) => write!(f, "; {} left", count(left, "key")),
            None => f.write_str("; no keys needed"),
        }
    }
}
