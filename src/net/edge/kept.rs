//! Recently decoded files, within a budget. They have no names on disk, and go with the process.

use std::fs::File;
use std::sync::Arc;

use lru::LruCache;
use rustix::process::{Resource, getrlimit};

/// Each takes a file descriptor.
const MOST_FILES: usize = 1024;

pub struct KeptFiles {
    budget: u64,
    used: u64,
    most_files: usize,
    /// Each with its size, by its place in the catalog.
    files: LruCache<usize, (Arc<File>, u64)>,
}

impl KeptFiles {
    pub fn new(budget: u64) -> Self {
        // Were they to take all the descriptors, no fetch could succeed and push one out.
        let spare = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 2);
        let most_files = spare.min(MOST_FILES as u64) as usize;
        Self { budget, most_files, used: 0, files: LruCache::unbounded() }
    }

    pub fn get(&mut self, index: usize) -> Option<Arc<File>> {
        self.files.get(&index).map(|(file, _)| Arc::clone(file))
    }

    /// A file that is pushed out lasts until the responses that are reading it end.
    pub fn add(&mut self, index: usize, size: u64, file: Arc<File>) {
        if size > self.budget || self.budget == 0 {
            return;
        }
        self.used += size;
        self.used -= self.files.put(index, (file, size)).map_or(0, |(_, size)| size);
        while self.used > self.budget || self.files.len() > self.most_files {
            self.used -= self.files.pop_lru().map_or(self.used, |(_, (_, size))| size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_go_first() {
        let (mut kept, file) = (KeptFiles::new(100), Arc::new(tempfile::tempfile().unwrap()));
        let indices =
            |kept: &KeptFiles| kept.files.iter().rev().map(|(&index, _)| index).collect::<Vec<_>>();
        (0..3).for_each(|index| kept.add(index, 30, Arc::clone(&file)));
        assert!(kept.get(0).is_some());
        kept.add(3, 40, Arc::clone(&file));
        assert_eq!(indices(&kept), [2, 0, 3]);
        kept.add(4, 101, Arc::clone(&file));
        assert_eq!(indices(&kept), [2, 0, 3]);
        (5..2000).for_each(|index| kept.add(index, 0, Arc::clone(&file)));
        assert_eq!(kept.files.len(), kept.most_files);
    }
}
