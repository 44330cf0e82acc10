//! Where keys come from.

use std::io;
use std::sync::Arc;

use crate::{Error, Result};

type Fill = dyn Fn(&mut [u8]) -> io::Result<()> + Send + Sync;

/// The operating system's generator, unless a test supplies another.
#[derive(Clone, Default)]
pub(crate) struct Entropy(Option<Arc<Fill>>);

impl Entropy {
    pub(crate) fn custom(
        fill: impl Fn(&mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self(Some(Arc::new(fill)))
    }

    pub(crate) fn fill(&self, bytes: &mut [u8]) -> Result<()> {
        let filled = match &self.0 {
            Some(fill) => fill(bytes),
            None => getrandom::fill(bytes).map_err(|error| io::Error::other(error.to_string())),
        };
        filled.map_err(|cause| Error::io("read", "the random number generator", cause))
    }

    /// A ticket, or a pack's identifier.
    pub(crate) fn identifier(&self) -> Result<[u8; 16]> {
        let mut bytes = [0; 16];
        self.fill(&mut bytes).map(|()| bytes)
    }
}
