//! The kernels on one thread, beside ISA-L, fgf and reed-solomon-erasure on the same buffers.
//!
//! Benchmarks are named `LAYOUT/SHAPE/BLOCK/CONTENDER`, and criterion's filter selects among them.
//! The run ends with a table of ratios. `VEILCAST_PLOT=FILE` also draws the speeds as an SVG.
//!
//! `Kernel::multiply` checks its arguments and then calls the routine that the engine calls. Each peer
//! is called whole or in chunks, whichever suits it better.
//!
//! Criterion times one contender after another, and a shared machine's speed drifts in between.
//! So the table comes from short rounds in which the contenders take turns. Criterion's
//! `--test` skips its own timing, and leaves the checks and those rounds.

mod chunks;
mod contenders;
#[cfg(feature = "fgf")]
mod fgf_peer;
mod grid;
#[cfg(feature = "isa-l")]
mod isa_l;
#[path = "../common/median.rs"]
mod median;
mod plot;
mod product;
mod report;

use std::time::Duration;

use criterion::{Criterion, SamplingMode, Throughput};

use self::contenders::Contender;
use self::grid::{Case, Workload};
use self::product::Product;
use self::report::Row;

/// Odd, so that a median is one of them.
const ROUNDS: usize = 15;
/// One product that spills the cache is already long enough to average the drift.
const SPILL_ROUNDS: usize = 5;
const CACHE_BYTES: usize = 64 << 20;
/// The least that a contender runs in a round.
const TURN: Duration = Duration::from_millis(4);

fn main() -> std::io::Result<()> {
    #[cfg(target_arch = "x86_64")]
    if !(is_x86_feature_detected!("avx2") && is_x86_feature_detected!("bmi2")) {
        eprintln!(
            "NOT RUN: the kernels' benchmark, since reed-solomon-erasure is built for Haswell"
        );
        return Ok(());
    }
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(20))
        .measurement_time(Duration::from_millis(100))
        .nresamples(2000)
        .configure_from_args();
    let rows: Vec<_> = grid::cases().filter_map(|case| measure(&mut criterion, case)).collect();
    criterion.final_summary();

    if !rows.is_empty() {
        report::print(&rows);
        if let Some(path) = std::env::var_os("VEILCAST_PLOT") {
            std::fs::write(path, plot::svg(report::grid(&rows)))?;
        }
    }
    Ok(())
}

/// Checks and times the contenders that the filter selects. Without any, it allocates nothing.
fn measure(criterion: &mut Criterion, case: Case) -> Option<Row> {
    let mut group = criterion.benchmark_group(case.to_string());
    group.sampling_mode(SamplingMode::Flat);
    group.throughput(Throughput::BytesDecimal(case.input_bytes() as u64));

    let mut workload = None;
    let mut selected = Vec::new();
    for contender in Contender::available() {
        let mut prepared = None;
        group.bench_function(contender.name(), |bencher| {
            let workload = workload.get_or_insert_with(|| Workload::new(case));
            let product = prepared.get_or_insert_with(|| {
                let product = contender.prepare(case, &workload.matrix);
                assert!(workload.is_solved_by(&product), "{} is wrong", contender.name());
                product
            });
            let (inputs, mut outputs) = workload.blocks();
            bencher.iter_custom(|iterations| product(&inputs, &mut outputs, iterations));
        });
        if let Some(product) = prepared {
            selected.push((contender, product));
        }
    }
    group.finish();

    // `cargo test` passes no `--bench`, and only checks the outputs.
    if !std::env::args().any(|word| word == "--bench") {
        return None;
    }
    Some(take_turns(case, &mut workload?, &selected))
}

fn take_turns(case: Case, workload: &mut Workload, selected: &[(Contender, Product)]) -> Row {
    let (inputs, mut outputs) = workload.blocks();
    let mut row = Row { case, speeds: Vec::new() };
    let mut turns = Vec::new();
    for (contender, product) in selected {
        let once = product(&inputs, &mut outputs, 1).max(Duration::from_nanos(100));
        turns.push((product, TURN.div_duration_f64(once).ceil() as u64));
        row.speeds.push((*contender, Vec::new()));
    }
    let spills = case.input_bytes() > CACHE_BYTES;
    let rounds = if spills { SPILL_ROUNDS } else { ROUNDS };
    for _ in 0..rounds {
        for (&(product, iterations), (_, speeds)) in turns.iter().zip(&mut row.speeds) {
            if !spills {
                // A shared cache takes several passes to warm up again after a slow contender.
                product(&inputs, &mut outputs, iterations);
            }
            let seconds = product(&inputs, &mut outputs, iterations).as_secs_f64();
            speeds.push(iterations as f64 * case.input_bytes() as f64 / seconds / 1e9);
        }
    }
    row
}
