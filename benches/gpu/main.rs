//! The shaders against each other on one adapter, the transfers, and counts that hold on any card.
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
mod counts;
#[path = "../common/median.rs"]
mod median;
mod plain;
mod shaders;
mod timing;

use std::time::Duration;

use criterion::Criterion;

use self::backend::Backend;
use self::backend::cpu::kernel::Kernel;
use self::backend::cpu::{Cpu, Threads};
use self::backend::gpu::Gpu;
use self::library::error::{Error, Result};
use self::library::{advice, backend, field, program, sync, testing};

fn main() -> Result<()> {
    let cpu = Cpu::new(Kernel::best(), Threads::Ambient);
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
    let mut summary = vec![format!("{}, which chose {:?}", gpu.describe(), gpu.context.methods)];
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(200))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for (inputs, outputs) in [(32, 8), (10, 4)] {
        summary.extend(shaders::multiply(&mut criterion, &gpu, &cpu, inputs, outputs)?);
    }
    for rounds in [1, 64] {
        summary.extend(shaders::xor(&mut criterion, &gpu, &cpu, rounds)?);
    }
    summary.extend(shaders::checks(&mut criterion, &gpu, &cpu)?);
    summary.extend(counts::count(&mut gpu, &cpu)?);
    criterion.final_summary();
    println!("{}", summary.join("\n"));
    Ok(())
}
