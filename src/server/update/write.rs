//! Writes an update's body, from the library and the old files.

use super::old_bytes::Found;
use crate::check::tree::{self, Node, Subtree};
use crate::engine::progress::{Monitor, Phase};
use crate::format::update::UpdateWriter;
use crate::format::update::delta::{Delta, SentCheck, SentFile};
use crate::server::site::reader::SlotReader;
use crate::{CatalogFile, Engine, Result, Site};

const CHUNK_BYTES: u64 = 256 << 10;

/// Fills a buffer from an offset of one file.
type Read<'a> = &'a dyn Fn(&mut [u8], u64) -> Result<()>;

/// `site` is in its new edition. Returns the size of the update.
pub(super) fn run(
    engine: &Engine,
    site: &Site,
    found: &Found,
    delta: &Delta,
    writer: UpdateWriter,
) -> Result<u64> {
    let monitor = Monitor::start(engine, Phase::Update, delta.bytes)?;
    let reader = SlotReader::new(site, &monitor);
    let check = SentCheck::default();
    let mut body = Body { writer, monitor: &monitor, buffer: Vec::new() };
    for sent in &delta.sent_files {
        if sent.is_old {
            // No stamp watches over an old file, so the very bytes that are written are hashed.
            let old = &found.copies[&sent.file];
            let unreadable = |cause| old.store.unreadable(&old.file, cause);
            let opened = old.store.open(old.index, &old.file).map_err(unreadable)?;
            let read = |bytes: &mut [u8], offset| opened.read(bytes, offset).map_err(unreadable);
            if !check.passes(sent, &old.file, |subtree, _| body.hash(&old.file, subtree, &read))? {
                return Err(old.is_not_the_old_version());
            }
            continue;
        }
        let file = &site.catalog().files()[sent.file];
        let read = |bytes: &mut [u8], offset| reader.read_file(sent.file, bytes, offset);
        if sent.shared.is_none() {
            body.copy(file, sent, &read)?;
        } else if !check.passes(sent, file, |subtree, _| body.hash(file, subtree, &read))? {
            return Err(site.store().changed(file, "or its old version was written meanwhile"));
        }
    }
    body.writer.finish()
}

struct Body<'a, 'w> {
    writer: UpdateWriter<'w>,
    monitor: &'a Monitor<'a>,
    buffer: Vec<u8>,
}

impl Body<'_, '_> {
    /// Writes a subtree, as its bytes or as its chaining value, and returns its hash.
    fn hash(&mut self, file: &CatalogFile, subtree: &Subtree, read: Read) -> Result<Node> {
        let node = tree::hash(file.size, &subtree.bytes, &mut self.buffer, |bytes, offset| {
            read(bytes, offset)?;
            if !subtree.is_sent {
                return self.monitor.check();
            }
            self.writer.push(bytes)?;
            self.monitor.advance(bytes.len() as u64)
        })?;
        if let Node::Subtree(value) = &node
            && !subtree.is_sent
        {
            self.writer.push(value)?;
            self.monitor.advance(value.len() as u64)?;
        }
        Ok(node)
    }

    /// Writes a file whose bytes are known to be right, and hashes only what is not sent.
    fn copy(&mut self, file: &CatalogFile, sent: &SentFile, read: Read) -> Result<()> {
        for (subtree, _) in &sent.subtrees {
            if !subtree.is_sent {
                self.hash(file, subtree, read)?;
                continue;
            }
            for offset in subtree.bytes.clone().step_by(CHUNK_BYTES as usize) {
                self.buffer.resize(CHUNK_BYTES.min(subtree.bytes.end - offset) as usize, 0);
                read(&mut self.buffer, offset)?;
                self.writer.push(&self.buffer)?;
                self.monitor.advance(self.buffer.len() as u64)?;
            }
        }
        Ok(())
    }
}
