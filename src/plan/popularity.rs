//! How often each file is asked for.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::sync::Arc;

/// How many times each file was asked for. The default is empty, and makes all files equally likely.
///
/// A file that is not named is taken to be rare, but not impossible. Names that a library lacks
/// are ignored.
#[derive(Clone, PartialEq, Eq, Default)]
pub struct Popularity(Arc<BTreeMap<OsString, u64>>);

impl Popularity {
    /// Whether it counts no request.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn of(&self, name: impl AsRef<OsStr>) -> u64 {
        self.0.get(name.as_ref()).copied().unwrap_or(0)
    }
}

/// From names and counts. The counts of a name that is repeated add up.
impl<N: AsRef<OsStr>> FromIterator<(N, u64)> for Popularity {
    fn from_iter<I: IntoIterator<Item = (N, u64)>>(counts: I) -> Self {
        let mut sums = BTreeMap::<OsString, u64>::new();
        for (name, count) in counts.into_iter().filter(|&(_, count)| count > 0) {
            let sum = sums.entry(name.as_ref().to_owned()).or_default();
            *sum = sum.saturating_add(count);
        }
        Self(Arc::new(sums))
    }
}

impl fmt::Debug for Popularity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Popularity").field("files", &self.0.len()).finish()
    }
}

/// The chance that the next request is for each of the things that were counted.
///
/// As in Good and Turing's estimate, those that were never asked for share about as many requests
/// as there are things that were asked for once.
pub(super) fn chances(counts: &[u64]) -> Vec<f64> {
    let having = |times| counts.iter().filter(|&&count| count == times).count().max(1) as f64;
    let unseen = (having(1) / having(0)).min(0.5);
    let weights = counts.iter().map(|&count| (count as f64).max(unseen));
    let total: f64 = weights.clone().sum();
    weights.map(|weight| weight / total).collect()
}
