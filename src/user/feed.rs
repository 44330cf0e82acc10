//! A feed, as a user receives it.

use std::fmt;

use crate::format::envelope::Envelope;
use crate::format::feed::{FeedFile, FeedKind};
use crate::{Advice, Catalog, Error, Result, Source};

/// A library as one public stream, from which a user makes its own cache and keys.
///
/// Opening reads the header and the catalog. [`Engine::fill`](crate::Engine::fill) and its siblings read the rest, once
/// and in order, so the source may be a [stream](Source::stream).
pub struct Feed(pub(crate) FeedFile);

impl Feed {
    /// Opens what [`Engine::feed`](crate::Engine::feed) wrote.
    pub fn open(source: impl Into<Source>) -> Result<Self> {
        FeedFile::parse(&Envelope::read(&source.into(), 0)?).map(Self)
    }

    /// The catalog that it carries. The feed is checked against this and nothing else, so compare
    /// it with one from a source that you trust: see [`expect_catalog`](Self::expect_catalog).
    pub fn catalog(&self) -> &Catalog {
        &self.0.catalog
    }

    /// Fails unless the feed carries this catalog.
    pub fn expect_catalog(&self, trusted: &Catalog) -> Result<()> {
        let own = self.catalog();
        let file = self.0.reader.source().label();
        match own.edition_of(trusted.id()).filter(|&edition| edition < own.edition()) {
            None => trusted.expect_current(own.id(), file),
            Some(edition) => {
                let first = edition + 1;
                let last = own.edition();
                let reason =
                    format!("it is from edition {last} of the library, not edition {edition}");
                Err(Error::foreign(file, reason).advising(Advice::ApplyUpdates { first, last }))
            }
        }
    }

    /// How much of the library it carries. Only a whole feed can make a new cache.
    pub fn kind(&self) -> FeedKind {
        self.0.kind()
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Feed");
        fields.field("catalog", self.catalog()).field("kind", &self.kind()).finish_non_exhaustive()
    }
}
