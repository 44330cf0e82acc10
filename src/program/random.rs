//! Seeded random programs, for comparing back ends.

use super::{Block, Builder, Program};
use crate::testing::Random;

/// A program with every kind of step, and up to `size` of each thing.
pub(crate) fn program(random: &mut Random, size: usize) -> Program {
    let (slots, slot_blocks) = (1 + random.below(size), 1 + random.below(size));
    let loaded = random.below(size);
    let mut builder = Builder::new(slots, slot_blocks, loaded);
    let fresh = 2 + random.below(size);
    let work = builder.allocate(fresh) as usize + fresh;

    for _ in 0..random.below(4) {
        let width = 1 + random.below(size);
        let first = builder.lane(width);
        for output in first..first + width as Block {
            let inputs = some_blocks(random, slot_blocks);
            builder.map(output, &inputs, &random.bytes(inputs.len()));
        }
    }
    let rows: Vec<_> =
        (0..=random.below(size)).map(|_| builder.row(&random.bytes(slots))).collect();
    for source in some_blocks(random, slot_blocks) {
        for target in some_blocks(random, work) {
            builder.fold(target, rows[random.below(rows.len())], source);
        }
    }
    for _ in 0..random.below(size) {
        let blocks = some_blocks(random, work);
        let (inputs, outputs) = blocks.split_at(random.below(blocks.len()));
        builder.product(outputs, &random.bytes(inputs.len() * outputs.len()), inputs);
    }
    let first = random.below(work);
    builder.finish(first as Block, random.below(work - first + 1))
}

/// At least one of `0..count`, distinct and shuffled.
fn some_blocks(random: &mut Random, count: usize) -> Vec<Block> {
    let mut blocks: Vec<Block> = (0..count as Block).collect();
    random.shuffle(&mut blocks);
    blocks.truncate(1 + random.below(count));
    blocks
}
