//! Times work with criterion, and keeps each rate for a summary of ratios.

use std::time::Instant;

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, SamplingMode, Throughput};

use crate::Result;
use crate::median::median;

/// Contenders at one problem. The first that is timed is the baseline of those that are compared.
pub struct Contest<'a> {
    group: BenchmarkGroup<'a, WallTime>,
    problem: String,
    baseline: Option<(String, f64)>,
    pub lines: Vec<String>,
}

impl<'a> Contest<'a> {
    pub fn new(criterion: &'a mut Criterion, software: bool, problem: String) -> Self {
        let kind = if software { "software adapter" } else { "hardware adapter" };
        let mut group = criterion.benchmark_group(format!("{kind}/{problem}"));
        group.sampling_mode(SamplingMode::Flat);
        Self { group, problem, baseline: None, lines: Vec::new() }
    }

    /// `work` handles `bytes` as many times as it is told.
    pub fn compare(&mut self, name: &str, bytes: usize, work: impl FnMut(u64) -> Result<()>) {
        let Some(rate) = self.time(name, bytes, work) else { return };
        let (baseline, its_rate) = self.baseline.get_or_insert((name.to_owned(), rate));
        if let Some(line) = self.lines.last_mut()
            && baseline != name
        {
            *line += &format!(", {:.2} times {baseline}", rate / *its_rate);
        }
    }

    /// Returns the median rate in GB/s, unless a filter left the benchmark out.
    pub fn time(
        &mut self,
        name: &str,
        bytes: usize,
        mut work: impl FnMut(u64) -> Result<()>,
    ) -> Option<f64> {
        let mut rates = Vec::new();
        let group = self.group.throughput(Throughput::BytesDecimal(bytes as u64));
        group.bench_function(name, |bencher| {
            bencher.iter_custom(|times| {
                let start = Instant::now();
                work(times).unwrap();
                let elapsed = start.elapsed();
                rates.push(bytes as f64 * times as f64 / elapsed.as_secs_f64() / 1e9);
                elapsed
            });
        });
        if rates.is_empty() {
            return None;
        }
        let rate = median(rates);
        self.lines.push(format!("{:<20}{name:<22}{rate:>8.3} GB/s", self.problem));
        Some(rate)
    }
}
