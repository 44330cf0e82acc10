//! One pass over a feed, from its first window to its last.

use super::coding::{BandCoder, Destination, Output};
use super::rebuild::Rebuilder;
use super::window::{Checks, Window};
use crate::check::digest::DigestKey;
use crate::check::files::{Fault, FileCheck, SlotCursor};
use crate::engine::progress::{Monitor, Phase};
use crate::engine::{Engine, Work};
use crate::format::body::Address;
use crate::format::coded_data::CodedData;
use crate::format::feed::{FeedFile, FeedKind};
use crate::format::records::BodyWriter;
use crate::{Error, Result, scheme};

/// Makes the `outputs`, of which the first is the coded data, and the digests. It succeeds only if
/// every byte of the feed is what its catalog describes.
pub(super) fn run(
    engine: &Engine,
    feed: &FeedFile,
    outputs: &[Output],
    (digest_key, digests): (&DigestKey, &BodyWriter),
) -> Result<Work> {
    let total = feed.catalog.tiers().slots_bytes();
    let monitor = Monitor::start(engine, Phase::Fill, total)?;
    let mut work = engine.no_work();
    let files = FileCheck::new(&feed.catalog);
    let mut cursors: Vec<SlotCursor> =
        (0..feed.catalog.tiers().slots()).map(SlotCursor::new).collect();
    let (user, stored) = match outputs[0].destination {
        Destination::Comparison(stored) => (outputs[0].holding.user, Some(stored)),
        _ => (outputs[0].holding.user, None),
    };
    let mut window = Window::default();
    let mut stored_differs = false;

    for (section, bands) in feed.parts.iter().enumerate() {
        let code = scheme::code(&bands.part.size);
        let rebuilder = stored
            .filter(|_| !bands.is_whole())
            .map(|data| Rebuilder::new(&bands.part, &*code, user, data, engine.core.cpu.kernel));
        // Coded data that rebuilds the right library is right, and needs no comparison.
        let wanted = |output: &&Output| {
            output.tier.map_or(rebuilder.is_none(), |tier| tier == bands.part.tier)
        };
        let outputs: Vec<&Output> = outputs.iter().filter(wanted).collect();
        let cursors = &mut cursors[bands.part.first_slot as usize..];
        let checks =
            Checks { feed, section, rebuilder, files: &files, digest_key, monitor: &monitor };

        for band in 0..bands.count() {
            let stripes = bands.stripes_of(band);
            let coder = BandCoder::new(&bands.part, &*code, stripes.clone(), &outputs);
            let mut digest_records: Vec<_> = stripes
                .map(|stripe| digests.record(Address { section, stripe, record: 0 }))
                .collect();
            for records in Window::cuts(bands, band) {
                window.read(engine, &checks, band, records, cursors)?;
                if let Some(fault) = files.fault() {
                    return Err(blame(
                        feed,
                        fault,
                        stored.filter(|_| feed.kind() != FeedKind::Whole),
                    ));
                }
                for (index, record) in digest_records.iter_mut().enumerate() {
                    record.write(&window.digests_of(index))?;
                }
                coder.add(engine, &window, &monitor, &mut work)?;
            }
            stored_differs |= coder.found_a_difference();
        }
    }
    feed.reader.expect_end()?;
    // Only now is the feed known to be right, and so the coded data known to be wrong.
    match stored {
        Some(stored) if stored_differs => Err(stored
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
