//! The files within a site's folder and a cache's.

pub(crate) use crate::catalog::editions::UPDATES;

/// In both.
pub(crate) const CATALOG: &str = "catalog.json";

pub(crate) const STAMPS: &str = "stamps";
pub(crate) const EXCLUSIONS: &str = "exclude.json";
pub(crate) const SITE_LOCK: &str = ".veilcast-site.lock";
/// All that a site keeps for itself, apart from caches. No output may take these names.
pub(crate) const SITE_FILES: &[&str] = &[CATALOG, STAMPS, EXCLUSIONS, UPDATES, SITE_LOCK];

pub(crate) const DATA: &str = "data";
pub(crate) const PATCH: &str = "data-patch";
/// It has a folder, named by a placement, with the files of that edition. They take the place of
/// the cache's own from when the ledger states that placement, and are then moved over them.
pub(crate) const NEXT_EDITION: &str = "next-edition";
pub(crate) const DIGESTS: &str = "digests";
pub(crate) const LEDGER: &str = "ledger";
pub(crate) const KEYS: &str = "keys";
pub(crate) const CACHE_LOCK: &str = "lock";
/// All that a cache keeps for itself. No output may take these names.
pub(crate) const CACHE_FILES: &[&str] =
    &[CATALOG, DATA, PATCH, NEXT_EDITION, DIGESTS, LEDGER, KEYS, CACHE_LOCK];

/// The file by which an edge of the CDN claims its folder.
pub(crate) const EDGE_MARK: &str = "veilcast-edge";
