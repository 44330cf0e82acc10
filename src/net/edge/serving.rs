//! What an edge serves from at the moment.

use std::sync::Arc;

use super::fetcher::Fetcher;
use super::view::View;

#[derive(Clone, Default)]
pub struct Serving {
    /// It stays while the cache is updated or replaced, so that kept files are served meanwhile.
    pub view: Option<Arc<View>>,
    /// That view's, or `None` between caches and between editions.
    pub fetcher: Option<Arc<Fetcher>>,
    /// Whether the edge is without a fetcher only while it applies an update.
    pub is_updating: bool,
}
