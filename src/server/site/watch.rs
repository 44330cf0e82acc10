//! Makes sure that each read from a library gives the catalog's bytes, whatever happens to its files
//! meanwhile.
//!
//! A write changes a file's stamp before it changes the bytes. So a read is good if the stamp is
//! afterwards still one under which the file matched its hash. But a new link, mode or time changes
//! the stamp too. Such a file is hashed again, with a checksum noted for each chunk, and from then on
//! its reads are checked against those.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crc_fast::CrcAlgorithm;

use super::Site;
use crate::Result;
use crate::engine::progress::Monitor;
use crate::format::stamps::Stamp;
use crate::library::store::Opened;
use crate::sync::locked;

const CHUNK_BYTES: u64 = 64 << 10;
const CHANGED: &str = "was written or touched while it was being read, and has other contents";

pub(super) struct Watch<'a> {
    site: &'a Site,
    monitor: &'a Monitor<'a>,
    trusted: Vec<Stamp>,
    /// For each file whose stamp has changed, the checksums of its chunks.
    checksums: Mutex<HashMap<usize, Arc<[u64]>>>,
}

impl<'a> Watch<'a> {
    pub(super) fn new(site: &'a Site, monitor: &'a Monitor<'a>) -> Self {
        Self { site, monitor, trusted: locked(&site.trusted).clone(), checksums: Mutex::default() }
    }

    /// Reads from the catalog's file number `index`.
    pub(super) fn read(
        &self,
        index: usize,
        opened: &Opened,
        buffer: &mut [u8],
        offset: u64,
    ) -> Result<()> {
        let store = &self.site.store;
        let file = &self.site.catalog.files()[index];
        let stamp = opened.read(buffer, offset).and_then(|()| opened.stamp());
        let stamp = stamp.map_err(|cause| store.unreadable(file, cause))?;
        if stamp.is_none_or(|stamp| stamp.has_times_of(&self.trusted[index])) {
            return Ok(());
        }

        let checksums = self.checksums(index, opened)?;
        let end = offset + buffer.len() as u64;
        let mut chunk = Vec::new();
        for number in offset / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES) {
            if self.read_chunk(index, opened, number, &mut chunk)? != checksums[number as usize] {
                return Err(store.changed(file, CHANGED));
            }
            let start = number * CHUNK_BYTES;
            let from = offset.max(start);
            let to = end.min(start + CHUNK_BYTES);
            buffer[(from - offset) as usize..(to - offset) as usize]
                .copy_from_slice(&chunk[(from - start) as usize..(to - start) as usize]);
        }
        Ok(())
    }

    /// Whether all that has been read from the catalog's file number `index` is sure to be right.
    pub(super) fn is_unchanged(&self, index: usize, opened: &Opened) -> bool {
        matches!(opened.stamp(), Ok(Some(stamp)) if stamp.has_times_of(&self.trusted[index]))
    }

    /// The first thread to ask hashes the file, and the others wait.
    fn checksums(&self, index: usize, opened: &Opened) -> Result<Arc<[u64]>> {
        let mut known = locked(&self.checksums);
        if let Some(checksums) = known.get(&index) {
            return Ok(Arc::clone(checksums));
        }
        let file = &self.site.catalog.files()[index];
        let mut hasher = blake3::Hasher::new();
        let mut chunk = Vec::new();
        let mut checksums = Vec::new();
        for number in 0..file.size.div_ceil(CHUNK_BYTES) {
            self.monitor.check()?;
            checksums.push(self.read_chunk(index, opened, number, &mut chunk)?);
            hasher.update(&chunk);
        }
        if hasher.finalize() != file.blake3 {
            return Err(self.site.store.changed(file, CHANGED));
        }
        Ok(Arc::clone(known.entry(index).or_insert(checksums.into())))
    }

    /// Returns the chunk's checksum.
    fn read_chunk(
        &self,
        index: usize,
        opened: &Opened,
        number: u64,
        chunk: &mut Vec<u8>,
    ) -> Result<u64> {
        let file = &self.site.catalog.files()[index];
        let start = number * CHUNK_BYTES;
        chunk.resize((file.size - start).min(CHUNK_BYTES) as usize, 0);
        opened.read(chunk, start).map_err(|cause| self.site.store.unreadable(file, cause))?;
        Ok(crc_fast::checksum(CrcAlgorithm::Crc64Nvme, chunk))
    }
}
