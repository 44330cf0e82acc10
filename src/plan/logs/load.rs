//! The bytes that an origin sends, over time.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::ser::{Serialize, SerializeStruct, Serializer};

/// What an origin sends, counted in windows of time from a log's first request.
///
/// It serializes as its `peak` and its `total`.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Load {
    window_millis: u64,
    /// By the window's number. A log may span years, so empty ones are left out.
    windows: BTreeMap<u64, u64>,
    /// What is due for this time, but is sent only after it.
    owed: u64,
}

impl Load {
    pub(super) fn new(window_millis: u64) -> Self {
        Self { window_millis, windows: BTreeMap::new(), owed: 0 }
    }

    pub(super) fn add(&mut self, millis: u64, bytes: u64) {
        let sum = self.windows.entry(millis / self.window_millis).or_default();
        *sum = sum.saturating_add(bytes);
    }

    pub(super) fn owe(&mut self, bytes: u64) {
        self.owed = self.owed.saturating_add(bytes);
    }

    /// The bytes of the busiest window.
    pub fn peak(&self) -> u64 {
        self.windows.values().copied().max().unwrap_or(0)
    }

    /// The bytes of all the windows, and of what is owed for the keys that are spent by the end.
    pub fn total(&self) -> u64 {
        self.windows.values().fold(self.owed, |sum, &bytes| sum.saturating_add(bytes))
    }

    /// The start and the bytes of each window in which something is sent, in order.
    pub fn windows(&self) -> impl Iterator<Item = (Duration, u64)> {
        let start = |window: u64| Duration::from_millis(window * self.window_millis);
        self.windows.iter().map(move |(&window, &bytes)| (start(window), bytes))
    }

    /// Divides the time from the log's first request into steps, for a plot of a long log. It gives
    /// the load within each of the first `count`. A window belongs to the step in which it starts.
    pub fn in_steps(&self, step: Duration, count: usize) -> Vec<Self> {
        let mut steps = vec![Self::new(self.window_millis); count];
        for (start, bytes) in self.windows() {
            let index = start.as_millis() / step.as_millis().max(1);
            if let Some(step) = steps.get_mut(index as usize) {
                step.add(start.as_millis() as u64, bytes);
            }
        }
        steps
    }
}

impl Serialize for Load {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Load", 2)?;
        fields.serialize_field("peak", &self.peak())?;
        fields.serialize_field("total", &self.total())?;
        fields.end()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_has_the_windows_that_start_in_it() {
        let mut load = Load::new(1000);
        for (millis, bytes) in [(0, 1), (999, 2), (1000, 4), (5500, 8), (6000, 16)] {
            load.add(millis, bytes);
        }
        let steps = load.in_steps(Duration::from_secs(2), 3);
        let figures: Vec<_> = steps.iter().map(|step| (step.peak(), step.total())).collect();
        assert_eq!(figures, [(4, 7), (0, 0), (8, 8)]);
    }
}
