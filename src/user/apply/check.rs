//! Checks every byte of an update against the hashes in the old catalog and the new.

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use crate::check::files::{Fault, FileCheck};
use crate::check::tree::{self, Node, Tree};
use crate::engine::progress::{Monitor, Phase};
use crate::format::delta::{Delta, SentFile};
use crate::format::update::UpdateFile;
use crate::sync::locked;
use crate::{Catalog, CatalogFile, Engine, Error, Result};

/// More would not read faster, and each holds a buffer.
const MOST_THREADS: usize = 64;

pub(super) fn run(
    engine: &Engine,
    update: &UpdateFile,
    [old, new]: [&Catalog; 2],
    delta: &Delta,
) -> Result<()> {
    update.reader.verify()?;
    if let Some(Fault::File(empty)) = FileCheck::new(new).fault() {
        return Err(forged(update, &new.files()[empty]));
    }
    let monitor = Monitor::start(engine, Phase::Hash, delta.bytes)?;
    let waiting = Mutex::new(delta.sent_files.iter());
    engine.core.cpu.threads.run(delta.sent_files.len().clamp(1, MOST_THREADS), |failed| {
        let mut buffer = Vec::new();
        while !failed.load(Ordering::Relaxed)
            && let Some(sent) = { locked(&waiting).next() }
        {
            let file = &if sent.is_old { old } else { new }.files()[sent.file];
            if !has_hash_of(update, sent, file, &mut buffer, &monitor)? {
                return Err(forged(update, file));
            }
        }
        Ok(())
    })
}

fn has_hash_of(
    update: &UpdateFile,
    sent: &SentFile,
    file: &CatalogFile,
    buffer: &mut Vec<u8>,
    monitor: &Monitor,
) -> Result<bool> {
    let mut tree = Tree::default();
    let mut hash = None;
    for (subtree, offset) in &sent.subtrees {
        let read = |bytes: &mut [u8], at: u64| {
            update.read(bytes, offset + (at - subtree.bytes.start))?;
            monitor.advance(bytes.len() as u64)
        };
        let node = if subtree.is_sent {
            tree::hash(file.size, &subtree.bytes, buffer, read)?
        } else {
            let mut value = [0; 32];
            read(&mut value, subtree.bytes.start).map(|()| Node::Subtree(value))?
        };
        hash = tree.add(file.size, subtree.bytes.clone(), node);
    }
    Ok(hash.is_some_and(|hash| hash == file.blake3))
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
