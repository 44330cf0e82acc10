//! The limits on every count and length. `docs/limits.md` lists them, and a test keeps it true.

use crate::{Advice, Error, Result};

pub(crate) struct Limit {
    pub(crate) most: u64,
    /// What is counted, in the plural.
    pub(crate) what: &'static str,
}

impl Limit {
    /// Why `value` is refused, if it is. `u64::MAX` stands for any value too large to count.
    pub(crate) fn excess(&self, value: u64) -> Option<String> {
        let count = if value == u64::MAX { "over 10^19".to_owned() } else { value.to_string() };
        (value > self.most)
            .then(|| format!("{count} {} exceed the limit of {}", self.what, self.most))
    }

    /// For a value that the caller chose.
    pub(crate) fn check(&self, value: u64, advice: impl Into<Advice>) -> Result<()> {
        match self.excess(value) {
            Some(reason) => Err(Error::limit(reason, advice)),
            None => Ok(()),
        }
    }

    /// For a value read from `file`.
    pub(crate) fn check_in(&self, value: u64, file: &str) -> Result<()> {
        match self.excess(value) {
            Some(reason) => Err(Error::damaged(file, reason)),
            None => Ok(()),
        }
    }
}

macro_rules! limits {
    ($($(#[$attribute:meta])* $name:ident = $most:expr, $what:literal;)*) => {
        $($(#[$attribute])* pub(crate) const $name: Limit = Limit { most: $most, what: $what };)*
        #[cfg(test)]
        const ALL: &[Limit] = &[$($name),*];
    };
}

limits! {
    USERS = 1_000_000, "users";
    SLOTS = 1 << 20, "slots";
    FILES = 1 << 20, "files";
    NAME_BYTES = 4096, "bytes in a file's name";
    SLOT_BYTES = 1 << 44, "bytes in a slot";
    LIBRARY_BYTES = 1 << 56, "bytes in all slots";
    EXTENTS = 4096, "slots for one file";
    CATALOG_BYTES = 512 << 20, "bytes in a catalog";
    HEADER_BYTES = 64 << 20, "bytes in a header";
    EXCLUSION_BYTES = 1 << 20, "bytes in a site's patterns to exclude";
    PARTS = 2, "parts in a slot";
    TIERS = 64, "tiers";
    EDITIONS = 1 << 20, "updates of one placement";
    RUNS = 1 << 21, "runs of stripes in a cache's patch";

    UNCHANGED_RUNS = 1 << 20, "runs of unchanged bytes in a file";
    CODE_VECTORS = 256, "active users, each with a code vector over GF(2^8),";
    MDS_LENGTH = 256, "coded subfiles in an MDS code over GF(2^8)";
    POSITIONS = 4096, "positions (real or virtual users)";
    SUBFILES = 1 << 15, "subfiles in a slot";
    MESSAGES = 1 << 18, "messages in a round";
    TERMS = 1 << 22, "terms in a program";
    ROUND_COEFFICIENTS = 1 << 25, "coefficients in a round";
    STRIPE_BYTES = 8 << 20, "bytes in a stripe of one slot";
    WORKSPACE_BYTES = 32 << 20, "bytes of workspace for one round";

    KEYS = 1 << 16, "keys in a cache or a pack";
    PAD_BYTES = 64 << 20, "bytes in all the pads that one feed makes keys for";
    PACKS = 1 << 20, "packs imported into one cache";
    OPEN_REQUESTS = 1 << 16, "requests on a cache's record";
    COMBINED_FILES = 1 << 16, "files in a combination";
    QUERIES = 1 << 16, "slots asked for in one broadcast";
    SHARDS = 1 << 16, "shards";
    SECTIONS = 1 << 17, "sections in a file";
    #[cfg_attr(not(feature = "logs"), allow(dead_code, reason = "only a replay needs it"))]
    LOG_REQUESTS = 1 << 28, "requests in an access log";
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_manual_lists_every_limit() {
        let manual = include_str!("../docs/limits.md");
        for limit in super::ALL {
            let row = format!("| {} | {} |", limit.what.trim_end_matches(','), limit.most);
            assert!(manual.contains(&row), "docs/limits.md lacks {row}");
        }
    }
}
