//! Reads pinned files, which every cache holds as they are.

use std::ffi::OsStr;
use std::io::Write;

use super::slots::ROLE;
use crate::engine::Cache;
use crate::format::body::Address;
use crate::{CatalogFile, Error, Result};

impl Cache {
    /// Writes a pinned file, and verifies it. This takes no request, no key and no broadcast, and
    /// leaves no trace in the cache. After an error, discard what was written.
    pub fn read_pinned(&self, name: impl AsRef<OsStr>, mut output: impl Write) -> Result<u64> {
        let file = self.catalog().find(name)?;
        if !self.catalog().tier_of(file).is_pinned() {
            let reason =
                format!("\"{}\" is not pinned, so it takes a request and a broadcast", file.name);
            return Err(Error::invalid(reason));
        }
        write(self, file, &mut output).map(|()| file.size)
    }
}

pub(super) fn write(cache: &Cache, file: &CatalogFile, output: &mut dyn Write) -> Result<()> {
    let failed = |cause| Error::io("write", ROLE, cause);
    let part = &cache.catalog().tier_of(file).parts()[0];
    let wanted = file.extents[0].offset..file.extents[0].offset + file.size;
    let (mut hasher, mut bytes) = (blake3::Hasher::new(), Vec::new());
    for stripe in part.stripes_of(&wanted) {
        let span = part.span(stripe..stripe + 1);
        bytes.resize((span.end - span.start) as usize, 0);
        cache
            .data()
            .record(Address { section: part.section, stripe, record: 0 })
            .read(&mut bytes)?;
        let within = |at: u64| (at.clamp(span.start, span.end) - span.start) as usize;
        let bytes = &bytes[within(wanted.start)..within(wanted.end)];
        hasher.update(bytes);
        output.write_all(bytes).map_err(failed)?;
    }
    if hasher.finalize() != file.blake3 {
        return Err(cache.data().source().damaged("a pinned file in it fails its hash"));
    }
    output.flush().map_err(failed)
}
