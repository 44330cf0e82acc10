//! Tells a [`Guard`] of the user's files.

use super::Cache;
use crate::folders::Guard;

impl<'a> Guard<'a> {
    /// Protects a cache, and its site's library as far as that can be recognized.
    pub fn cache(mut self, cache: &'a Cache) -> Self {
        self.caches.extend(cache.folder());
        self.catalogs.push(cache.catalog());
        self
    }

    /// Protects a cache that is decoding. A file that it has asked for may be written again under
    /// its own name, in a copy of the library.
    pub fn decoding(mut self, cache: &'a Cache) -> Self {
        if let Ok(status) = cache.status() {
            let requests = status.pending.into_iter().chain(status.decoded);
            self.wanted.0.extend(requests.filter_map(|it| it.demand.name().map(Into::into)));
        }
        self.cache(cache)
    }
}
