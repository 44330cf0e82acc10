//! Bytes that a changed file keeps in their place, and that an update therefore leaves out.
//!
//! An aligned run of a power of two of chunks is a node of any BLAKE3 tree that has those bytes.
//! Both versions of the file are sent with the same such nodes, so their two hashes prove that
//! nothing has changed there.

use std::ops::Range;

use blake3::CHUNK_LEN;

use crate::format::envelope::Reader;
use crate::storage::fields::Writer;
use crate::{Catalog, Result, limits};

pub(crate) const CHUNK_BYTES: u64 = CHUNK_LEN as u64;

/// Two versions of a file, by their places in the old catalog and the new.
#[derive(Clone)]
pub(crate) struct Unchanged {
    pub(crate) old: usize,
    pub(crate) new: usize,
    /// Runs of at least two whole chunks, in ascending order. No two touch.
    pub(crate) bytes: Vec<Range<u64>>,
}

impl Unchanged {
    pub(in crate::format::update) fn write(header: &mut Writer, this: &Self) {
        header.u32(this.old as u32).u32(this.new as u32);
        header.list(&this.bytes, |header, bytes| _ = header.u64(bytes.start).u64(bytes.end));
    }

    pub(in crate::format::update) fn read(reader: &mut Reader) -> Result<Self> {
        let old = reader.u32()? as usize;
        let new = reader.u32()? as usize;
        let bytes = reader.list(&limits::UNCHANGED_RUNS, |it| Ok(it.u64()?..it.u64()?))?;
        let is_whole = |bytes: &Range<u64>| {
            (bytes.start | bytes.end).is_multiple_of(CHUNK_BYTES)
                && bytes.end.saturating_sub(bytes.start) >= 2 * CHUNK_BYTES
        };
        let sound = bytes.iter().all(is_whole) && bytes.is_sorted_by(|a, b| a.end < b.start);
        reader.require(sound, "has unchanged bytes that are not runs of chunks")?;
        Ok(Self { old, new, bytes })
    }

    /// Those of its bytes that both versions have, and have in the same place.
    pub(crate) fn in_place(&self, old: &Catalog, new: &Catalog) -> Vec<Range<u64>> {
        let versions = [&old.files()[self.old], &new.files()[self.new]];
        let (tier, before) = old.place_of(versions[0]);
        let (new_tier, after) = new.place_of(versions[1]);
        if tier != new_tier || old.tiers()[tier].is_pinned() {
            return Vec::new();
        }
        let same = before.iter().zip(&after).take_while(|(a, b)| a == b).count() as u64;
        let end =
            (same * old.tiers()[tier].slot_bytes()).min(versions[0].size).min(versions[1].size);
        let end = end - end % CHUNK_BYTES;
        let clipped = self.bytes.iter().map(|bytes| bytes.start..bytes.end.min(end));
        clipped.filter(|bytes| bytes.end.saturating_sub(bytes.start) >= 2 * CHUNK_BYTES).collect()
    }

    /// The fewest nodes that cover its bytes, and that are the root of neither version.
    pub(super) fn nodes(&self, smaller_size: u64) -> Vec<Range<u64>> {
        let mut nodes = Vec::new();
        for bytes in &self.bytes {
            let mut start = bytes.start;
            while start < bytes.end {
                let mut len = 1 << (bytes.end - start).ilog2().min(start.trailing_zeros());
                if len == smaller_size {
                    len /= 2;
                }
                nodes.push(start..start + len);
                start += len;
            }
        }
        nodes
    }
}

/// What is left of `span` without `removed`, which are in ascending order.
pub(super) fn without(span: Range<u64>, removed: &[Range<u64>]) -> Vec<Range<u64>> {
    let first = removed.partition_point(|bytes| bytes.end <= span.start);
    let mut left = Vec::new();
    let mut start = span.start;
    for bytes in removed[first..].iter().take_while(|bytes| bytes.start < span.end) {
        left.push(start..bytes.start);
        start = bytes.end;
    }
    left.push(start..span.end);
    left.retain(|bytes| !bytes.is_empty());
    left
}
