//! Recently decoded files, within a budget. They have no names on disk, and go with the process.

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;

/// Each takes a file descriptor.
const MOST_FILES: usize = 1024;

struct Entry {
    /// Its place in the catalog.
    index: usize,
    size: u64,
    file: Arc<File>,
}

pub struct Kept {
    budget: u64,
    /// The least recently used first.
    entries: VecDeque<Entry>,
}

impl Kept {
    pub fn new(budget: u64) -> Self {
        Self { budget, entries: VecDeque::new() }
    }

    pub fn get(&mut self, index: usize) -> Option<Arc<File>> {
        let entry = self.entries.remove(self.entries.iter().position(|e| e.index == index)?)?;
        let file = Arc::clone(&entry.file);
        self.entries.push_back(entry);
        Some(file)
    }

    /// A file that is pushed out lasts until the responses that are reading it end.
    pub fn add(&mut self, index: usize, size: u64, file: Arc<File>) {
        if size > self.budget || self.budget == 0 {
            return;
        }
        self.entries.push_back(Entry { index, size, file });
        let mut used: u64 = self.entries.iter().map(|entry| entry.size).sum();
        while used > self.budget || self.entries.len() > MOST_FILES {
            used -= self.entries.pop_front().map_or(used, |entry| entry.size);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_go_first() {
        let (mut kept, file) = (Kept::new(100), Arc::new(tempfile::tempfile().unwrap()));
        let indices = |kept: &Kept| kept.entries.iter().map(|e| e.index).collect::<Vec<_>>();
        (0..3).for_each(|index| kept.add(index, 30, Arc::clone(&file)));
        assert!(kept.get(0).is_some());
        kept.add(3, 40, Arc::clone(&file));
        assert_eq!(indices(&kept), [2, 0, 3]);
        kept.add(4, 101, Arc::clone(&file));
        assert_eq!(indices(&kept), [2, 0, 3]);
        (5..2000).for_each(|index| kept.add(index, 0, Arc::clone(&file)));
        assert_eq!(kept.entries.len(), MOST_FILES);
    }
}
