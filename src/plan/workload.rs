//! How many requests an origin gets, and how long it may keep them waiting.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::catalog::site_plan::LATEST_DEADLINE;
use crate::{Error, Result};

/// The requests that a placement is planned for.
///
/// It is either [steady](Self::steady), or what an access log shows.
#[derive(Clone, PartialEq)]
#[non_exhaustive]
pub struct Workload {
    /// How long a request may wait for those of other users. The default is a second.
    pub deadline: Duration,
    pub(super) rate: f64,
    /// That of the busiest minute.
    pub(super) peak_rate: f64,
    pub(super) observed: Option<Arc<Observed>>,
}

/// What a log shows of how requests arrive. Clients count from 0.
#[derive(PartialEq)]
pub(super) struct Observed {
    /// Runs of requests: the seconds since the one before, and the client.
    pub(super) sample: Vec<(f64, u32)>,
    /// Whether the requests of each second are only spread evenly over it, for want of finer times.
    pub(super) is_evened: bool,
    pub(super) requests_by_client: Vec<u32>,
}

impl Workload {
    /// So many requests a second in all, at random times, from users who are equally busy.
    pub fn steady(requests_per_second: f64) -> Self {
        let rate = requests_per_second;
        Self { deadline: Duration::from_secs(1), rate, peak_rate: rate, observed: None }
    }

    /// What is assumed where nothing is known: each of so many users asks once a second.
    pub fn assumed_for(users: u32) -> Self {
        Self::steady(users.into())
    }

    /// The mean, of all users together.
    pub fn requests_per_second(&self) -> f64 {
        self.rate
    }

    pub(super) fn check(&self) -> Result<()> {
        if !(1e-6..=1e9).contains(&self.rate) {
            return Err(Error::invalid("the requests a second must be from 0.000001 to a billion"));
        }
        if self.deadline > LATEST_DEADLINE {
            return Err(Error::invalid("a deadline can be a million seconds at most"));
        }
        Ok(())
    }
}

impl fmt::Debug for Workload {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Workload");
        fields.field("rate", &self.rate).field("deadline", &self.deadline).finish_non_exhaustive()
    }
}
