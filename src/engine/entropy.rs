//! Where keys come from.

use std::io;
use std::sync::Arc;

use super::key_counts::KeyCounts;
use crate::scheme::Ticket;
use crate::{Advice, Error, Result, limits};

type Fill = dyn Fn(&mut [u8]) -> io::Result<()> + Send + Sync;

/// The operating system's generator, unless a test supplies another.
#[derive(Clone, Default)]
pub(super) struct Entropy(Option<Arc<Fill>>);

impl Entropy {
    pub(super) fn custom(
        fill: impl Fn(&mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self(Some(Arc::new(fill)))
    }

    pub(super) fn fill(&self, bytes: &mut [u8]) -> Result<()> {
        let filled = match &self.0 {
            Some(fill) => fill(bytes),
            None => getrandom::fill(bytes).map_err(|error| io::Error::other(error.to_string())),
        };
        filled.map_err(|cause| Error::io("read", "the random number generator", cause))
    }

    /// The tiers and tickets of new keys.
    pub(super) fn tickets(&self, counts: &KeyCounts) -> Result<Vec<(usize, Ticket)>> {
        limits::KEYS.check(counts.total(), Advice::FewerKeys)?;
        let each = counts.iter().flat_map(|(layout, count)| (0..count).map(|_| layout.tier()));
        each.map(|tier| Ok((tier, self.identifier()?))).collect()
    }

    /// A ticket, or a pack's identifier.
    pub(super) fn identifier(&self) -> Result<[u8; 16]> {
        let mut bytes = [0; 16];
        self.fill(&mut bytes).map(|()| bytes)
    }
}
