//! The files within a site's folder and a cache's.

/// In both.
pub(super) const CATALOG: &str = "catalog.json";

pub(super) const STAMPS: &str = "stamps";
pub(super) const SITE_LOCK: &str = ".veilcast-site.lock";

pub(super) const DATA: &str = "data";
pub(super) const LEDGER: &str = "ledger";
pub(super) const KEYS: &str = "keys";
pub(super) const CACHE_LOCK: &str = "lock";
