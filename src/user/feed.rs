//! A feed, as a user receives it.

use std::fmt;

use super::cache::trust::Consent;
use crate::format::envelope::Envelope;
use crate::format::feed::{FeedFile, FeedKind};
use crate::{Advice, Catalog, Error, Result, Source};

/// A library as one public stream, from which a user makes its own cache and keys.
///
/// Opening reads the header and the catalog. [`Engine::fill`](crate::Engine::fill) and its siblings read the rest, once
/// and in order, so the source may be a [stream](Source::stream).
pub struct Feed {
    pub(super) file: FeedFile,
    pub(super) consent: Consent,
}

impl Feed {
    /// Opens what [`Engine::feed`](crate::Engine::feed) wrote.
    pub fn open(source: impl Into<Source>) -> Result<Self> {
        let file = FeedFile::parse(&Envelope::read(&source.into(), 0)?)?;
        Ok(Self { file, consent: Consent::default() })
    }

    /// The catalog that it carries. The feed is checked against this and nothing else, so compare
    /// it with one from a source that you trust: see [`expect_catalog`](Self::expect_catalog).
    pub fn catalog(&self) -> &Catalog {
        &self.file.catalog
    }

    /// Fails unless the feed carries this catalog. A cache that is then filled from it remembers
    /// that, and needs a trusted catalog for each later edition too.
    pub fn expect_catalog(&self, trusted: &Catalog) -> Result<()> {
        self.expect_edition(trusted, |_| Advice::TrustedCatalog {
            edition: self.catalog().edition(),
        })?;
        self.consent.trust();
        Ok(())
    }

    /// Lets [`Engine::refill`](crate::Engine::refill) take it even if its crowds are much smaller
    /// than the cache's [guarantees](crate::Cache::guarantees).
    #[must_use]
    pub fn allow_weaker_catalog(mut self) -> Self {
        self.consent.allows_weaker = true;
        self
    }

    /// Fails unless the feed carries a cache's own catalog.
    pub(super) fn expect_own(&self, own: &Catalog) -> Result<()> {
        let last = self.catalog().edition();
        self.expect_edition(own, |edition| Catalog::updates_after(own.id(), edition + 1, last))
    }

    /// `catch_up` gives the advice where `expected` is an earlier edition than the feed's.
    fn expect_edition(&self, expected: &Catalog, catch_up: impl Fn(u32) -> Advice) -> Result<()> {
        let last = self.catalog().edition();
        match self.catalog().edition_of(expected.id()) {
            Some(edition) if edition < last => {
                let reason =
                    format!("it is from edition {last} of the library, not edition {edition}");
                Err(Error::foreign(self.label(), reason).advising(catch_up(edition)))
            }
            _ => expected.expect_current(self.catalog().id(), self.label()),
        }
    }

    pub(super) fn label(&self) -> &str {
        self.file.reader.source().label()
    }

    /// How much of the library it carries. Only a whole feed can make a new cache.
    pub fn kind(&self) -> FeedKind {
        self.file.kind()
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Feed");
        fields.field("catalog", self.catalog()).field("kind", &self.kind()).finish_non_exhaustive()
    }
}
