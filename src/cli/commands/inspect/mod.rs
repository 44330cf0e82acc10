//! `veilcast inspect` and `veilcast verify`.

mod summary;

use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};

use serde::Serialize;
use veilcast::Catalog;
use veilcast::reports::{Description, Name, OpenRequest};

use self::summary::Summary;
use crate::cli::Outcome;
use crate::cli::process::{secrets, streams};
use crate::cli::report::{Facts, Format, bytes, count};

#[derive(clap::Args)]
pub struct PathArgs {
    /// A site, a cache, a catalog, a feed, a request, a broadcast or a pack of keys; - is standard input
    path: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn inspect(args: &PathArgs) -> Outcome {
    let description = if streams::is_standard(&args.path) {
        Description::inspect(streams::input(&args.path)?)?
    } else {
        veilcast::reports::inspect(&args.path)?
    };
    check_modes(&description, &args.path)?;
    let summary = Summary::of(&description)?;
    let requests = match &description {
        Description::Cache { status, .. } => {
            Some(Requests { pending: &status.pending, decoded: &status.decoded })
        }
        _ => None,
    };
    let contents = summary.catalog().map(Contents::of);
    args.format.print(&InspectReport { summary, requests, contents })
}

pub fn verify(args: &PathArgs) -> Outcome {
    let description = if streams::is_standard(&args.path) {
        Description::verify(streams::input(&args.path)?)?
    } else {
        veilcast::reports::verify(&args.path)?
    };
    check_modes(&description, &args.path)?;
    args.format.print(&VerifyReport { summary: Summary::of(&description)?, intact: true })
}

fn check_modes(description: &Description, path: &Path) -> Outcome {
    match description {
        Description::Cache { .. } => drop(secrets::open_cache(path)?),
        Description::Keys { .. } => secrets::check_pack(path),
        _ => {}
    }
    Ok(())
}

#[derive(Serialize)]
struct InspectReport<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    #[serde(flatten)]
    requests: Option<Requests<'a>>,
    #[serde(flatten)]
    contents: Option<Contents<'a>>,
}

impl Display for InspectReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let mut facts = self.summary.facts();
        if let Some(requests) = &self.requests {
            add_requests("pending", requests.pending, &mut facts);
            add_requests("decoded", requests.decoded, &mut facts);
        }
        write!(f, "{}\n{facts}", self.summary.noun())?;
        let Some(contents) = &self.contents else { return Ok(()) };
        writeln!(f)?;
        for ListedFile { name, size, slots, .. } in &contents.files {
            write!(f, "\n{:>10}  {name}", bytes(*size))?;
            if *slots > 1 {
                write!(f, "  ({slots} slots)")?;
            }
        }
        Ok(())
    }
}

#[derive(Serialize)]
struct Requests<'a> {
    pending: &'a [OpenRequest],
    decoded: &'a [OpenRequest],
}

fn add_requests(label: &'static str, requests: &[OpenRequest], facts: &mut Facts) {
    facts.add(label, count(requests.len(), "request"));
    for request in requests {
        facts.add("", &request.demand);
    }
}

/// What a catalog lists.
#[derive(Serialize)]
struct Contents<'a> {
    files: Vec<ListedFile<'a>>,
    bundles: Vec<&'a Name>,
}

#[derive(Serialize)]
struct ListedFile<'a> {
    name: &'a Name,
    size: u64,
    slots: usize,
    tier: usize,
    #[serde(serialize_with = "hex::serialize")]
    blake3: &'a [u8; 32],
}

impl<'a> Contents<'a> {
    fn of(catalog: &'a Catalog) -> Self {
        let files = catalog.files().iter().map(|file| ListedFile {
            name: file.name(),
            size: file.size(),
            slots: catalog.request_slots(file),
            tier: catalog.tier_of(file).tier() + 1,
            blake3: file.blake3(),
        });
        Self {
            files: files.collect(),
            bundles: catalog.bundles().map(|bundle| bundle.name).collect(),
        }
    }
}

#[derive(Serialize)]
struct VerifyReport<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    intact: bool,
}

impl Display for VerifyReport<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "ok: every checksum in this {} is right", self.summary.noun())
    }
}
