//! What an edge has come to rely on, and holds every later catalog to.
//!
//! The origin can have an edge discard its cache at any time. So this is kept beside the cache, in a
//! file of its own.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde::{Deserialize, Serialize};

use super::config::{EdgeConfig, KeySource};
use crate::folders::names::CATALOG;
use crate::format::json::Json;
use crate::limits::Limit;
use crate::net::error::{Error, Result};
use crate::net::protocol::Signature;
use crate::net::publisher::Publisher;
use crate::net::retry::{Attempt, AttemptError};
use crate::net::system::locked;
use crate::planning::Guarantees;
use crate::running::Guard;
use crate::storage::{OutputFile, Source};
use crate::{Cache, Catalog};

const FILE: &str = "trust.json";
const FORMAT: &str = "veilcast edge trust";
const VERSION: u32 = 1;
const FILE_BYTES: Limit = Limit { most: 512 << 20, what: "bytes of what an edge trusts" };

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Record {
    format: String,
    version: u32,
    /// Whether it has had a private cache, or one that was too damaged to tell.
    needs_privacy: bool,
    /// Those of its private caches.
    guarantees: Option<Guarantees>,
    publisher: Option<String>,
    /// The editions that came before those which it has had while it had that publisher.
    superseded: BTreeSet<String>,
}

pub struct Trust {
    path: PathBuf,
    /// The one in the settings, or else the one that it was last given.
    pub publisher: Option<Publisher>,
    was_told_to_draw: bool,
    allows_no_privacy: bool,
    /// Only the publisher's catalogs get as far as being compared, and the publisher may weaken.
    pub allows_weaker: bool,
    record: Mutex<Record>,
    /// What the file holds, if there is one.
    saved: Mutex<Option<Record>>,
    /// The catalog that the publisher was last found to have signed.
    signed: Mutex<Option<String>>,
}

impl Trust {
    pub fn open(config: &EdgeConfig) -> Result<Self> {
        let path = config.state.join(FILE);
        let saved = read(&config.state, &path)?;
        let mut record = saved.clone().unwrap_or_default();
        record.format = FORMAT.to_owned();
        record.version = VERSION;
        if let Some(given) = config.publisher.map(|publisher| publisher.to_string())
            && record.publisher.as_ref() != Some(&given)
        {
            record.publisher = Some(given);
            record.superseded.clear();
        }
        let publisher = match record.publisher.as_deref().map(str::parse) {
            Some(Ok(publisher)) => Some(publisher),
            Some(Err(error)) => return Err(damaged(&path, error)),
            None => None,
        };
        Ok(Self {
            path,
            publisher,
            was_told_to_draw: config.keys_from == Some(KeySource::Feed),
            allows_no_privacy: config.allow_no_privacy,
            allows_weaker: config.allow_weaker_catalog || publisher.is_some(),
            record: Mutex::new(record),
            saved: Mutex::new(saved),
            signed: Mutex::default(),
        })
    }

    /// Fails if the edge has a publisher, and that has not signed this catalog.
    pub fn expect_signed(&self, placement: &str, signature: Option<Signature>) -> Attempt {
        let Some(publisher) = &self.publisher else { return Ok(()) };
        let mut signed = locked(&self.signed);
        if signed.as_deref() != Some(placement) {
            if !publisher.has_signed(placement, signature) {
                let reason = "the origin's catalog is not signed by this edge's publisher";
                return Err(AttemptError::refused(reason));
            }
            *signed = Some(placement.to_owned());
        }
        Ok(())
    }

    /// [`expect_signed`](Self::expect_signed), for the catalog that the origin serves now.
    pub fn expect_current(&self, placement: &str, signature: Option<Signature>) -> Attempt {
        if locked(&self.record).superseded.contains(placement) {
            return Err(AttemptError::refused("the origin has gone back to an earlier edition"));
        }
        self.expect_signed(placement, signature)
    }

    /// Whether there is any catalog that [`expect_kept_by`](Self::expect_kept_by) would refuse.
    pub fn is_demanding(&self) -> bool {
        self.was_told_to_draw || locked(&self.record).needs_privacy
    }

    /// Fails if the catalog takes away something that the edge relies on.
    pub fn expect_kept_by(&self, catalog: &Catalog) -> Attempt {
        let record = locked(&self.record);
        if !catalog.layout().private() {
            let since = match (self.was_told_to_draw, record.needs_privacy) {
                _ if self.allows_no_privacy => return Ok(()),
                (_, true) => "has had a private cache",
                (true, false) => "was told to draw its keys",
                (false, false) => return Ok(()),
            };
            return Err(AttemptError::refused(format!(
                "the site has no privacy, and this edge {since}, so it sends no request; \
                 --allow-no-privacy overrides that"
            )));
        }
        if !self.allows_weaker
            && let Some(guarantees) = record.guarantees
            && let Err(error) = guarantees.expect_kept_by(catalog)
        {
            let reason = match error {
                crate::Error::Weakened { reason, .. } => reason,
                error => error.to_string(),
            };
            return Err(AttemptError::refused(format!(
                "the site's catalog is weaker than this edge's was: {reason}; \
                 --allow-weaker-catalog overrides that"
            )));
        }
        Ok(())
    }

    /// From now on the edge relies on what this cache gives it.
    pub fn note(&self, cache: &Cache) {
        let catalog = cache.catalog();
        self.note_catalog(catalog, cache.guarantees().unwrap_or_else(|_| catalog.guarantees()));
    }

    /// The same for a cache that does not open. Releases before this file had nothing else.
    pub fn note_damaged(&self, cache: &Path) {
        match Source::open(cache.join(CATALOG)).and_then(Catalog::read) {
            Ok(catalog) => self.note_catalog(&catalog, catalog.guarantees()),
            Err(_) if locked(&self.saved).is_none() => locked(&self.record).needs_privacy = true,
            Err(_) => {}
        }
    }

    fn note_catalog(&self, catalog: &Catalog, own: Guarantees) {
        let mut record = locked(&self.record);
        if self.publisher.is_some() {
            record.superseded.extend(catalog.earlier().iter().map(ToString::to_string));
        }
        if !own.private {
            return;
        }
        record.needs_privacy = true;
        record.guarantees = Some(match record.guarantees {
            Some(old) if !self.allows_weaker => {
                let mut joined = old.joined(own);
                joined.crowd = old.crowd_after(catalog).max(own.crowd);
                joined
            }
            // What the operator or the publisher has accepted is the new measure.
            _ => own,
        });
    }

    /// It refuses any output that would land on the file.
    pub fn guard(&self) -> Guard<'_> {
        Guard::new().input(&self.path)
    }

    /// Writes the file, unless it is up to date.
    pub fn save(&self) -> Result<()> {
        let mut saved = locked(&self.saved);
        let record = locked(&self.record).clone();
        if saved.as_ref() == Some(&record) {
            return Ok(());
        }
        let mut file = OutputFile::create_private(&self.path)?;
        serde_json::to_vec_pretty(&record)
            .map_err(io::Error::from)
            .and_then(|text| io::Write::write_all(&mut file, &text))
            .map_err(Error::cannot(format!("write {}", self.path.display())))?;
        file.commit()?;
        *saved = Some(record);
        Ok(())
    }
}

/// A file that cannot be read stops the edge, which would otherwise take any catalog.
fn read(state: &Path, path: &Path) -> Result<Option<Record>> {
    if path.symlink_metadata().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
        return Ok(None);
    }
    let source = Source::open(path)?;
    let parsed =
        Json::read(&source, "a record of what an edge trusts", &FILE_BYTES).and_then(|json| {
            json.expect_format(FORMAT, VERSION)?;
            json.parse()
        });
    match parsed {
        Ok(record) => Ok(Some(record)),
        Err(crate::Error::Damaged { reason, .. }) => Err(damaged(path, reason)),
        Err(crate::Error::NewerFormat { .. }) => Err(Error::NewerState { path: state.to_owned() }),
        Err(error) => Err(error.into()),
    }
}

fn damaged(path: &Path, reason: impl ToString) -> Error {
    Error::DamagedTrust { path: path.to_owned(), reason: reason.to_string() }
}
