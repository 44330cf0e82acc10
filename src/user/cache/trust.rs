//! Decides whether a cache may take the catalog that a feed or an update brings.

use std::sync::atomic::{AtomicBool, Ordering};

use super::Cache;
use crate::catalog::guarantees::Guarantees;
use crate::format::ledger::{Ledger, Trust};
use crate::{Advice, Catalog, Error, Result};

/// What the caller has said of the catalog that a feed or an update brings.
#[derive(Default)]
pub(crate) struct Consent {
    /// Whether it has matched a trusted one. That is checked through a shared reference.
    is_trusted: AtomicBool,
    pub(crate) allows_weaker: bool,
}

impl Consent {
    pub(crate) fn trust(&self) {
        self.is_trusted.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.is_trusted.load(Ordering::Relaxed)
    }
}

/// Another edition's catalog, as it came to a cache.
pub(crate) struct Arrival<'a> {
    pub(crate) catalog: Catalog,
    /// The feed or the update that brought it.
    pub(crate) file: &'a str,
    pub(crate) consent: &'a Consent,
}

impl Cache {
    /// What its user relies on, and what it holds later editions to.
    pub fn guarantees(&self) -> Result<Guarantees> {
        Ok(self.guarantees_under(&self.ledger()?))
    }

    fn guarantees_under(&self, ledger: &Ledger) -> Guarantees {
        let own = self.catalog().guarantees();
        Guarantees { crowd: own.crowd.max(ledger.trust.crowd), ..own }
    }

    /// What the ledger is to remember once the cache has taken this edition, if it may take it.
    pub(crate) fn trust_after(&self, ledger: &Ledger, arrival: &Arrival) -> Result<Trust> {
        let Arrival { catalog, file, consent } = arrival;
        self.catalog().expect_same_model(catalog, file)?;
        if ledger.trust.needs_trusted_catalog && !consent.is_trusted() {
            let reason = format!(
                "the cache has been given a trusted catalog, and has none for edition {}",
                catalog.edition()
            );
            let advice = Advice::TrustedCatalog { edition: catalog.edition() };
            return Err(Error::weakened(file, reason).advising(advice));
        }
        let mut trust = Trust { needs_trusted_catalog: consent.is_trusted(), crowd: 0 };
        // A smaller crowd that the user has accepted is the new measure.
        if !consent.is_trusted() && !consent.allows_weaker {
            let guarantees = self.guarantees_under(ledger);
            guarantees.expect_crowd_in(catalog, file)?;
            let crowd = guarantees.crowd_after(catalog);
            if guarantees.private && crowd > catalog.guarantees().crowd {
                trust.crowd = crowd;
            }
        }
        Ok(trust)
    }
}
