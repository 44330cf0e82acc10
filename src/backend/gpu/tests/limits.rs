//! Work at and beyond the limits of the adapter.

use super::*;
use crate::Error;

const MIB: usize = 1 << 20;

/// Cuts blocks into slices, regions into transfers, rows into panels and task sets into dispatches.
#[test]
fn random_programs_fit_cramped_limits() {
    let Some(mut gpu) = shared() else { return };
    for seed in 0..40 {
        let mut random = Random::new(seed);
        let program = random::program(&mut random, 8);
        gpu.context.limits = cramped(gpu.context.limits, 4096 << (seed % 4));
        gpu.context.methods = Methods::all(Method::ALL[random.below(2)]);
        let len = random.below(9000);
        let block_len = 1 + random.below(5000);
        assert_equals_cpu(&gpu, &program, len, block_len);
    }
}

#[test]
fn rows_beyond_one_buffer_are_cut_into_panels() {
    let Some(mut gpu) = shared() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 4096);
    assert_equals_cpu(&gpu, &probe::program(&Random::new(0).bytes(9 * 1501), 1501), 40, 32);
    let bits = random::rounds_of_bits(&mut Random::new(0), (1501, 1), 5, 8);
    assert_equals_cpu(&gpu, &bits, 40, 32);
}

/// The last block is computed from the first, through a block halfway.
fn far_apart(blocks: usize) -> Program {
    let mut builder = Builder::new(0, 0, 1);
    builder.allocate(blocks - 1);
    let middle = blocks as Block / 2;
    let last = blocks as Block - 1;
    builder.sum(middle, [(3, 0)]);
    builder.sum(last, [(5, middle), (7, 0)]);
    builder.finish(last, 1)
}

#[test]
fn workspaces_around_the_binding_and_buffer_limits() {
    let Some(gpu) = shared() else { return };
    for blocks in [128 * MIB, 256 * MIB].map(|bytes| bytes / 4096) {
        for blocks in blocks - 1..=blocks + 1 {
            assert_equals_cpu(&gpu, &far_apart(blocks), 4096, 4096);
        }
    }
}

#[test]
fn a_slot_beyond_the_binding_limit() {
    let Some(gpu) = shared() else { return };
    let blocks = gpu.context.limits.buffer / 4096 + 1;
    let mut builder = Builder::new(1, blocks, 0);
    let lane = builder.lane(1);
    let target = builder.allocate(1);
    let row = builder.row(&[9]);
    builder.map(lane, &[0, blocks as Block - 1], &[2, 3]);
    builder.fold(target, row, blocks as Block - 1);
    assert_equals_cpu(&gpu, &builder.finish(target, 1), 4096, 4096);
}

#[test]
fn dispatches_around_65_535_workgroups() {
    let Some(mut gpu) = shared() else { return };
    gpu.context.limits.cost = u64::MAX / 2;
    gpu.context.limits.workgroups = gpu.context.limits.workgroups.min(65_535);
    // A task of 4,096 bytes is a workgroup. With one output each, their operands would outgrow a
    // binding, so each of these folds a shared block into eight shared ones.
    for tasks in [65_535, 65_536] {
        let mut builder = Builder::new(1, 256, 0);
        let first = builder.allocate(8 * 256);
        let rows = [3, 5, 7].map(|coefficient| builder.row(&[coefficient]));
        for term in 0..8 * tasks {
            builder.fold(first + term % (8 * 256), rows[term as usize % 3], term / (8 * 256));
        }
        assert_equals_cpu(&gpu, &builder.finish(first, 8 * 256), 4096, 4096);
    }
}

/// Lavapipe would silently cut a loop over any of these short.
#[test]
fn more_slots_and_inputs_than_a_loop_may_count() {
    let Some(mut gpu) = shared() else { return };
    const WIDE: usize = 70_001;
    let mut random = Random::new(0);
    let inputs: Vec<Block> = (0..WIDE as Block).collect();
    let mut builder = Builder::new(1, WIDE, WIDE);
    let lane = builder.lane(1);
    let output = builder.allocate(2);
    builder.map(lane, &inputs, &random.bytes(WIDE));
    builder.product(&[output, output + 1], &random.bytes(2 * WIDE), &inputs);
    assert_equals_cpu(&gpu, &builder.finish(output, 2), 20, 20);

    assert_equals_cpu(&gpu, &probe::program(&random.bytes(2_000_000), 1_000_000), 3, 3);
    for method in Method::ALL {
        gpu.context.methods = Methods::all(method);
        assert_equals_cpu(&gpu, &probe::program(&random.bytes(5 * 2048), 2048), 4096, 4096);
        let mut builder = Builder::new(0, 0, 600);
        let first = builder.allocate(2);
        builder.product(&[first, first + 1], &random.bytes(2 * 600), &inputs[..600]);
        assert_equals_cpu(&gpu, &builder.finish(first, 2), 4096, 4096);
    }
}

#[test]
fn a_long_chain_among_many_independent_products() {
    let Some(gpu) = shared() else { return };
    let chain = 1200;
    let blocks = 200_000;
    let mut builder = Builder::new(0, 0, 2);
    builder.allocate(blocks - 2);
    for block in 2..blocks as Block {
        let earlier = if block < chain { block - 1 } else { block % chain };
        builder.sum(block, [(block as u8 | 1, earlier), (29, 0)]);
    }
    assert_equals_cpu(&gpu, &builder.finish(0, blocks), 64, 64);
}

#[test]
fn a_program_beyond_the_device_is_refused() {
    let Some(mut gpu) = shared() else { return };
    gpu.context.limits = cramped(gpu.context.limits, 256);
    for program in [far_apart(17), probe::program(&[1; 60], 2), trials::every_shader()] {
        let outcome = run_on_random_bytes(&gpu, &program, 16, 16);
        assert!(matches!(outcome, Err(Error::Limit { .. })));
    }
}

/// What keeps a watchdog away is that no submission is long.
#[test]
fn costly_work_is_cut_into_short_submissions() {
    let Some(mut gpu) = private() else { return };
    let program = probe::program(&Random::new(0).bytes(64), 64);
    let len = MIB / 8;
    let mut submissions = |cost| {
        gpu.context.limits.cost = cost;
        let now = |gpu: &Gpu| commands::Commands::new(&gpu.context).unwrap().submit().unwrap().0;
        let before = now(&gpu);
        assert_equals_cpu(&gpu, &program, len, len);
        now(&gpu) - before
    };
    let total = program.cost() * len as u64;
    assert!(submissions(total / 16) >= submissions(4 * total) + 15);
}
