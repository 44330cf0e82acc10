//! Shares an edge's disk among its cache, the transfers that arrive, and decoded files.
//!
//! Whatever is about to be written has a [`Claim`]. Kept files give way to any claim. What the disk
//! still has no room for lies in memory, within a bound, and is not kept.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::claim::{Books, Claim, Place, Purpose};
use super::kept::KeptFiles;
use crate::net::error::Result;
use crate::net::retry::{Attempt, AttemptError};
use crate::net::system::{file_in_memory, free_bytes, locked, nameless_file};
use crate::plan::batching::BROADCAST_BYTES;

/// For transfers, and as much again for decoded files.
pub const MEMORY_BYTES: u64 = BROADCAST_BYTES + BROADCAST_BYTES / 4;
/// How often whoever waits for room looks again. A file system tells nobody when it has more.
pub const POLL: Duration = Duration::from_millis(20);
/// This much of the file system is left for the ledger.
const FLOOR_BYTES: u64 = 128 << 10;

pub struct Room {
    folder: PathBuf,
    pub kept: Mutex<KeptFiles>,
    books: Arc<Mutex<Books>>,
}

impl Room {
    pub fn new(folder: &Path, keep_bytes: u64) -> Self {
        let kept = Mutex::new(KeptFiles::new(keep_bytes));
        Self { folder: folder.to_owned(), kept, books: Arc::default() }
    }

    pub fn set_budget(&self, budget: Option<u64>, for_broadcasts: u64) {
        let mut books = locked(&self.books);
        books.budget = budget;
        books.for_broadcasts = for_broadcasts;
    }

    pub fn set_cache_bytes(&self, bytes: u64) {
        locked(&self.books).cache_bytes = bytes;
    }

    pub fn has_budget(&self) -> bool {
        locked(&self.books).budget.is_some()
    }

    /// The budget, and how much of it is taken.
    pub fn usage(&self) -> Option<(u64, u64)> {
        let books = locked(&self.books);
        Some((books.budget?, books.on_disk()))
    }

    /// Claims disk for the cache, whether or not that is free. Nothing may be written until there is
    /// no [`excess`](Self::excess).
    pub fn demand(&self, bytes: u64) -> Claim {
        Claim::new(&self.books, &mut locked(&self.books), Place::Disk, Purpose::Cache, bytes)
    }

    /// By how much the claims exceed the budget, after giving up kept files.
    pub fn excess(&self) -> u64 {
        self.evict_while(|| locked(&self.books).excess(0))
    }

    /// What the file system lacks for so many more bytes, after giving up kept files.
    pub fn shortfall(&self, bytes: u64) -> u64 {
        let needed = bytes.saturating_add(FLOOR_BYTES);
        self.evict_while(|| needed.saturating_sub(free_bytes(&self.folder)))
    }

    fn evict_while(&self, lacking: impl Fn() -> u64) -> u64 {
        loop {
            let bytes = lacking();
            if bytes == 0 || !locked(&self.kept).evict_oldest() {
                return bytes;
            }
        }
    }

    /// Gives up all kept files if the disk has proved fuller than it said, as under a quota.
    pub fn note_failure(&self, cause: &io::Error) {
        if matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) {
            self.evict_while(|| 1);
        }
    }

    /// The error is a refusal unless other such claims are about to end.
    pub fn claim(&self, bytes: u64, purpose: Purpose, preferred: Place) -> Attempt<Claim> {
        let in_memory = || self.claim_memory(bytes, purpose);
        let on_disk = || self.claim_disk(bytes, purpose);
        let claim = match preferred {
            Place::Disk => on_disk().or_else(in_memory),
            Place::Memory => in_memory().or_else(on_disk),
        };
        claim.ok_or_else(|| {
            let has_others = locked(&self.books).claimed.iter().any(|it| it[purpose as usize] > 0);
            let reason = "the edge's disk has no room for what is to arrive";
            if has_others { AttemptError::new(reason) } else { AttemptError::refused(reason) }
        })
    }

    fn claim_memory(&self, bytes: u64, purpose: Purpose) -> Option<Claim> {
        let books = &mut *locked(&self.books);
        let fits = books.of(Place::Memory, purpose).saturating_add(bytes) <= MEMORY_BYTES;
        fits.then(|| Claim::new(&self.books, books, Place::Memory, purpose, bytes))
    }

    fn claim_disk(&self, bytes: u64, purpose: Purpose) -> Option<Claim> {
        let excess = |books: &mut Books| {
            let unused =
                books.for_broadcasts.saturating_sub(*books.of(Place::Disk, Purpose::Transfer));
            books.excess(bytes.saturating_add(if purpose == Purpose::Files { unused } else { 0 }))
        };
        self.evict_while(|| excess(&mut locked(&self.books)));
        let has_room = self.shortfall(bytes) == 0;
        let books = &mut *locked(&self.books);
        (has_room && excess(books) == 0)
            .then(|| Claim::new(&self.books, books, Place::Disk, purpose, bytes))
    }

    /// Whether a transfer that is read as it comes could lie on the disk whole, at nobody's cost.
    pub fn has_plenty_for(&self, bytes: u64) -> bool {
        !self.has_budget() && free_bytes(&self.folder) / 2 > bytes
    }

    /// One that has no name.
    pub fn file(&self, place: Place) -> Result<File> {
        match place {
            Place::Disk => nameless_file(&self.folder),
            Place::Memory => file_in_memory(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::edge::decoded::DecodedSlots;
    use crate::net::edge::kept::KeptFile;

    #[test]
    fn kept_files_give_way_and_memory_takes_only_so_much_of_the_rest() {
        let room = Room::new(&std::env::temp_dir(), 1000);
        room.set_budget(Some(100), 20);
        room.set_cache_bytes(30);
        let claim = |bytes, purpose| room.claim(bytes, purpose, Place::Disk);
        let decoded = DecodedSlots::new(40);
        decoded.room.get_or_init(|| Arc::new(claim(40, Purpose::Files).unwrap()));
        locked(&room.kept)
            .add(Arc::new(decoded), &[KeptFile { hash: [0; 32], offset: 0, size: 40 }]);
        assert_eq!(room.usage(), Some((100, 70)));

        let read = claim(50, Purpose::Files).unwrap();
        assert!(read.place() == Place::Disk && locked(&room.kept).usage() == (0, 0));
        assert!(claim(1, Purpose::Files).unwrap().place() == Place::Memory);
        assert!(claim(20, Purpose::Transfer).unwrap().place() == Place::Disk);
        let refusals = [Purpose::Files, Purpose::Transfer]
            .map(|purpose| claim(MEMORY_BYTES + 1, purpose).err().unwrap().is_refusal());
        assert_eq!(refusals, [false, true]);

        let _keys = room.demand(60);
        assert_eq!(room.excess(), 40);
        drop(read);
        assert_eq!(room.excess(), 0);
    }
}
