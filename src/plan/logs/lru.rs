//! The usual way: each edge keeps the files that it served last, and fetches any other whole.

use std::collections::HashMap;

use lru::LruCache;

pub(super) struct LruEdges {
    disk_bytes: u64,
    edges: HashMap<u32, Edge>,
}

struct Edge {
    /// Their sizes.
    files: LruCache<usize, u64>,
    /// The sum of those.
    held: u64,
}

impl LruEdges {
    pub(super) fn new(disk_bytes: u64) -> Self {
        Self { disk_bytes, edges: HashMap::new() }
    }

    /// Serves a request, and says whether the edge had the file.
    pub(super) fn serve(&mut self, edge: u32, file: usize, bytes: u64) -> bool {
        let empty = || Edge { files: LruCache::unbounded(), held: 0 };
        let Edge { files, held } = self.edges.entry(edge).or_insert_with(empty);
        if files.get(&file).is_some() {
            return true;
        }
        if bytes <= self.disk_bytes {
            files.put(file, bytes);
            *held += bytes;
            while *held > self.disk_bytes
                && let Some((_, evicted)) = files.pop_lru()
            {
                *held -= evicted;
            }
        }
        false
    }
}
