//! Splits decoded slots into the files that they hold.

use std::collections::{HashMap, VecDeque};
use std::io::{self, Write};
use std::ops::Range;

use crate::catalog::spans;
use crate::{Catalog, CatalogFile};

/// A writer that takes whole slots, one after another.
pub(super) struct Splitter<'a, F, W> {
    catalog: &'a Catalog,
    open: F,
    /// The extents that are yet to be written whole, in order.
    extents: VecDeque<Extent>,
    /// The files that have begun. One of several slots stays open while others come and go.
    writers: HashMap<usize, W>,
    at: u64,
    bytes: u64,
}

struct Extent {
    /// Within the slots, laid end to end.
    bytes: Range<u64>,
    file: usize,
    is_last: bool,
}

impl<'a, F: FnMut(&CatalogFile) -> io::Result<W>, W: Write> Splitter<'a, F, W> {
    /// Gives those of the `wanted` files whose extents all lie in these `slots`.
    pub(super) fn new(catalog: &'a Catalog, slots: &[u32], wanted: Range<usize>, open: F) -> Self {
        let slot_bytes = catalog.tiers().of_slot(slots[0]).slot_bytes();
        let starts: HashMap<u32, u64> =
            slots.iter().zip(0..).map(|(&slot, index)| (slot, index * slot_bytes)).collect();
        let mut extents = Vec::new();
        let mut bytes = 0;
        for (index, file) in wanted.clone().zip(&catalog.files()[wanted]) {
            if !file.extents.iter().all(|extent| starts.contains_key(&extent.slot)) {
                continue;
            }
            bytes += file.size;
            for (slot, within, offset) in spans(&file.extents, file.size, slot_bytes) {
                let is_last = offset + (within.end - within.start) == file.size;
                // An empty file may lie within another's bytes, and so comes before them all.
                let within = if file.size == 0 { 0..0 } else { within };
                let bytes = starts[&slot] + within.start..starts[&slot] + within.end;
                extents.push(Extent { bytes, file: index, is_last });
            }
        }
        extents.sort_by_key(|extent| (extent.bytes.start, extent.bytes.end));
        Self { catalog, open, extents: extents.into(), writers: HashMap::new(), at: 0, bytes }
    }

    /// The size of all the files.
    pub(super) fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl<F: FnMut(&CatalogFile) -> io::Result<W>, W: Write> Write for Splitter<'_, F, W> {
    fn write(&mut self, slots: &[u8]) -> io::Result<usize> {
        let span = self.at..self.at + slots.len() as u64;
        while let Some(extent) = self.extents.front().filter(|it| it.bytes.start < span.end) {
            let mut writer = match self.writers.remove(&extent.file) {
                Some(writer) => writer,
                None => (self.open)(&self.catalog.files()[extent.file])?,
            };
            let within = |at: u64| (at.clamp(span.start, span.end) - span.start) as usize;
            writer.write_all(&slots[within(extent.bytes.start)..within(extent.bytes.end)])?;
            let is_written = extent.bytes.end <= span.end;
            if is_written && extent.is_last {
                writer.flush()?;
            } else {
                self.writers.insert(extent.file, writer);
            }
            if !is_written {
                break;
            }
            self.extents.pop_front();
        }
        self.at = span.end;
        Ok(slots.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
