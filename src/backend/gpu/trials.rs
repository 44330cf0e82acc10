//! What a device must show before it is used: which methods suit it, and that its answers are right.

use std::time::{Duration, Instant};

use super::adapter::Adapter;
use super::context::Context;
use super::probe::{self, Probe};
use super::shaders::{Method, Methods};
use crate::advice::Advice;
use crate::backend::Backend;
use crate::backend::memory::MemoryJob;
use crate::backend::reference::Reference;
use crate::backend::sample::{mixed_rows, noise};
use crate::program::{Block, Builder, Program};
use crate::{Error, Result};

/// The methods that fold fastest on this device.
pub(super) fn choose_methods(context: &Context, adapter: &Adapter) -> Result<Methods> {
    // A card needs many invocations to show its speed, and a software adapter has no time for them.
    let bytes = if adapter.software { 256 << 10 } else { 16 << 20 };
    let one_round = probe::program(&noise(32 * 8), 32);

    let slots = 256;
    let rounds = 32;
    let mut builder = Builder::new(slots, 1, 0);
    let first = builder.allocate(rounds);
    for (target, row) in (first..).zip(mixed_rows(&mut builder, slots, rounds)) {
        builder.fold(target, row, 0);
    }
    let many_rounds = builder.finish(first, rounds);
    Ok(Methods {
        multiply: faster_method(context, adapter, &one_round, bytes)?,
        xor: faster_method(context, adapter, &many_rounds, bytes)?,
    })
}

/// Both must give the same answer for `bytes` of slots.
fn faster_method(
    context: &Context,
    adapter: &Adapter,
    program: &Program,
    bytes: usize,
) -> Result<Method> {
    let slots = noise(bytes / 61 + 1).repeat(61);
    let [first, second] = Method::ALL.map(|method| {
        let context = Context { methods: Methods::all(method), ..context.clone() };
        let mut probe = Probe::new(&context, program, bytes / program.slots())?;
        probe.upload(&slots[..bytes], 1)?;
        probe.compute(1)?;
        let answer = probe.download(1)?;
        time_of(|times| probe.compute(times.into())).map(|time| ((time, method), answer))
    });
    let (first, answer) = first?;
    let (second, other_answer) = second?;
    if answer == other_answer { Ok(first.min(second).1) } else { Err(wrong_answer(adapter)) }
}

/// Repeats `work` until the time of a submission no longer hides it.
fn time_of(mut work: impl FnMut(u32) -> Result<()>) -> Result<Duration> {
    let mut times = 1;
    let mut best = Duration::MAX;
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
    let program = every_shader();
    let block_len = 4096;
    let len = 4096 + 37;
    let bytes = noise((program.loaded_blocks() + program.slots() * program.slot_blocks()) * len);
    let blocks: Vec<&[u8]> = bytes.chunks(len).collect();
    let (loaded, slots) = blocks.split_at(program.loaded_blocks());
    let run = |backend| MemoryJob::new(&program, loaded, slots, len, block_len).run(backend);
    if run(backend)? == run(&Reference)? { Ok(()) } else { Err(wrong_answer(adapter)) }
}

/// Each step with each tile, and folds by XOR with enough rows for tables and with too few.
pub(super) fn every_shader() -> Program {
    const WIDTH: usize = 5;
    let mut coefficients = (0..=255).cycle().step_by(37);
    let mut take = |count| coefficients.by_ref().take(count).collect::<Vec<u8>>();
    let mut builder = Builder::new(WIDTH, WIDTH + 2, WIDTH);
    let loaded: Vec<Block> = (0..WIDTH as Block).collect();
    for (source, height) in (0..).zip([1, 4, 8]) {
        let first_lane = builder.lane(height);
        let first_target = builder.allocate(height);
        let slot_blocks: Vec<Block> = loaded.iter().map(|block| block + source).collect();
        let targets: Vec<Block> = (first_target..).take(height).collect();
        for (output, &target) in (first_lane..).zip(&targets) {
            builder.map(output, &slot_blocks, &take(WIDTH));
            let row = builder.row(&take(WIDTH));
            builder.fold(target, row, source);
        }
        builder.product(&targets, &take(height * WIDTH), &loaded);
    }
    for (source, count) in [(3, 16), (4, 1)] {
        for (target, row) in (0..).zip(mixed_rows(&mut builder, WIDTH, count)) {
            builder.fold(target, row, source);
        }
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
