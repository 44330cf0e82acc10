//! What a back end keeps of each content, for as long as anybody holds it.

use std::collections::HashMap;
use std::sync::Mutex;

use super::ContentId;
use crate::sync::locked;

/// Some stripes of one content. A running job holds a clone, which outlives any release.
pub(super) trait Kept: Clone {
    fn slot_bytes(&self) -> u64;
}

struct Entry<T> {
    kept: T,
    holders: usize,
}

/// Its lock is never held while anything is read or freed.
pub(super) struct Retained<T>(Mutex<HashMap<ContentId, Entry<T>>>);

impl<T> Default for Retained<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Kept> Retained<T> {
    pub(super) fn get(&self, content: ContentId) -> Option<T> {
        locked(&self.0).get(&content).map(|entry| entry.kept.clone())
    }

    pub(super) fn sum(&self, measure: impl Fn(&T) -> u64) -> u64 {
        locked(&self.0).values().map(|entry| measure(&entry.kept)).sum()
    }

    /// Adds a holder, unless `kept` is empty. All holders of a content share the most that any has
    /// brought, and this returns its bytes.
    pub(super) fn hold(&self, content: ContentId, kept: &T) -> u64 {
        if kept.slot_bytes() == 0 {
            return 0;
        }
        let mut entries = locked(&self.0);
        let entry = entries.entry(content).or_insert(Entry { kept: kept.clone(), holders: 0 });
        if kept.slot_bytes() > entry.kept.slot_bytes() {
            entry.kept = kept.clone();
        }
        entry.holders += 1;
        entry.kept.slot_bytes()
    }

    pub(super) fn release(&self, content: ContentId) {
        let mut entries = locked(&self.0);
        let Some(entry) = entries.get_mut(&content) else { return };
        entry.holders -= 1;
        if entry.holders == 0 {
            let freed = entries.remove(&content);
            drop(entries);
            drop(freed);
        }
    }
}
