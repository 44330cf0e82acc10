//! A nameless file whose bytes can go into responses without being copied.

#![allow(unsafe_code, reason = "a mapping has no safe view")]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use memmap2::{MmapOptions, MmapRaw};

use crate::net::system::locked;

/// Without a mapping, one chunk is read into memory.
const COPIED_BYTES: u64 = 256 << 10;

/// It is written from start to end. A *sealed* byte never changes again, and only those are read.
pub struct MappedFile {
    file: File,
    /// A limit on address space may leave it without one.
    map: Option<MmapRaw>,
    len: u64,
    sealed: AtomicU64,
    /// Held for a write and for sealing, so that neither overtakes the other.
    changing: Mutex<()>,
    _room: Arc<dyn Send + Sync>,
}

impl MappedFile {
    /// Nothing else may have the file. Whatever stands for its `room` lasts as long as it does.
    pub fn new(file: File, len: u64, room: Arc<dyn Send + Sync>) -> io::Result<Self> {
        file.set_len(len)?;
        let map = MmapOptions::new().map_raw_read_only(&file).ok();
        let map = map.filter(|map| map.len() as u64 == len);
        Ok(Self {
            file,
            map,
            len,
            sealed: AtomicU64::new(0),
            changing: Mutex::new(()),
            _room: room,
        })
    }

    /// Writes those of the bytes that are not sealed yet.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let _changing = locked(&self.changing);
        let skipped = self.sealed().saturating_sub(offset).min(bytes.len() as u64);
        self.file.write_all_at(&bytes[skipped as usize..], offset + skipped)
    }

    pub fn seal(&self, up_to: u64) {
        let _changing = locked(&self.changing);
        self.sealed.fetch_max(up_to.min(self.len), Ordering::Release);
    }

    pub fn sealed(&self) -> u64 {
        self.sealed.load(Ordering::Acquire)
    }

    /// Some of these bytes, from their start on. They must be sealed.
    pub fn read(self: &Arc<Self>, bytes: Range<u64>) -> io::Result<Bytes> {
        assert!(bytes.start <= bytes.end && bytes.end <= self.sealed(), "the bytes are not sealed");
        if self.map.is_some() {
            return Ok(Bytes::from_owner(View(Arc::clone(self), bytes)));
        }
        let mut copy = vec![0; (bytes.end - bytes.start).min(COPIED_BYTES) as usize];
        self.file.read_exact_at(&mut copy, bytes.start)?;
        Ok(copy.into())
    }

    /// The file and the offset in it, if `bytes` lie in the mapping.
    #[cfg(target_os = "linux")]
    pub fn locate(&self, bytes: &[u8]) -> Option<(&File, u64)> {
        let map = self.map.as_ref()?;
        let offset = bytes.as_ptr().addr().checked_sub(map.as_ptr().addr())?;
        (offset + bytes.len() <= map.len()).then_some((&self.file, offset as u64))
    }
}

struct View(Arc<MappedFile>, Range<u64>);

impl AsRef<[u8]> for View {
    fn as_ref(&self) -> &[u8] {
        let map = self.0.map.as_ref().expect("it was seen to");
        let Range { start, end } = &self.1;
        // SAFETY: the range is sealed, so it lies within the mapping, which `self` keeps alive, and
        // is never written again. The file has no name by which others could change or cut it.
        unsafe {
            std::slice::from_raw_parts(map.as_ptr().add(*start as usize), (end - start) as usize)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sealed_bytes_stay_as_they_are_with_a_mapping_or_without() {
        for is_mapped in [true, false] {
            let mut file = MappedFile::new(tempfile::tempfile().unwrap(), 6, Arc::new(())).unwrap();
            file.map = file.map.filter(|_| is_mapped);
            let file = Arc::new(file);
            file.write_at(b"abcd", 0).unwrap();
            file.seal(3);
            file.write_at(b"BCDEF", 1).unwrap();
            file.seal(99);
            assert_eq!(file.read(1..6).unwrap(), &b"bcDEF"[..]);
        }
    }
}
