//! Seeded random programs, for comparing back ends.

use super::{Block, Builder, Program, Row};
use crate::field::Matrix;
use crate::testing::Random;

/// A program with every kind of step, and up to `size` of each thing.
pub(crate) fn program(random: &mut Random, size: usize) -> Program {
    let slots = 1 + random.below(size);
    let slot_blocks = 1 + random.below(size);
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
        (0..=random.below(size)).flat_map(|_| some_rows(random, &mut builder, slots)).collect();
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

/// Shaped like a delivery of so many rounds: for each of `slot_blocks` sources, a round folds by
/// most of the `users` rows that it mixes from as many rows of bits. With one user, the rows are
/// the bits themselves, as a key's are.
pub(crate) fn rounds_of_bits(
    random: &mut Random,
    (slots, slot_blocks): (usize, usize),
    rounds: usize,
    users: usize,
) -> Program {
    let mut builder = Builder::new(slots, slot_blocks, 0);
    let record = users + slot_blocks;
    let first = builder.allocate(rounds * record);
    for round in 0..rounds {
        let rows = match users {
            1 => vec![builder.bit_row(&bits(random, slots))],
            _ => mixed_rows(random, &mut builder, slots, users, users),
        };
        for source in 0..slot_blocks {
            for (index, &row) in rows.iter().enumerate().skip(source % 2 * (users / 4)) {
                let target = first + (round * record + source + index) as Block;
                builder.fold(target, row, source as Block);
            }
        }
    }
    builder.finish(first, rounds * record)
}

/// A row of bytes, a row of bits, or a few rows that are mixed from bits.
fn some_rows(random: &mut Random, builder: &mut Builder, slots: usize) -> Vec<Row> {
    let height = 1 + random.below(4);
    let width = 1 + random.below(4);
    match random.below(3) {
        0 => vec![builder.row(&random.bytes(slots))],
        1 => vec![builder.bit_row(&bits(random, slots))],
        _ => mixed_rows(random, builder, slots, height, width),
    }
}

fn mixed_rows(
    random: &mut Random,
    builder: &mut Builder,
    slots: usize,
    height: usize,
    width: usize,
) -> Vec<Row> {
    let weights = Matrix::from_rows(width, (0..height).map(|_| random.bytes(width)));
    builder.mixed_rows(&weights, &Matrix::from_rows(slots, (0..width).map(|_| bits(random, slots))))
}

pub(crate) fn bits(random: &mut Random, count: usize) -> Vec<u8> {
    random.bytes(count).iter().map(|byte| byte & 1).collect()
}

/// At least one of `0..count`, distinct and shuffled.
fn some_blocks(random: &mut Random, count: usize) -> Vec<Block> {
    let mut blocks: Vec<Block> = (0..count as Block).collect();
    random.shuffle(&mut blocks);
    blocks.truncate(1 + random.below(count));
    blocks
}
