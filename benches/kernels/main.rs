//! The kernels on one thread, beside ISA-L and reed-solomon-erasure on the same buffers.
//!
//! Benchmarks are named `LAYOUT/SHAPE/BLOCK/CONTENDER`, and criterion's filter selects among them.
//! The run ends with a table of ratios. `VEILCAST_PLOT=FILE` also draws it as an SVG.

mod contenders;
mod grid;
#[cfg(feature = "isa-l")]
mod isa_l;
mod plot;
mod report;

use std::cell::LazyCell;
use std::time::{Duration, Instant};

use criterion::{Criterion, SamplingMode, Throughput};

use self::contenders::Contender;
use self::grid::{Case, Workload};
use self::report::Row;

/// Criterion's least. The grid is large, and the targets are ratios of medians.
const SAMPLES: usize = 10;

fn main() -> std::io::Result<()> {
    let mut criterion = Criterion::default()
        .sample_size(SAMPLES)
        .warm_up_time(Duration::from_millis(50))
        .measurement_time(Duration::from_millis(250))
        .nresamples(2000)
        .configure_from_args();
    let rows = grid::cases().map(|case| measure(&mut criterion, case));
    let rows: Vec<_> = rows.filter(|row| !row.speeds.is_empty()).collect();
    criterion.final_summary();

    if !rows.is_empty() {
        report::print(&rows);
        if let Some(path) = std::env::var_os("VEILCAST_PLOT") {
            std::fs::write(path, plot::svg(&rows))?;
        }
    }
    Ok(())
}

fn measure(criterion: &mut Criterion, case: Case) -> Row {
    let mut group = criterion.benchmark_group(case.to_string());
    group.sampling_mode(SamplingMode::Flat);
    group.throughput(Throughput::BytesDecimal(case.input_bytes() as u64));
    // A case that the filter leaves out allocates nothing.
    let workload = LazyCell::new(|| std::cell::RefCell::new(Workload::new(case)));

    let mut speeds = Vec::new();
    for contender in Contender::available() {
        let (mut prepared, mut samples) = (None, Vec::new());
        group.bench_function(contender.name(), |bencher| {
            let mut workload = workload.borrow_mut();
            let product = prepared.get_or_insert_with(|| {
                let product = contender.prepare(case, &workload.matrix);
                assert!(workload.is_solved_by(&product), "{} is wrong", contender.name());
                product
            });
            let (inputs, mut outputs) = workload.blocks();
            bencher.iter_custom(|iterations| {
                let elapsed = product(&inputs, &mut outputs, iterations);
                samples.push(iterations as f64 * case.input_bytes() as f64 / elapsed.as_secs_f64());
                elapsed
            });
        });
        // The earlier samples are the warm-up. `cargo test` takes only one, and measures nothing.
        if let Some(measured) = samples.last_chunk_mut::<SAMPLES>() {
            measured.sort_by(f64::total_cmp);
            speeds
                .push((contender, measured[SAMPLES / 2 - 1].midpoint(measured[SAMPLES / 2]) / 1e9));
        }
    }
    group.finish();
    Row { case, speeds }
}

fn time(iterations: u64, mut work: impl FnMut()) -> Duration {
    let start = Instant::now();
    (0..iterations).for_each(|_| work());
    start.elapsed()
}
