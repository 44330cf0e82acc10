//! The edition of the site that an origin serves, and all that lasts only as long.

use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use axum::body::Bytes;
use tokio::time::Instant;

use super::queue::Queue;

use crate::net::protocol::{ORDER_SLOTS, Signature, most_slots};
use crate::net::publisher::stored_signature;
use crate::net::system::locked;
use crate::reports::CatalogFile;
use crate::running::Resident;
use crate::{Engine, Result, Site};

/// Generous room for a request's framing, and for that of each of its queries.
const REQUEST_FRAMING: usize = 1024;
const QUERY_FRAMING: usize = 64;

pub struct Edition {
    pub site: Arc<Site>,
    pub id: String,
    pub catalog_json: Bytes,
    /// The size of a request for the file with the most slots, and that of an order.
    pub request_bytes: usize,
    pub order_bytes: usize,
    pub signature: Mutex<Option<Signature>>,
    pub queue: Mutex<Queue>,
    /// Held while a feed or an update is put on offer, so that edges that ask together share one.
    pub offering: tokio::sync::Mutex<()>,

    /// Since when the library has been found to differ from this edition.
    pub differs_since: Mutex<Option<Instant>>,
    dates: Vec<Date>,
    resident: Mutex<Option<Resident>>,
}

#[derive(Clone, Copy)]
struct Date {
    seconds: u64,
    /// The edition from which on the origin has given this date.
    since: u32,
}

impl Edition {
    /// Checks the library against the catalog.
    pub fn open(
        engine: &Engine,
        site: Arc<Site>,
        is_multicast: bool,
        before: Option<&Self>,
    ) -> Result<Self> {
        engine.check_library(&site)?;
        let catalog = site.catalog();
        let id = site.catalog().id().to_string();
        let query_bytes = |slots: u32| slots as usize + QUERY_FRAMING;
        let queries = |file: &CatalogFile| {
            catalog.request_slots(file) * query_bytes(catalog.tier_of(file).slots())
        };
        let request_bytes =
            REQUEST_FRAMING + catalog.files().iter().map(queries).max().unwrap_or(0);
        let orders =
            catalog.tiers().iter().map(|tier| most_slots(tier) * query_bytes(tier.slots()));
        Ok(Self {
            catalog_json: catalog.to_json().into(),
            request_bytes,
            order_bytes: request_bytes + ORDER_SLOTS * REQUEST_FRAMING + orders.max().unwrap_or(0),
            signature: Mutex::new(stored_signature(&site, &id).ok().flatten()),
            queue: Mutex::new(Queue::new(catalog, is_multicast)),
            offering: Default::default(),

            differs_since: Mutex::default(),
            dates: dates(&site, before),
            resident: Mutex::default(),
            id,
            site,
        })
    }

    /// Keeps this much of the library resident, in place of what was there.
    pub fn retain(&self, engine: &Engine, bytes: u64) -> Result<()> {
        let resident = if bytes > 0 { Some(engine.retain(&self.site, bytes)?) } else { None };
        *locked(&self.resident) = resident;
        Ok(())
    }

    pub fn is_resident_on_card(&self) -> bool {
        locked(&self.resident).as_ref().is_some_and(Resident::is_on_card)
    }

    pub fn resident_bytes(&self) -> u64 {
        locked(&self.resident).as_ref().map_or(0, Resident::bytes)
    }

    /// The dates that an edge lacks, if it has those of this earlier edition or of none.
    pub fn dates_after(&self, known: Option<u32>) -> Vec<(usize, u64)> {
        if known >= Some(self.site.catalog().edition()) {
            return Vec::new();
        }
        let mut lacking = Vec::new();
        for (file, date) in self.dates.iter().enumerate() {
            if Some(date.since) > known {
                lacking.push((file, date.seconds));
            }
        }
        lacking
    }
}

/// A file's date changes with its bytes alone, and then always moves forward. Otherwise a client's
/// `If-Modified-Since` would keep an old version.
fn dates(site: &Site, before: Option<&Edition>) -> Vec<Date> {
    let catalog = site.catalog();
    let now = SystemTime::now();
    let since = catalog.edition();
    let is_later = before.is_some_and(|it| catalog.edition_of(it.site.catalog().id()).is_some());
    let earlier = |file: &CatalogFile| {
        let before = before?;
        let files = before.site.catalog().files();
        let place = files.binary_search_by(|old| old.name().cmp(file.name())).ok()?;
        Some((files[place].blake3() == file.blake3(), before.dates[place]))
    };
    let date = |(file, modified): (&CatalogFile, Option<SystemTime>)| {
        let written = modified.unwrap_or(now).duration_since(SystemTime::UNIX_EPOCH);
        let seconds = written.unwrap_or_default().as_secs();
        match earlier(file) {
            Some((true, old)) if is_later => old,
            Some((true, old)) => Date { since, ..old },
            Some((false, old)) => Date { seconds: seconds.max(old.seconds + 1), since },
            None => Date { seconds, since },
        }
    };
    catalog.files().iter().zip(site.modified()).map(date).collect()
}
