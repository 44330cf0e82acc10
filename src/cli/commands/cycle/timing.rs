//! How long a phase took.

use std::time::Instant;

use serde::Serialize;

/// A clock that is too coarse for a phase shows no time at all.
const SHORTEST_SECONDS: f64 = 1e-9;

/// How long a phase took, and the bytes that it is credited with.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Timing {
    pub bytes: u64,
    pub seconds: f64,
}

impl Timing {
    pub fn since(start: Instant, bytes: u64) -> Self {
        Self { bytes, seconds: start.elapsed().as_secs_f64() }
    }

    /// In 10^9 bytes a second.
    pub fn rate(self) -> f64 {
        self.bytes as f64 / self.seconds.max(SHORTEST_SECONDS) / 1e9
    }
}
