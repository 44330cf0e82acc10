//! One pass over a feed, from its first window to its last.

use super::rebuild::Rebuilder;
use super::window;
use super::window::{Buffers, Checks};
use crate::check::files::{Fault, FileCheck, SlotCursor};
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::coded_data::CodedData;
use crate::format::feed::{FeedFile, FeedKind};
use crate::user::make::{Digester, Maker, Output};
use crate::{Error, Result, scheme};

/// Makes the `outputs`, of which the first is the coded data, and the digests. It succeeds only if
/// every byte of the feed is what its catalog describes.
pub(super) fn run(
    engine: &Engine,
    feed: &FeedFile,
    outputs: &[Output],
    digester: Option<&Digester>,
) -> Result<Work> {
    let tiers = feed.catalog.tiers();
    let mut parts = feed.parts.clone();
    parts.retain(|bands| feed.kind().covers(bands.part.tier));
    let total = parts.iter().map(|bands| bands.part.slots_bytes()).sum();
    let monitor = Monitor::start(engine, Phase::Fill, total)?;
    let window_bytes = window::most_bytes(engine, &parts, outputs);
    let maker = Maker::new(engine, window_bytes, &monitor, outputs, digester);
    let files = FileCheck::new(&feed.catalog);
    let stored = if let Output::Comparison(stored) = outputs[0] { Some(stored) } else { None };
    let mut cursors: Vec<SlotCursor> = (0..tiers.slots()).map(SlotCursor::new).collect();
    let mut buffers = Buffers::default();
    let mut work = engine.no_work();

    for bands in &parts {
        let part = &bands.part;
        let code = scheme::code(&part.size);
        let rebuilder = match stored {
            Some(data) if !bands.is_whole() => {
                Some(Rebuilder::new(part, &*code, data, engine.core.cpu.kernel))
            }
            _ => None,
        };
        let digest_key = digester.map(|digester| &digester.key);
        let checks =
            Checks { feed, bands, rebuilder, files: &files, digest_key, monitor: &monitor };
        let cursors = &mut cursors[part.first_slot as usize..];
        for band in 0..bands.count() {
            for records in checks.windows(band, window_bytes) {
                let window = checks.read(engine, band, records, cursors, &mut buffers)?;
                if let Some(fault) = files.fault() {
                    let helper = if feed.kind() == FeedKind::Whole { None } else { stored };
                    return Err(blame(feed, fault, helper));
                }
                maker.add(&window, &*code, &mut work)?;
            }
        }
    }
    feed.reader.expect_end()?;
    // Only now is the feed known to be right, and so the coded data known to be wrong.
    match stored {
        Some(stored) if maker.found_a_difference() => Err(stored
            .source()
            .damaged("it was not made from the library that its catalog describes")),
        _ => Ok(work),
    }
}

/// `helper` is the coded data, if the library was rebuilt with it.
fn blame(feed: &FeedFile, fault: Fault, helper: Option<&CodedData>) -> Error {
    if let Some(Err(damage)) = helper.map(CodedData::verify) {
        return damage;
    }
    let what = match fault {
        Fault::File(file) => format!("\"{}\" fails its hash", feed.catalog.files()[file].name),
        Fault::Padding { slot } => format!("the padding of slot {slot} is not zero"),
    };
    let suspects = helper.map(|data| format!(", or else {} is", data.source().label()));
    let reason = format!(
        "{} is not the library that its catalog describes: {what}, though every checksum was \
         right. The feed is forged, or its server is faulty{}",
        feed.reader.source().label(),
        suspects.unwrap_or_default()
    );
    Error::Verification { reason }
}
