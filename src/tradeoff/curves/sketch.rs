//! Whole curves in floating point, for plots. Unlike exact points, these have no limit on size.

use std::f64::consts::{LN_10, TAU};

use super::{Tradeoff, padded, positions, rank};
use crate::scheme::{Dimensions, Scheme};

/// A longer curve is sampled: this often evenly, and as often again towards each end.
const SAMPLES: u64 = 1024;

pub(super) struct Sketch {
    pub(super) memory: f64,
    pub(super) load: f64,
    pub(super) log10_subfiles: f64,
}

impl Tradeoff {
    /// In order of t.
    pub(super) fn sketch(&self, scheme: Scheme) -> Vec<Sketch> {
        if self.undefined(scheme).is_some() {
            return Vec::new();
        }
        let (first, last) = Dimensions::t_range(&self.system, scheme).into_inner();
        if last - first <= SAMPLES {
            return (first..=last).map(|t| self.sketch_at(scheme, t)).collect();
        }
        let mut sample = Vec::new();
        for step in 0..=SAMPLES {
            let along = step as f64 / SAMPLES as f64;
            // Within 2^-24 of an end, no curve moves far enough to show.
            let near = (last as f64 * (-24.0 * along).exp2()) as u64;
            sample.extend([(last as f64 * along) as u64, near, last - near.min(last)]);
        }
        sample.sort_unstable();
        sample.dedup();
        sample.into_iter().map(|t| self.sketch_at(scheme, t)).collect()
    }

    fn sketch_at(&self, scheme: Scheme, t: u64) -> Sketch {
        let (system, keys) = (&self.system, f64::from(self.keys));
        let (n, slots) = (positions(system, scheme), f64::from(system.slots));
        let held = match scheme {
            Scheme::Mds if t > 0 => {
                (ln_binomial(u64::from(system.users) - 1, t - 1) - ln_binomial(n, t)).exp()
            }
            _ => t as f64 / n as f64,
        };
        let memory = match scheme {
            Scheme::VirtualUsers => keys * held * slots,
            _ if padded(system, scheme) => held * slots + keys * (1.0 - held).max(0.0),
            _ => held * slots,
        };
        let load = match (scheme, t) {
            (Scheme::Uncoded, 0) => slots,
            _ if t == n => 0.0,
            _ => {
                (n - t) as f64 / (t + 1) as f64 * share_sent(n, rank(system, scheme).into(), t + 1)
            }
        };
        let uncounted = n == u64::MAX && 0 < t && t < n;
        let log10_subfiles = if uncounted { f64::INFINITY } else { ln_binomial(n, t) / LN_10 };
        Sketch { memory, load, log10_subfiles }
    }
}

/// The share of the `size`-subsets of n positions that hold one of the `leaders`.
fn share_sent(n: u64, leaders: u64, size: u64) -> f64 {
    if size > n - leaders {
        return 1.0;
    }
    let (few, many) = (leaders.min(size), leaders.max(size) as f64);
    // The factors differ too little to be worth a million logarithms.
    if few > 1000 {
        return -(few as f64 * (-many / (n - few / 2) as f64).ln_1p()).exp_m1();
    }
    -(0..few).map(|i| (-many / (n - i) as f64).ln_1p()).sum::<f64>().exp_m1()
}

fn ln_binomial(n: u64, k: u64) -> f64 {
    let k = k.min(n - k);
    if k <= 32 {
        return (0..k).map(|i| ((n - i) as f64 / (i + 1) as f64).ln()).sum();
    }
    // Stirling's series, arranged so that no large terms cancel.
    let (n, k, rest) = (n as f64, k as f64, (n - k) as f64);
    k * (n / k).ln() - rest * (-k / n).ln_1p()
        + (n / (TAU * k * rest)).ln() / 2.0
        + (1.0 / n - 1.0 / k - 1.0 / rest) / 12.0
}
