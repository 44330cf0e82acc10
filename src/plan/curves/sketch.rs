//! Whole curves in floating point, for plots. Unlike exact points, these have no limit on size.

use std::f64::consts::{LN_10, TAU};

use super::Tradeoff;
use crate::scheme::{Formula, Formulas, Population, Scheme};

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
        if scheme.check(&self.system).is_err() {
            return Vec::new();
        }
        let formulas = scheme.design().formulas(&self.system);
        let (first, last) = scheme.design().t_range(&self.system).into_inner();
        if last - first <= SAMPLES {
            return (first..=last).map(|t| self.sketch_at(&formulas, t)).collect();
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
        sample.into_iter().map(|t| self.sketch_at(&formulas, t)).collect()
    }

    fn sketch_at(&self, formulas: &Formulas, t: u64) -> Sketch {
        let n = formulas.positions.count();
        let slots = |formula| in_slots(formula, n, t);
        let uncounted = n == u64::MAX && 0 < t && t < n;
        Sketch {
            memory: slots(&formulas.cache) + f64::from(self.keys) * slots(&formulas.key),
            load: slots(&formulas.full_round),
            log10_subfiles: if uncounted { f64::INFINITY } else { ln_binomial(n, t) / LN_10 },
        }
    }
}

/// A formula's blocks over the C(positions,t) of a slot. Either may be far beyond a float's range,
/// so only their ratio is ever formed.
fn in_slots(formula: &Formula, positions: u64, t: u64) -> f64 {
    let subsets = |n: &Population| match n.count() {
        n if n == positions => 1.0,
        n => (ln_binomial(n, t) - ln_binomial(positions, t)).exp(),
    };
    match formula {
        Formula::Zero => 0.0,
        Formula::Subsets(n) => subsets(n),
        Formula::SubsetsWithMember(n) => subsets(n) * t as f64 / n.count() as f64,
        Formula::LargerSubsetsWithAny(n, _) if t >= n.count() => 0.0,
        Formula::LargerSubsetsWithAny(n, given) => {
            let larger = subsets(n) * (n.count() - t) as f64 / (t + 1) as f64;
            larger * share_with_any(n.count(), (*given).into(), t + 1)
        }
        Formula::Multiple(formula, factor) => in_slots(formula, positions, t) * f64::from(*factor),
        Formula::Difference(more, less) => {
            (in_slots(more, positions, t) - in_slots(less, positions, t)).max(0.0)
        }
    }
}

/// The share of the `size`-subsets of n members that hold any of `given` members.
fn share_with_any(n: u64, given: u64, size: u64) -> f64 {
    if size > n.saturating_sub(given) {
        return 1.0;
    }
    let few = given.min(size);
    let many = given.max(size) as f64;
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
    let rest = (n - k) as f64;
    let n = n as f64;
    let k = k as f64;
    k * (n / k).ln() - rest * (-k / n).ln_1p()
        + (n / (TAU * k * rest)).ln() / 2.0
        + (1.0 / n - 1.0 / k - 1.0 / rest) / 12.0
}
