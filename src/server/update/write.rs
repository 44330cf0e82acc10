//! Writes an update's body, from the library and the old files.

use std::io::Write;
use std::ops::Range;

use super::compare::{Found, Version};
use crate::check::tree::{self, Node};
use crate::engine::progress::{Monitor, Phase};
use crate::format::delta::Delta;
use crate::format::update::{Changes, UpdateWriter};
use crate::server::site::reader::SlotReader;
use crate::{Engine, Result, Site};

const CHUNK_BYTES: u64 = 256 << 10;

/// `site` is in its new edition. Returns the size of the update.
pub(super) fn run(
    engine: &Engine,
    site: &Site,
    found: &Found,
    changes: &Changes,
    delta: &Delta,
    output: &mut dyn Write,
) -> Result<u64> {
    let monitor = Monitor::start(engine, Phase::Update, delta.bytes)?;
    let reader = SlotReader::new(site, &monitor);
    let mut writer = UpdateWriter::start(output, changes, delta.bytes)?;
    let mut push =
        |bytes: &[u8]| writer.push(bytes).and_then(|()| monitor.advance(bytes.len() as u64));
    let mut buffer = Vec::new();
    for sent in &delta.sent_files {
        if sent.is_old {
            copy_old(&found.copies[&sent.file], &mut buffer, &mut push)?;
            continue;
        }
        let size = site.catalog().files()[sent.file].size;
        let read = |bytes: &mut [u8], offset| {
            monitor.check().and_then(|()| reader.read_file(sent.file, bytes, offset))
        };
        for (subtree, _) in &sent.subtrees {
            if subtree.is_sent {
                for chunk in chunks(&subtree.bytes) {
                    buffer.resize((chunk.end - chunk.start) as usize, 0);
                    read(&mut buffer, chunk.start)?;
                    push(&buffer)?;
                }
            } else if let Node::Subtree(value) =
                tree::hash(size, &subtree.bytes, &mut buffer, read)?
            {
                push(&value)?;
            }
        }
    }
    writer.finish()
}

fn chunks(bytes: &Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let starts = bytes.clone().step_by(CHUNK_BYTES as usize);
    starts.map(|start| start..bytes.end.min(start + CHUNK_BYTES))
}

/// No stamp watches over an old file, so the very bytes that are written are hashed.
fn copy_old(
    old: &Version,
    buffer: &mut Vec<u8>,
    push: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let Version { store, index, file } = old;
    let opened = store.open(*index, file).map_err(|cause| store.unreadable(file, cause))?;
    let copy = |bytes: &mut [u8], offset| {
        opened.read(bytes, offset).map_err(|cause| store.unreadable(file, cause))?;
        push(bytes)
    };
    match tree::hash(file.size, &(0..file.size), buffer, copy)? {
        Node::Root(hash) if hash == file.blake3 => Ok(()),
        _ => Err(old.is_not_the_old_version()),
    }
}
