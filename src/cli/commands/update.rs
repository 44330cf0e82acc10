//! `veilcast update`.

use std::fs::File;
use std::path::PathBuf;
use std::{fmt, io};

use serde::Serialize;
use veilcast::reports::{Name, PlacementId, Skipped, Updated};
use veilcast::running::{Guard, UpdateOptions};
use veilcast::{Catalog, Site};

use super::options::Compute;
use crate::cli::process::streams::{self, Content, Output, STANDARD_OUTPUT};
use crate::cli::report::{self, Format, bytes, count, progress};
use crate::cli::{Failure, Outcome, process};

const MOST_NAMED: usize = 3;

#[derive(clap::Args)]
pub struct UpdateArgs {
    /// The folder of files, as it is now
    library: PathBuf,
    /// The folder that `place` made
    #[arg(long)]
    site: PathBuf,
    /// A folder with the earlier versions of the files that were changed or removed, under their
    /// names; without those, users lose their unspent keys
    #[arg(long, value_name = "FOLDER")]
    old: Option<PathBuf>,
    /// Where to write the update, or - for standard output; it holds no secret, and SITE/updates
    /// keeps it too
    #[arg(long, value_name = "UPDATE", required_unless_present = "dry_run")]
    out: Option<PathBuf>,
    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Fail, and change nothing, where users would lose their unspent keys
    #[arg(long)]
    keep_keys: bool,
    /// Remove files even where a wrong folder or a missing disk seems to be the cause
    #[arg(long)]
    allow_removals: bool,
    /// Sign the new catalog with the key that `publisher` made, for a CDN's edges
    #[cfg(feature = "cdn")]
    #[arg(long, value_name = "FILE")]
    sign: Option<PathBuf>,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &UpdateArgs) -> Outcome {
    let engine = progress::with_bars(&args.compute.engine()?);
    let before = Site::open(&args.library, &args.site)?;
    let guard = Guard::new().site(&before);
    #[cfg(feature = "cdn")]
    let key = args.sign.as_deref().map(super::cdn::sign::open_key).transpose()?;
    if let (Some(key), Some(out)) = (args.key_file(), &args.out) {
        Guard::new().input(key).check(out)?;
    }
    guard.check(STANDARD_OUTPUT)?;

    let mut options = UpdateOptions::default();
    options.old = args.old.clone();
    options.dry_run = args.dry_run;
    options.keep_keys = args.keep_keys;
    options.allow_removals = args.allow_removals;
    let mut stream = None;
    match &args.out {
        Some(out) if !streams::is_stream(out) => options.output = Some(out.clone()),
        Some(out) if !args.dry_run => {
            stream = Some(Output::open(out, Content::Coded, args.format, &guard)?);
        }
        _ => {}
    }
    let engine = engine.with_cancel(&process::cancel_on_signal());
    let updated = engine.update_site(&args.library, &args.site, &options)?;
    #[cfg(feature = "cdn")]
    if !args.dry_run
        && let Some(key) = key
        && let Err(error) = key.sign(updated.site.catalog(), &args.site)
    {
        return Err(Failure::new(format!(
            "{error}; the site has moved on, so run `veilcast sign`"
        )));
    }

    report::skipped(&updated.skipped);
    warn(args, &updated, before.catalog());
    let summary = UpdateReport::new(&updated, before.catalog(), args.dry_run);
    let (Some(mut stream), Some(path)) = (stream, &updated.path) else {
        args.format.print_done(&summary);
        return Ok(());
    };
    let sent = File::open(path).and_then(|mut file| io::copy(&mut file, stream.writer()));
    sent.map_err(|cause| {
        let kept = report::quoted(path, "UPDATE");
        Failure::new(format!(
            "cannot send the update: {cause}; the site has moved on, so send {kept}"
        ))
    })?;
    stream.commit(args.format, &summary)
}

impl UpdateArgs {
    fn key_file(&self) -> Option<&PathBuf> {
        #[cfg(feature = "cdn")]
        return self.sign.as_ref();
        #[cfg(not(feature = "cdn"))]
        None
    }
}

fn warn(args: &UpdateArgs, updated: &Updated, before: &Catalog) {
    let catalog = updated.site.catalog();
    if !updated.void_tiers.is_empty() {
        let named = updated.lost.iter().take(MOST_NAMED).map(|name| format!("\"{name}\""));
        let mut lost: Vec<String> = named.collect();
        if updated.lost.len() > MOST_NAMED {
            lost.push(format!("{} more", updated.lost.len() - MOST_NAMED));
        }
        report::warn(format_args!(
            "all users' unspent keys{} {} void, because the old bytes of {} are gone. Their caches \
             follow, and they need new keys. {}",
            report::of_tiers(&updated.void_tiers, catalog),
            if args.dry_run { "would be" } else { "are" },
            lost.join(", "),
            match args.old {
                None => "--old FOLDER keeps the keys",
                Some(_) => "--keep-keys refuses such an update",
            }
        ));
    }
    report::crowds::warn_of_changes(catalog, before);
    if !updated.is_empty() && before.guarantees().expect_kept_by(catalog).is_err() {
        report::warn(
            "users' caches refuse so small a crowd, unless they allow it or trust the catalog",
        );
    }
    if updated.is_wasteful() {
        report::warn(format_args!(
            "a new placement would be cheaper: its slots would take about {}, where these take {} \
             and this update {}",
            bytes(updated.repacked_bytes),
            bytes(updated.slots_bytes),
            bytes(updated.bytes)
        ));
    }
}

#[derive(Serialize)]
struct UpdateReport<'a> {
    placement: PlacementId,
    edition: u32,
    dry_run: bool,
    bytes: u64,
    added: usize,
    changed: usize,
    removed: usize,
    renamed: usize,
    new_slots: u32,
    cache_bytes: u64,
    lost: &'a [Name],
    void_tiers: Vec<usize>,
    slots_bytes: u64,
    repacked_bytes: u64,
    wasteful: bool,
    skipped: &'a [Skipped],
    #[serde(skip)]
    is_empty: bool,
    #[serde(skip)]
    growth: u64,
}

impl<'a> UpdateReport<'a> {
    fn new(updated: &'a Updated, before: &Catalog, dry_run: bool) -> Self {
        let catalog = updated.site.catalog();
        let cache_bytes = catalog.tiers().cache_bytes();
        Self {
            placement: catalog.id(),
            edition: catalog.edition(),
            dry_run,
            bytes: updated.bytes,
            added: updated.added,
            changed: updated.changed,
            removed: updated.removed,
            renamed: updated.renamed,
            new_slots: updated.new_slots,
            cache_bytes,
            lost: &updated.lost,
            void_tiers: updated.void_tiers.iter().map(|tier| tier + 1).collect(),
            slots_bytes: updated.slots_bytes,
            repacked_bytes: updated.repacked_bytes,
            wasteful: updated.is_wasteful(),
            skipped: &updated.skipped,
            is_empty: updated.is_empty(),
            growth: cache_bytes - before.tiers().cache_bytes(),
        }
    }
}

impl fmt::Display for UpdateReport<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { edition, added, changed, removed, renamed, .. } = self;
        if self.is_empty {
            return write!(f, "nothing has changed; the site stays at edition {edition}");
        }
        writeln!(
            f,
            "edition {edition}: {added} added, {changed} changed, {removed} removed, {renamed} renamed"
        )?;
        write!(f, "each cache takes an update of {}", bytes(self.bytes))?;
        if self.growth > 0 {
            write!(f, ", and grows by {}", bytes(self.growth))?;
            if self.new_slots > 0 {
                write!(f, " ({})", count(self.new_slots, "new slot"))?;
            }
        }
        if self.dry_run {
            f.write_str("\nthis was a dry run, so nothing is written and the site is as it was")?;
        }
        Ok(())
    }
}
