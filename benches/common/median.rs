//! The one statistic that all the benchmarks report.

/// Of an even number of values, it takes the higher of the middle two.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
