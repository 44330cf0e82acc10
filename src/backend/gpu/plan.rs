//! Compiles a program into *tasks* that a shader reads, grouped into *sets*.
//!
//! A task is a product of at most [`TASK_INPUTS`] inputs and [`TASK_OUTPUTS`] outputs. The tasks of
//! a set may run in any order, and sets run one after another.
//!
//! A task's header is four words. The first three are offsets of its inputs, outputs and rows, and
//! the last is `width << 8 | adds << 4 | height`. A fold's first word is its source block instead,
//! and its rows are numbers in [`Program::rows`], where other steps' are the coefficients.

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::shaders::{Step, Tile};
use crate::program::{Block, Product, Program};

/// Bounds an invocation's loops. Lavapipe silently ends them after 65,535 iterations in all.
const TASK_INPUTS: usize = 256;
const TASK_OUTPUTS: usize = 8;

pub(super) const HEADER_WORDS: usize = 4;

pub(super) struct TaskSet {
    pub(super) step: Step,
    pub(super) tile: Tile,
    pub(super) first_header: usize,
    pub(super) tasks: usize,
    /// The most inputs of any task. A fold's depend on the slots at hand instead.
    pub(super) width: usize,
}

pub(super) struct Plan {
    /// A decoder's coefficients can give away its demand.
    pub(super) code: Zeroizing<Vec<u32>>,
    pub(super) sets: Vec<TaskSet>,
}

impl Plan {
    pub(super) fn new(program: &Program) -> Self {
        // The exact bound spares the copies that growing would leave behind unwiped.
        let code = Zeroizing::new(Vec::with_capacity(code_words(program)));
        let mut planner = Planner { plan: Self { code, sets: vec![] }, headers: BTreeMap::new() };
        planner.folds(program);
        planner.maps(program);
        planner.products(program);
        planner.plan
    }
}

fn code_words(program: &Program) -> usize {
    let words = |product: Product, words_an_output: usize| -> usize {
        let task_words = |Submatrix { inputs, outputs, .. }| {
            let row_words = inputs.len().div_ceil(4);
            HEADER_WORDS + inputs.len() + outputs.len() * (words_an_output + row_words)
        };
        submatrices(product).map(task_words).sum()
    };
    let folds = program.folds().iter().flat_map(|fold| fold.targets.chunks(TASK_OUTPUTS));
    let folds = folds.map(|targets| HEADER_WORDS + 2 * targets.len());
    let maps = program.maps().iter().map(|map| words(map, 3));
    folds.chain(maps).chain(program.products().iter().map(|product| words(product, 1))).sum()
}

/// One task's share of a product.
struct Submatrix<'a> {
    product: Product<'a>,
    inputs: &'a [Block],
    outputs: &'a [Block],
    first_input: usize,
    first_output: usize,
}

fn submatrices(product: Product<'_>) -> impl Iterator<Item = Submatrix<'_>> {
    product.outputs.chunks(TASK_OUTPUTS).enumerate().flat_map(move |(row, outputs)| {
        product.inputs.chunks(TASK_INPUTS).enumerate().map(move |(column, inputs)| Submatrix {
            product,
            inputs,
            outputs,
            first_input: column * TASK_INPUTS,
            first_output: row * TASK_OUTPUTS,
        })
    })
}

struct Planner {
    plan: Plan,
    /// The current step's tasks, by level and tile. A level needs those before it to be done.
    headers: BTreeMap<(u32, Tile), Vec<[u32; HEADER_WORDS]>>,
}

impl Planner {
    fn folds(&mut self, program: &Program) {
        for fold in program.folds() {
            let rows = fold.rows.chunks(TASK_OUTPUTS);
            for (targets, rows) in fold.targets.chunks(TASK_OUTPUTS).zip(rows) {
                let outputs = self.append(targets.iter().copied());
                let rows = self.append(rows.iter().copied());
                let header = [fold.source, outputs, rows, targets.len() as u32];
                self.headers.entry((0, Tile::holding(targets.len()))).or_default().push(header);
            }
        }
        self.close(Step::Fold);
    }

    /// The first submatrix of a wide map sets its outputs, and each later one adds to them.
    fn maps(&mut self, program: &Program) {
        let lanes = program.lanes();
        let entry = |&output: &Block| {
            let lane = &lanes[lanes.partition_point(|lane| lane.end <= output as usize)];
            [lane.start as u32, lane.len() as u32, output - lane.start as u32]
        };
        for submatrix in program.maps().iter().flat_map(submatrices) {
            let outputs = self.append(submatrix.outputs.iter().flat_map(entry));
            let level = (submatrix.first_input / TASK_INPUTS) as u32;
            self.task(&submatrix, outputs, level, level > 0);
        }
        self.close(Step::Map);
    }

    /// Each submatrix takes the first level after those of the earlier submatrices that it conflicts with.
    fn products(&mut self, program: &Program) {
        // For each block, the first levels that may read it and write it.
        let mut readable = vec![0; program.work_blocks()];
        let mut writable = vec![0; program.work_blocks()];
        for submatrix in program.products().iter().flat_map(submatrices) {
            let reads = submatrix.inputs.iter().map(|&block| readable[block as usize]);
            let writes = submatrix.outputs.iter().map(|&block| writable[block as usize]);
            let level = reads.chain(writes).fold(0, u32::max);
            for &block in submatrix.inputs.iter().chain(submatrix.outputs) {
                writable[block as usize] = writable[block as usize].max(level + 1);
            }
            for &block in submatrix.outputs {
                readable[block as usize] = level + 1;
            }
            let outputs = self.append(submatrix.outputs.iter().copied());
            self.task(&submatrix, outputs, level, true);
        }
        self.close(Step::Product);
    }

    fn task(&mut self, submatrix: &Submatrix, outputs: u32, level: u32, adds: bool) {
        let (width, height) = (submatrix.inputs.len(), submatrix.outputs.len());
        let inputs = self.append(submatrix.inputs.iter().copied());
        let rows = submatrix.product.rows().skip(submatrix.first_output).take(height);
        let fours = rows.flat_map(|row| row[submatrix.first_input..][..width].chunks(4));
        let word = |four: &[u8]| four.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte));
        let rows = self.append(fours.map(word));
        let shape = (width << 8 | usize::from(adds) << 4 | height) as u32;
        let headers = self.headers.entry((level, Tile::holding(height))).or_default();
        headers.push([inputs, outputs, rows, shape]);
    }

    fn close(&mut self, step: Step) {
        for ((_, tile), headers) in std::mem::take(&mut self.headers) {
            let width = headers.iter().map(|header| header[3] >> 8).fold(0, u32::max) as usize;
            let first_header = self.append(headers.iter().flatten().copied()) as usize;
            self.plan.sets.push(TaskSet { step, tile, first_header, tasks: headers.len(), width });
        }
    }

    /// Returns the offset of the words.
    fn append(&mut self, words: impl Iterator<Item = u32>) -> u32 {
        let offset = self.plan.code.len() as u32;
        self.plan.code.extend(words);
        offset
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::{Builder, random};
    use crate::testing::Random;

    #[test]
    fn independent_products_share_a_set_and_conflicts_do_not() {
        let mut builder = Builder::new(0, 0, 6);
        builder.sum(1, [(2, 0)]);
        builder.sum(2, [(3, 0)]);
        builder.sum(3, [(4, 1)]); // Reads what the first wrote.
        builder.sum(0, [(5, 4)]); // Writes what the first two read.
        builder.sum(3, [(6, 5)]); // Writes what the third wrote.
        let plan = Plan::new(&builder.finish(0, 6));
        assert_eq!(plan.sets.iter().map(|set| set.tasks).collect::<Vec<_>>(), [2, 2, 1]);
    }

    #[test]
    fn the_size_of_the_code_is_known_beforehand() {
        for seed in 0..10 {
            let program = random::program(&mut Random::new(seed), 300);
            assert_eq!(Plan::new(&program).code.len(), code_words(&program));
        }
    }
}
