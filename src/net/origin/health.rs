//! What an origin has lately failed at.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::net::protocol::TransferKind;
use crate::net::system::locked;

/// Edges keep trying what was refused. So a failure that does not come again is no longer wanted.
const REMEMBERED: Duration = Duration::from_secs(60);

/// Each method that changes it says whether that made a difference.
#[derive(Default)]
pub struct Health(Mutex<BTreeMap<TransferKind, (String, Instant)>>);

impl Health {
    pub fn fail(&self, kind: TransferKind, reason: &str) -> bool {
        let old = locked(&self.0).insert(kind, (reason.to_owned(), Instant::now()));
        old.is_none_or(|(old, _)| old != reason)
    }

    pub fn succeed(&self, kind: TransferKind) -> bool {
        locked(&self.0).remove(&kind).is_some()
    }

    pub fn forget_the_old(&self) -> bool {
        let mut failures = locked(&self.0);
        let count = failures.len();
        failures.retain(|_, (_, when)| when.elapsed() < REMEMBERED);
        failures.len() < count
    }

    pub fn clear(&self) {
        locked(&self.0).clear();
    }

    pub fn trouble_with(&self, kind: TransferKind) -> Option<String> {
        locked(&self.0).get(&kind).map(|(reason, _)| reason.clone())
    }

    pub fn trouble(&self) -> Option<String> {
        locked(&self.0).values().next().map(|(reason, _)| reason.clone())
    }
}
