//! The files within a site's folder and a cache's.

/// In both.
pub(super) const CATALOG: &str = "catalog.json";

pub(super) const STAMPS: &str = "stamps";
pub(super) const EXCLUSIONS: &str = "exclude.json";
pub(super) const SITE_LOCK: &str = ".veilcast-site.lock";
/// It has the latest updates, each named by the edition that it follows.
pub(super) const UPDATES: &str = "updates";
/// All that a site keeps for itself, apart from caches. No output may take these names.
pub(super) const SITE_FILES: &[&str] = &[CATALOG, STAMPS, EXCLUSIONS, UPDATES, SITE_LOCK];

pub(super) const DATA: &str = "data";
pub(super) const PATCH: &str = "data-patch";
/// It has a folder, named by a placement, with the files of that edition. They take the place of
/// the cache's own from when the ledger states that placement, and are then moved over them.
pub(super) const NEXT_EDITION: &str = "next-edition";
pub(super) const DIGESTS: &str = "digests";
pub(super) const LEDGER: &str = "ledger";
pub(super) const KEYS: &str = "keys";
pub(super) const CACHE_LOCK: &str = "lock";
/// All that a cache keeps for itself. No output may take these names.
pub(super) const CACHE_FILES: &[&str] =
    &[CATALOG, DATA, PATCH, NEXT_EDITION, DIGESTS, LEDGER, KEYS, CACHE_LOCK];

/// The file by which an edge of the CDN claims its folder.
pub(crate) const EDGE_MARK: &str = "veilcast-edge";
