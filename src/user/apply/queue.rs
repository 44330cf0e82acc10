//! Puts updates in the order in which a cache needs them.

use std::fmt;
use std::path::{Path, PathBuf};

use super::Update;
use crate::{Catalog, Result, Source};

/// Takes updates in any order, and yields them by their editions, for
/// [`Engine::apply`](crate::Engine::apply).
#[derive(Default)]
pub struct UpdateQueue {
    /// The latest edition comes first.
    waiting: Vec<(u32, Waiting)>,
    trusted: Option<Catalog>,
}

enum Waiting {
    Open(Box<Update>),
    File(PathBuf),
}

impl UpdateQueue {
    /// An empty queue.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty queue whose updates must all [lead to this catalog](Update::expect_catalog).
    pub fn leading_to(trusted: Catalog) -> Self {
        Self { waiting: Vec::new(), trusted: Some(trusted) }
    }

    /// Adds an update that is open.
    pub fn push(&mut self, update: Update) -> Result<()> {
        let update = self.checked(update)?;
        self.insert(update.edition(), Waiting::Open(Box::new(update)));
        Ok(())
    }

    /// Adds the update at this path. A regular file is closed until its turn, so that there may be
    /// any number of them.
    pub fn push_file(&mut self, path: impl AsRef<Path>) -> Result<()> {
        let source = Source::open(&path)?;
        if source.is_stream() {
            return self.push(Update::open(source)?);
        }
        let edition = self.checked(Update::open(source)?)?.edition();
        self.insert(edition, Waiting::File(path.as_ref().to_owned()));
        Ok(())
    }

    fn checked(&self, update: Update) -> Result<Update> {
        if let Some(trusted) = &self.trusted {
            update.expect_catalog(trusted)?;
        }
        Ok(update)
    }

    fn insert(&mut self, edition: u32, update: Waiting) {
        let place = self.waiting.partition_point(|(other, _)| *other > edition);
        self.waiting.insert(place, (edition, update));
    }
}

impl Iterator for UpdateQueue {
    type Item = Result<Update>;

    fn next(&mut self) -> Option<Result<Update>> {
        Some(match self.waiting.pop()?.1 {
            Waiting::Open(update) => Ok(*update),
            // It may have been replaced meanwhile.
            Waiting::File(path) => {
                Source::open(path).and_then(Update::open).and_then(|it| self.checked(it))
            }
        })
    }
}

impl fmt::Debug for UpdateQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UpdateQueue").field("waiting", &self.waiting.len()).finish()
    }
}
