//! The tuned shaders against a plain one on the same adapter, with transfers timed apart.
//!
//! `VEILCAST_ADAPTER` picks the adapter, as `--adapter` does.

// The back ends are private to the library, so they are compiled into the benchmark.
#[allow(dead_code, unused_imports, clippy::explicit_write)]
#[path = "../../src"]
mod library {
    pub mod advice;
    pub mod backend;
    pub mod error;
    pub mod field;
    pub mod program;
    pub mod sync;
    pub mod testing;
}
mod plain;

use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, SamplingMode, Throughput};

use self::backend::cpu::kernel::Kernel;
use self::backend::cpu::{Cpu, Threads};
use self::backend::gpu::Gpu;
use self::backend::gpu::probe::{self, Probe};
use self::backend::gpu::shaders::Method;
use self::backend::{Backend, reference};
use self::library::error::{Error, Result};
use self::library::{advice, backend, field, program, sync, testing};
use self::plain::Plain;

/// Inputs and outputs.
const SHAPES: [(usize, usize); 2] = [(32, 8), (10, 4)];
const BLOCK_LEN: usize = 512 << 10;

fn main() -> Result<()> {
    let cpu = Cpu { kernel: Kernel::best(), threads: Threads::Ambient };
    let mut gpu = match Gpu::open(std::env::var("VEILCAST_ADAPTER").ok().as_deref(), &cpu) {
        Ok(gpu) => gpu,
        Err(error) if std::env::var("VEILCAST_REQUIRE_GPU").as_deref() == Ok("1") => {
            return Err(error);
        }
        Err(error) => {
            testing::not_run(&format!("the GPU benchmark: {error}"));
            return Ok(());
        }
    };
    let mut summary = vec![format!("{}, which chose {:?}", gpu.describe(), gpu.context.method)];
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(2))
        .configure_from_args();
    for (inputs, outputs) in SHAPES {
        summary.extend(compare(&mut criterion, &mut gpu, inputs, outputs)?);
    }
    criterion.final_summary();
    println!("{}", summary.join("\n"));
    Ok(())
}

/// Returns lines for the summary.
fn compare(
    criterion: &mut Criterion,
    gpu: &mut Gpu,
    inputs: usize,
    outputs: usize,
) -> Result<Vec<String>> {
    let mut random = testing::Random::new(0);
    let (matrix, data) = (random.bytes(inputs * outputs), random.bytes(inputs * BLOCK_LEN));
    let mut expected = vec![0; outputs * BLOCK_LEN];
    for (sum, row) in expected.chunks_mut(BLOCK_LEN).zip(matrix.chunks(inputs)) {
        for (&coefficient, term) in row.iter().zip(data.chunks(BLOCK_LEN)) {
            reference::multiply_add(sum, coefficient, term);
        }
    }
    let mut probe = Probe::new(&gpu.context, &probe::program(&matrix, inputs), BLOCK_LEN)?;
    let plain = Plain::new(gpu, &probe, &matrix, inputs, BLOCK_LEN);
    probe.upload(&gpu.context, &data)?;

    let kind = if gpu.adapter.software { "software adapter" } else { "hardware adapter" };
    let mut group = criterion.benchmark_group(format!("{kind}/{inputs} to {outputs}"));
    group.sampling_mode(SamplingMode::Flat);
    let mut lines = Vec::new();
    let mut report = |name: &str, rate: Option<f64>, baseline: Option<f64>| {
        let Some(rate) = rate else { return };
        let ratio = baseline.map(|plain| format!(", {:.1} times plain", rate / plain));
        let ratio = ratio.unwrap_or_default();
        lines.push(format!("{inputs:>2} to {outputs}  {name:<16}{rate:>9.3} GB/s{ratio}"));
    };

    // The sink starts as zeros, and the tuned shaders clear it, so no answer is left over.
    plain.compute(gpu, 1)?;
    assert!(probe.download(&gpu.context)? == expected, "the plain shader is wrong");
    let baseline = measure(&mut group, "compute/plain", data.len(), |n| plain.compute(gpu, n));
    report("compute/plain", baseline, None);

    for method in Method::ALL {
        gpu.context.method = method;
        let name = format!("compute/{method:?}").to_lowercase();
        probe.compute(&gpu.context, 1)?;
        let rate =
            measure(&mut group, &name, data.len(), |times| probe.compute(&gpu.context, times));
        assert!(probe.download(&gpu.context)? == expected, "{name} is wrong");
        report(&name, rate, baseline);
    }

    let upload = |times| (0..times).try_for_each(|_| probe.upload(&gpu.context, &data));
    report("transfer/upload", measure(&mut group, "transfer/upload", data.len(), upload), None);
    let read = |times| (0..times).try_for_each(|_| probe.download(&gpu.context).map(drop));
    report("transfer/read", measure(&mut group, "transfer/read", expected.len(), read), None);
    probe.compute(&gpu.context, 1)?;
    assert!(probe.download(&gpu.context)? == expected, "the transfers are wrong");
    group.finish();
    Ok(lines)
}

/// Returns the median rate in GB/s, unless a filter left the benchmark out.
fn measure(
    group: &mut BenchmarkGroup<WallTime>,
    name: &str,
    bytes: usize,
    mut work: impl FnMut(u64) -> Result<()>,
) -> Option<f64> {
    let mut rates = Vec::new();
    group.throughput(Throughput::BytesDecimal(bytes as u64)).bench_function(name, |bencher| {
        bencher.iter_custom(|times| {
            let start = Instant::now();
            work(times).unwrap();
            let elapsed = start.elapsed();
            rates.push(bytes as f64 * times as f64 / elapsed.as_secs_f64() / 1e9);
            elapsed
        });
    });
    rates.sort_by(f64::total_cmp);
    rates.get(rates.len() / 2).copied()
}
