//! Checks every byte of an update against the hashes in the old catalog and the new.

use crate::check::files::{Fault, FileCheck};
use crate::check::tree::{self, Node, Subtree};
use crate::engine::progress::{Monitor, Phase};
use crate::format::update::UpdateFile;
use crate::format::update::delta::{Delta, SentCheck};
use crate::{Catalog, CatalogFile, Engine, Error, Result};

/// More would not read faster, and each holds a buffer.
const MOST_THREADS: usize = 64;

pub(super) fn run(
    engine: &Engine,
    update: &UpdateFile,
    old: &Catalog,
    new: &Catalog,
    delta: &Delta,
) -> Result<()> {
    update.reader.verify()?;
    if let Some(Fault::File(empty)) = FileCheck::new(new).fault() {
        return Err(forged(update, &new.files()[empty]));
    }
    let monitor = Monitor::start(engine, Phase::Hash, delta.bytes)?;
    let check = SentCheck::default();
    engine.core.cpu.threads.for_each(MOST_THREADS, delta.sent_files.iter(), |sent, buffer| {
        let catalog = if sent.is_old { old } else { new };
        let file = &catalog.files()[sent.file];
        let hash = |subtree: &Subtree, offset: u64| {
            let read = |bytes: &mut [u8], at: u64| {
                update.read(bytes, offset + (at - subtree.bytes.start))?;
                monitor.advance(bytes.len() as u64)
            };
            if subtree.is_sent {
                return tree::hash(file.size, &subtree.bytes, buffer, read);
            }
            let mut value = [0; 32];
            read(&mut value, subtree.bytes.start)?;
            Ok(Node::Subtree(value))
        };
        if check.passes(sent, file, hash)? { Ok(()) } else { Err(forged(update, file)) }
    })
}

fn forged(update: &UpdateFile, file: &CatalogFile) -> Error {
    let reason = format!(
        "{} is not what its catalog describes: \"{}\" fails its hash, though every checksum was \
         right. The update is forged, or its server is faulty",
        update.reader.source().label(),
        file.name
    );
    Error::Verification { reason }
}
