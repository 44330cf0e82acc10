//! `veilcast update`.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use serde_json::json;
use veilcast::reports::Updated;
use veilcast::running::Guard;
use veilcast::{Catalog, Site};

use super::options::Compute;
use crate::cli::process::streams::{self, Content, Output, STANDARD_OUTPUT};
use crate::cli::report::{self, Format, bytes, count, progress};
use crate::cli::{Failure, Outcome, process};

/// Where a site keeps an update that goes to a stream, whose reader may yet lose it.
const LAST_UPDATE: &str = "last-update";
const MOST_NAMED: usize = 3;
const SMALL_CROWD: usize = 16;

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
    /// Where to write the update, or - for standard output and SITE/last-update; it holds no secret
    #[arg(long, value_name = "UPDATE")]
    out: PathBuf,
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
    #[cfg(feature = "cdn")]
    args.sign.iter().try_for_each(|key| Guard::new().input(key).check(&args.out))?;
    guard.check(STANDARD_OUTPUT)?;
    let stream = streams::is_stream(&args.out)
        .then(|| Output::open(&args.out, Content::Coded, args.format, &guard))
        .transpose()?;
    let file = if stream.is_some() { args.site.join(LAST_UPDATE) } else { args.out.clone() };
    let engine = engine.with_cancel(&process::cancel_on_signal());
    let updated = engine.update_folder(&args.library, &args.site, args.old.as_deref(), &file)?;
    #[cfg(feature = "cdn")]
    if let Some(Err(error)) = key.map(|key| key.sign(updated.site.catalog(), &args.site)) {
        return Err(Failure::new(format!(
            "{error}; the site has moved on, so run `veilcast sign`"
        )));
    }

    report::skipped(&updated.skipped);
    warn(&updated, before.catalog());
    let (json, text) = describe(&updated, before.catalog());
    let Some(mut stream) = stream else {
        streams::report_on_done_work(args.format, &json, &text);
        return Ok(());
    };
    let sent = File::open(&file).and_then(|mut file| io::copy(&mut file, stream.writer()));
    sent.map_err(|cause| {
        let kept = report::quoted(&file, "UPDATE");
        Failure::new(format!(
            "cannot send the update: {cause}; the site has moved on, so send {kept}"
        ))
    })?;
    stream.finish(args.format, &json, &text)
}

fn warn(updated: &Updated, before: &Catalog) {
    let catalog = updated.site.catalog();
    if !updated.void_tiers.is_empty() {
        let named = updated.lost.iter().take(MOST_NAMED).map(|name| format!("\"{name}\""));
        let others = updated.lost.len().checked_sub(MOST_NAMED).filter(|&others| others > 0);
        let lost: Vec<String> =
            named.chain(others.map(|others| format!("{others} more"))).collect();
        report::warn(format_args!(
            "all users' unspent keys{} are void, because the old bytes of {} are gone. Their caches \
             follow, and they need new keys. --old FOLDER keeps the keys",
            report::of_tiers(&updated.void_tiers, catalog),
            lost.join(", ")
        ));
    }
    let spans_anew = |file: &&veilcast::CatalogFile| {
        file.slots() > before.find(file.name()).map_or(1, |old| old.slots())
    };
    let spanning =
        catalog.files().iter().filter(|file| file.slots() > 1).filter(spans_anew).count();
    if spanning > 0 && catalog.layout().private() {
        report::warn(format_args!(
            "{} outgrew the slots; a request for one takes a key for each slot, and others see how many",
            count(spanning, "file")
        ));
    }
    if let Some((tier, files)) = shrunk_tier(catalog, before) {
        report::warn(format_args!(
            "a request of tier {} now hides among only {}",
            tier + 1,
            count(files, "file")
        ));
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

/// The smallest of several tiers that have lost files and have few left, with their count.
fn shrunk_tier(catalog: &Catalog, before: &Catalog) -> Option<(usize, usize)> {
    let crowds = |catalog: &Catalog| {
        let mut crowds = vec![0; catalog.tiers().iter().filter(|tier| !tier.is_pinned()).count()];
        let tiers = catalog.files().iter().map(|file| catalog.tier_of(file));
        for tier in tiers.filter(|tier| !tier.is_pinned()) {
            crowds[tier.tier()] += 1;
        }
        crowds
    };
    let now = crowds(catalog);
    let then = crowds(before);
    let shrunk = now
        .iter()
        .copied()
        .enumerate()
        .filter(|&(tier, files)| files < then[tier].min(SMALL_CROWD));
    shrunk.filter(|_| now.len() > 1 && catalog.layout().private()).min_by_key(|&(_, files)| files)
}

fn describe(updated: &Updated, before: &Catalog) -> (serde_json::Value, String) {
    let Updated { added, changed, removed, renamed, new_slots, bytes: size, .. } = updated;
    let catalog = updated.site.catalog();
    let edition = catalog.edition();
    let cache_bytes = catalog.tiers().cache_bytes();
    let json = json!({
        "placement": catalog.id(), "edition": edition, "bytes": size,
        "added": added, "changed": changed, "removed": removed, "renamed": renamed,
        "new_slots": new_slots, "cache_bytes": cache_bytes, "lost": updated.lost,
        "void_tiers": updated.void_tiers.iter().map(|tier| tier + 1).collect::<Vec<_>>(),
        "slots_bytes": updated.slots_bytes, "repacked_bytes": updated.repacked_bytes,
        "wasteful": updated.is_wasteful(), "skipped": updated.skipped,
    });
    if updated.is_empty() {
        return (json, format!("nothing has changed; the site stays at edition {edition}"));
    }
    let growth = cache_bytes - before.tiers().cache_bytes();
    let growth = match growth {
        0 => String::new(),
        _ if *new_slots == 0 => format!(", and grows by {}", bytes(growth)),
        _ => format!(", and grows by {} ({})", bytes(growth), count(new_slots, "new slot")),
    };
    let text = format!(
        "edition {edition}: {added} added, {changed} changed, {removed} removed, {renamed} renamed\n\
         each cache takes an update of {}{growth}",
        bytes(*size)
    );
    (json, text)
}
