//! Recently decoded files, within a budget. They have no names on disk, and go with the process.
//!
//! A file is found by its hash, so it stays for as long as the library has its bytes, under any name.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use lru::LruCache;
use rustix::process::{Resource, getrlimit};

use super::decoded::DecodedSlots;

/// Each takes a file descriptor.
const MOST_ENTRIES: usize = 1024;

type Hash = [u8; 32];

/// A file among decoded slots.
pub struct KeptFile {
    pub hash: Hash,
    pub offset: u64,
    pub size: u64,
}

struct Entry {
    decoded: Arc<DecodedSlots>,
    bytes: u64,
    /// The files that are served from it.
    hashes: HashSet<Hash>,
}

pub struct KeptFiles {
    budget: u64,
    used: u64,
    most_entries: usize,
    added: u64,
    /// By the order in which they were added.
    entries: LruCache<u64, Entry>,
    /// Each file's entry, and its offset in that.
    places: HashMap<Hash, (u64, u64)>,
}

impl KeptFiles {
    pub fn new(budget: u64) -> Self {
        // Were they to take all the descriptors, no fetch could succeed and push one out.
        let spare = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 2);
        let most_entries = spare.min(MOST_ENTRIES as u64) as usize;
        let entries = LruCache::unbounded();
        Self { budget, used: 0, most_entries, added: 0, entries, places: HashMap::new() }
    }

    /// How many files there are, and the bytes of their entries.
    pub fn usage(&self) -> (usize, u64) {
        (self.places.len(), self.used)
    }

    pub fn get(&mut self, hash: &Hash) -> Option<(Arc<DecodedSlots>, u64)> {
        let &(number, offset) = self.places.get(hash)?;
        self.entries.get(&number).map(|entry| (Arc::clone(&entry.decoded), offset))
    }

    /// An entry that is pushed out lasts until the responses that are reading it end.
    pub fn add(&mut self, decoded: Arc<DecodedSlots>, files: &[KeptFile]) {
        let bytes = files.iter().map(|file| file.size).sum();
        if bytes > self.budget || self.budget == 0 {
            return;
        }
        for file in files {
            self.forget(&file.hash);
        }
        self.added += 1;
        self.used += bytes;
        for file in files {
            self.places.insert(file.hash, (self.added, file.offset));
        }
        let hashes = files.iter().map(|file| file.hash).collect();
        self.entries.put(self.added, Entry { decoded, bytes, hashes });
        while self.used > self.budget || self.entries.len() > self.most_entries {
            self.evict_oldest();
        }
    }

    /// Says whether there was one.
    pub fn evict_oldest(&mut self) -> bool {
        let Some((_, oldest)) = self.entries.pop_lru() else { return false };
        self.used -= oldest.bytes;
        for hash in &oldest.hashes {
            let _ = self.places.remove(hash);
        }
        true
    }

    /// Drops the files whose bytes the library no longer has.
    pub fn retain<'a>(&mut self, present: impl Iterator<Item = &'a Hash>) {
        let mut outdated: HashSet<Hash> = self.places.keys().copied().collect();
        for hash in present {
            let _ = outdated.remove(hash);
        }
        for hash in &outdated {
            self.forget(hash);
        }
    }

    /// An entry goes with its last file.
    fn forget(&mut self, hash: &Hash) {
        let Some((number, _)) = self.places.remove(hash) else { return };
        let entry = self.entries.peek_mut(&number).expect("each place has its entry");
        entry.hashes.remove(hash);
        if entry.hashes.is_empty() {
            self.used -= entry.bytes;
            self.entries.pop(&number);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(kept: &mut KeptFiles, files: &[u16], size: u64) {
        let files: Vec<_> =
            files.iter().map(|&file| KeptFile { hash: hash(file), offset: 0, size }).collect();
        kept.add(Arc::new(DecodedSlots::new(0)), &files);
    }

    fn hash(file: u16) -> Hash {
        blake3::hash(&file.to_le_bytes()).into()
    }

    fn present(kept: &KeptFiles) -> Vec<u16> {
        (0..5).filter(|&file| kept.places.contains_key(&hash(file))).collect()
    }

    #[test]
    fn the_least_recently_used_go_first() {
        let mut kept = KeptFiles::new(100);
        for file in 0..3 {
            add(&mut kept, &[file], 30);
        }
        assert!(kept.get(&hash(0)).is_some());
        add(&mut kept, &[3], 40);
        assert_eq!(present(&kept), [0, 2, 3]);
        add(&mut kept, &[4], 101);
        assert_eq!(present(&kept), [0, 2, 3]);
        for file in 5..2000 {
            add(&mut kept, &[file], 0);
        }
        assert_eq!(kept.entries.len(), kept.most_entries);
    }

    #[test]
    fn an_entry_goes_when_its_files_are_outdated_or_fetched_again() {
        let mut kept = KeptFiles::new(100);
        add(&mut kept, &[0, 1], 10);
        add(&mut kept, &[2], 10);
        kept.retain([hash(1), hash(3)].iter());
        assert_eq!((present(&kept), kept.usage().1), (vec![1], 20));
        add(&mut kept, &[1, 3, 3], 5);
        assert_eq!((present(&kept), kept.usage().1), (vec![1, 3], 15));
    }
}
