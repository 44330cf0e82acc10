//! Finds the bytes that a changed file has in common with its old version, at the same offsets.

use std::io;
use std::ops::Range;

use super::changes::place_in;
use super::old_bytes::OldFiles;
use crate::catalog::CatalogFile;
use crate::format::update::delta::unchanged::{CHUNK_BYTES, Unchanged};
use crate::library::store::Opened;
use crate::{Catalog, Library, limits};

/// Leaving out a shorter run would save little more than its nodes cost.
const SHORTEST_RUN: u64 = 16 << 10;
const READ_BYTES: u64 = 256 << 10;
/// Versions that differ at so many places, spread evenly, are not compared any further.
const PROBES: u64 = 64;

/// What is read here is only a hint. The update is hashed as it is written, which also reports a
/// file that cannot be read.
pub(super) fn find(
    before: &Catalog,
    files: &[CatalogFile],
    library: &Library,
    old_files: &OldFiles,
) -> Vec<Unchanged> {
    let mut found = Vec::new();
    let mut runs_left = limits::UNCHANGED_RUNS.most as usize;
    for (new, file) in files.iter().enumerate() {
        let Some(old) = place_in(before.files(), &file.name) else { continue };
        let earlier = &before.files()[old];
        let len = file.size.min(earlier.size);
        if earlier.contents() == file.contents() || len < SHORTEST_RUN {
            continue;
        }
        let Some((store, index)) = old_files.find(&file.name) else { continue };
        let Ok(old_version) = store.open(index, earlier) else { continue };
        let Ok(new_version) = library.store.open(new, file) else { continue };
        let mut versions =
            Versions { files: [old_version, new_version], buffers: [vec![], vec![]] };
        let mut bytes = versions.equal_runs(len - len % CHUNK_BYTES).unwrap_or_default();
        bytes.truncate(runs_left);
        runs_left -= bytes.len();
        if !bytes.is_empty() {
            found.push(Unchanged { old, new, bytes });
        }
    }
    found
}

struct Versions {
    files: [Opened; 2],
    buffers: [Vec<u8>; 2],
}

impl Versions {
    fn read(&mut self, offset: u64, len: u64) -> io::Result<[&[u8]; 2]> {
        for (file, buffer) in self.files.iter().zip(&mut self.buffers) {
            buffer.resize(len as usize, 0);
            file.read(buffer, offset)?;
        }
        Ok(self.buffers.each_ref().map(Vec::as_slice))
    }

    fn seem_alike(&mut self, len: u64) -> io::Result<bool> {
        for offset in (0..=len - CHUNK_BYTES).step_by(len.div_ceil(PROBES) as usize) {
            let [old, new] = self.read(offset, CHUNK_BYTES)?;
            if old == new {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `len` is a whole number of chunks.
    fn equal_runs(&mut self, len: u64) -> io::Result<Vec<Range<u64>>> {
        let mut runs = Vec::new();
        if !self.seem_alike(len)? {
            return Ok(runs);
        }
        let mut end_run = |run: Range<u64>| {
            if run.end - run.start >= SHORTEST_RUN {
                runs.push(run);
            }
        };
        let mut start = 0;
        for offset in (0..len).step_by(READ_BYTES as usize) {
            let versions = self.read(offset, READ_BYTES.min(len - offset))?;
            let [old, new] = versions.map(|bytes| bytes.chunks(CHUNK_BYTES as usize));
            for ((old, new), at) in old.zip(new).zip((offset..).step_by(CHUNK_BYTES as usize)) {
                if old != new {
                    end_run(start..at);
                    start = at + CHUNK_BYTES;
                }
            }
        }
        end_run(start..len);
        Ok(runs)
    }
}
