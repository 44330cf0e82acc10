//! What an origin has lately failed at.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::net::system::locked;

/// Edges keep trying what was refused. So a failure that does not come again is no longer wanted.
const REMEMBERED: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Broadcast,
    Cache,
    Keys,
    Feed,
    Update,
}

impl Job {
    pub fn action(self) -> &'static str {
        match self {
            Self::Broadcast => "make a broadcast",
            Self::Cache => "make a cache",
            Self::Keys => "make keys",
            Self::Feed => "send a feed",
            Self::Update => "send an update",
        }
    }
}

/// Each method that changes it says whether that made a difference.
#[derive(Default)]
pub struct Health(Mutex<BTreeMap<Job, (String, Instant)>>);

impl Health {
    pub fn fail(&self, job: Job, reason: &str) -> bool {
        let old = locked(&self.0).insert(job, (reason.to_owned(), Instant::now()));
        old.is_none_or(|(old, _)| old != reason)
    }

    pub fn succeed(&self, job: Job) -> bool {
        locked(&self.0).remove(&job).is_some()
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

    pub fn trouble_with(&self, job: Job) -> Option<String> {
        locked(&self.0).get(&job).map(|(reason, _)| reason.clone())
    }

    pub fn trouble(&self) -> Option<String> {
        locked(&self.0).values().next().map(|(reason, _)| reason.clone())
    }
}
