//! What every contender is timed as.

use std::time::{Duration, Instant};

/// Sets the outputs from the inputs so many times, and returns how long that took.
pub type Product = Box<dyn Fn(&[&[u8]], &mut [&mut [u8]], u64) -> Duration>;

pub fn time(iterations: u64, mut work: impl FnMut()) -> Duration {
    let start = Instant::now();
    for _ in 0..iterations {
        work();
    }
    start.elapsed()
}
