//! What a device must show before it is used: which method suits it, that its answers are right,
//! and, to be chosen automatically, that it beats the CPU.

use std::time::{Duration, Instant};

use super::adapter::Adapter;
use super::context::Context;
use super::probe::{self, Probe};
use super::shaders::Method;
use crate::advice::Advice;
use crate::backend::Backend;
use crate::backend::memory::{MemoryJob, Results};
use crate::backend::reference::Reference;
use crate::program::{Block, Builder, Program};
use crate::{Error, Result};

/// The slots and fold targets of a typical delivery.
const INPUTS: usize = 32;
const OUTPUTS: usize = 8;

/// Sets the method that folds fastest. Both must give the same answer.
pub(super) fn choose_method(context: &mut Context, adapter: &Adapter) -> Result<()> {
    // A card needs many invocations to show its speed, and a software adapter has no time for them.
    let len = if adapter.software { 16 << 10 } else { 512 << 10 };
    let program = probe::program(&noise(INPUTS * OUTPUTS), INPUTS);
    let mut probe = Probe::new(context, &program, len)?;
    let inputs = noise(INPUTS * len / 64).repeat(64);
    probe.upload(context, &inputs)?;

    let (mut best, mut answers) = ((Duration::MAX, Method::Shift), Vec::new());
    for method in Method::ALL {
        context.method = method;
        probe.compute(context, 1)?;
        answers.push(blake3::hash(probe.download(context)?));
        let time = time_of(|times| probe.compute(context, times.into()))?;
        if time < best.0 {
            best = (time, method);
        }
    }
    context.method = best.1;
    if answers[0] == answers[1] { Ok(()) } else { Err(wrong_answer(adapter)) }
}

/// Repeats `work` until the time of a submission no longer hides it.
fn time_of(work: impl Fn(u32) -> Result<()>) -> Result<Duration> {
    let (mut times, mut best) = (1, Duration::MAX);
    for _ in 0..3 {
        let start = Instant::now();
        work(times)?;
        let elapsed = start.elapsed();
        best = best.min(elapsed / times);
        if elapsed < Duration::from_millis(2) {
            times *= 4;
        }
    }
    Ok(best)
}

/// Runs every shader that a job can use, and compares with the reference.
pub(super) fn known_answer_test(backend: &dyn Backend, adapter: &Adapter) -> Result<()> {
    // The first stripe fills a workgroup, as tables need. The second does not, and ends mid-word.
    let (program, block_len, len) = (every_shader(), 4096, 4096 + 37);
    let bytes = noise((program.loaded_blocks() + program.slots() * program.slot_blocks()) * len);
    let blocks: Vec<&[u8]> = bytes.chunks(len).collect();
    let (loaded, slots) = blocks.split_at(program.loaded_blocks());
    let run = |backend| MemoryJob::new(&program, loaded, slots, len, block_len).run(backend);
    if run(backend)? == run(&Reference)? { Ok(()) } else { Err(wrong_answer(adapter)) }
}

/// Each step with each tile.
pub(super) fn every_shader() -> Program {
    const WIDTH: usize = 5;
    let mut coefficients = (0..=255).cycle().step_by(37);
    let mut take = |count| coefficients.by_ref().take(count).collect::<Vec<u8>>();
    let mut builder = Builder::new(WIDTH, WIDTH + 2, WIDTH);
    let loaded: Vec<Block> = (0..WIDTH as Block).collect();
    for (source, height) in (0..).zip([1, 4, 8]) {
        let (first_lane, first_target) = (builder.lane(height), builder.allocate(height));
        let slot_blocks: Vec<Block> = loaded.iter().map(|block| block + source).collect();
        let targets: Vec<Block> = (first_target..).take(height).collect();
        for (output, &target) in (first_lane..).zip(&targets) {
            builder.map(output, &slot_blocks, &take(WIDTH));
            let row = builder.row(&take(WIDTH));
            builder.fold(target, row, source);
        }
        builder.product(&targets, &take(height * WIDTH), &loaded);
    }
    let end = builder.allocate(0);
    builder.finish(0, end as usize)
}

fn wrong_answer(adapter: &Adapter) -> Error {
    Error::backend(format!(
        "the GPU {:?} gave a wrong answer to a known problem, so its driver may need an update",
        adapter.name
    ))
    .advising(Advice::UseCpu)
}

/// Whether `challenger` clearly beats `holder` on a delivery from host memory to host memory, with
/// the same result. Transfers and the set-up of a job count.
pub(super) fn is_faster(
    challenger: &dyn Backend,
    holder: &dyn Backend,
    len: usize,
) -> Result<bool> {
    let program = probe::program(&noise(INPUTS * OUTPUTS), INPUTS);
    let bytes = noise(len + INPUTS).repeat(INPUTS);
    let slots: Vec<&[u8]> = bytes.chunks_exact(len).take(INPUTS).collect();
    let race = |backend| -> Result<(Duration, Results)> {
        let job = MemoryJob::new(&program, &[], &slots, len, len.div_ceil(32));
        let start = Instant::now();
        let results = job.run(backend)?;
        Ok((start.elapsed(), results))
    };
    let (mut challengers_best, mut holders_best) = (Duration::MAX, Duration::MAX);
    for _ in 0..2 {
        let ((challengers, answer), (holders, expected)) = (race(challenger)?, race(holder)?);
        if answer != expected {
            return Ok(false);
        }
        challengers_best = challengers_best.min(challengers);
        holders_best = holders_best.min(holders);
    }
    Ok(challengers_best.mul_f64(1.1) < holders_best)
}

/// Fixed bytes without a pattern.
fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}
