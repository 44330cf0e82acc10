//! The downloads that a log records, and what can be learnt from them.

use std::fmt;
use std::sync::Arc;

use super::reading::Reading;
use crate::Name;
use crate::plan::outlook::SAMPLE;
use crate::plan::workload::Observed;
use crate::plan::{Popularity, Workload};

/// A client that returns to the same file or bundle within so many milliseconds is still reading it.
pub(super) const SESSION: i64 = 600_000;
/// The planner's sample of arrivals is in so many runs, spread over the requests.
const RUNS: usize = 16;
const MINUTE: i64 = 60_000;

/// The downloads of a library's files that a web server has logged.
#[derive(Clone)]
pub struct AccessLog {
    /// The files that were asked for.
    pub(super) names: Arc<[Name]>,
    /// In order of time.
    pub(super) entries: Vec<Entry>,
    /// Whether the log had only whole seconds.
    pub(super) is_evened: bool,
    pub(super) reading: Reading,
}

#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// Milliseconds since 1970.
    pub(super) time: i64,
    /// Clients count from 0, in the order of their first downloads in the log.
    pub(super) client: u32,
    /// An index into the names.
    pub(super) file: u32,
}

impl AccessLog {
    /// What became of its lines.
    pub fn reading(&self) -> &Reading {
        &self.reading
    }

    /// How often each file was asked for.
    pub fn popularity(&self) -> Popularity {
        let mut counts = vec![0; self.names.len()];
        for entry in &self.entries {
            counts[entry.file as usize] += 1;
        }
        self.names.iter().zip(counts).collect()
    }

    /// How its requests arrive: how often, in what bursts, and how evenly over the clients.
    pub fn workload(&self) -> Workload {
        let entries = &self.entries;
        let [first, .., last] = &entries[..] else { return Workload::steady(1.0) };
        let seconds = ((last.time - first.time) as f64 / 1000.0).max(1.0);
        let mut workload = Workload::steady((entries.len() as f64 / seconds).max(1e-6));
        let minutes = entries.chunk_by(|a, b| a.time / MINUTE == b.time / MINUTE);
        let busiest = minutes.map(<[Entry]>::len).max().unwrap_or(0);
        workload.peak_rate = workload.rate.max(busiest as f64 / 60.0);

        let mut sample = Vec::new();
        for run in entries.chunks(entries.len().div_ceil(RUNS).max(SAMPLE / RUNS) + 1) {
            let arrival =
                |pair: &[Entry]| ((pair[1].time - pair[0].time) as f64 / 1000.0, pair[1].client);
            sample.extend(run.windows(2).take(SAMPLE / RUNS).map(arrival));
        }
        let mut requests_by_client = vec![0; self.reading.clients as usize];
        for entry in entries {
            requests_by_client[entry.client as usize] += 1;
        }
        workload.observed =
            Some(Arc::new(Observed { sample, is_evened: self.is_evened, requests_by_client }));
        workload
    }

    /// The earlier half of its requests, and the later: one to learn from, and one to be judged on.
    /// Their [readings](Self::reading) differ from its own only in `requests` and `seconds`.
    pub fn halves(&self) -> [Self; 2] {
        let (earlier, later) = self.entries.split_at(self.entries.len() / 2);
        [earlier, later].map(|entries| {
            let reading = Reading {
                requests: entries.len() as u64,
                seconds: seconds_of(entries),
                ..self.reading.clone()
            };
            Self { names: Arc::clone(&self.names), entries: entries.to_vec(), reading, ..*self }
        })
    }
}

pub(super) fn seconds_of(entries: &[Entry]) -> u64 {
    let [first, .., last] = entries else { return 0 };
    (last.time.div_euclid(1000) - first.time.div_euclid(1000)) as u64
}

impl fmt::Debug for AccessLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("AccessLog").field(&self.reading).finish()
    }
}
