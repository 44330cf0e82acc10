//! Compiles a program into *tasks* that a shader reads, grouped into *sets*.
//!
//! A task is an [`XorTask`], or a product of at most [`TASK_INPUTS`] inputs and [`TASK_OUTPUTS`]
//! outputs. The tasks of a set may run in any order, and sets run one after another.
//!
//! A task's header is four words. The first three are offsets of its inputs, outputs and rows, and
//! the last is `width << 16 | adds << 8 | height`. A fold's first word is its source block instead,
//! and its rows are numbers in a panel, where other steps' are the coefficients. A fold by XOR has
//! eight rows of bits whatever its height, and after them the weights of each output.

use std::collections::BTreeMap;

use zeroize::Zeroizing;

use super::arguments::TEAM;
use super::recipes::{self, Term, XorTask};
use super::shaders::{Method, Methods, Shader, Step, Tile};
use crate::field::extend_wiping;
use crate::program::{Block, Product, Program};

/// Bounds an invocation's loops. Lavapipe silently ends them after 65,535 iterations in all.
const TASK_INPUTS: usize = 256;
const TASK_OUTPUTS: usize = 8;

pub(super) const HEADER_WORDS: usize = 4;

pub(super) struct TaskSet {
    pub(super) shader: Shader,
    pub(super) first_header: usize,
    pub(super) tasks: usize,
    /// The most inputs of any task. A fold's depend on the slots at hand instead.
    pub(super) width: usize,
    /// The most outputs of any task.
    pub(super) height: usize,
}

pub(super) struct Plan {
    /// A decoder's coefficients can give away its demand.
    pub(super) code: Zeroizing<Vec<u32>>,
    pub(super) sets: Vec<TaskSet>,
    /// Those of [`Program::rows`] that tasks use.
    pub(super) rows: Selection,
    /// Those of [`Program::bits`] that tasks use.
    pub(super) bits: Selection,
}

impl Plan {
    pub(super) fn new(program: &Program, methods: Methods) -> Self {
        let plan = Self {
            code: Default::default(),
            sets: Default::default(),
            rows: Default::default(),
            bits: Default::default(),
        };
        let mut planner = Planner { plan, methods, headers: BTreeMap::new() };
        planner.folds(program);
        planner.maps(program);
        planner.products(program);
        planner.plan
    }
}

/// Some rows of a matrix, numbered in the order of their first use. Only they go to the device.
#[derive(Default)]
pub(super) struct Selection {
    pub(super) rows: Vec<usize>,
    numbers: BTreeMap<u32, u32>,
}

impl Selection {
    fn number(&mut self, row: u32) -> u32 {
        *self.numbers.entry(row).or_insert_with(|| {
            self.rows.push(row as usize);
            self.rows.len() as u32 - 1
        })
    }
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

type Header = [u32; HEADER_WORDS];

struct Planner {
    plan: Plan,
    methods: Methods,
    /// The current step's tasks, by level and shader. A level needs those before it to be done.
    headers: BTreeMap<(u32, Shader), Vec<Header>>,
}

impl Planner {
    fn folds(&mut self, program: &Program) {
        for fold in program.folds() {
            let (by_xor, terms) = recipes::split(program, fold);
            for team in by_xor.chunks(TEAM) {
                self.xor_team(fold.source, team);
            }
            for terms in terms.chunks(TASK_OUTPUTS) {
                self.multiplied_fold(fold.source, terms);
            }
        }
        self.close();
    }

    fn multiplied_fold(&mut self, source: Block, terms: &[Term]) {
        let outputs = self.append(terms.iter().map(|&(_, target)| target));
        let rows: Vec<u32> = terms.iter().map(|&(row, _)| self.plan.rows.number(row)).collect();
        let header = [source, outputs, self.append(rows), terms.len() as u32];
        let shader = self.multiplier(Step::Fold, terms.len());
        self.headers.entry((0, shader)).or_default().push(header);
    }

    /// Tables pay if at least half a team shares them. Tasks without outputs then fill it up.
    fn xor_team(&mut self, source: Block, team: &[XorTask]) {
        let mut headers = Vec::new();
        for XorTask { bits, mixes } in team {
            let outputs = self.append(mixes.iter().map(|&(target, _)| target));
            let bits = bits.map(|row| self.plan.bits.number(row));
            let weights = mixes.iter().flat_map(|(_, weights)| weights.chunks(4).map(word));
            let rows = self.append(bits.into_iter().chain(weights));
            headers.push([source, outputs, rows, mixes.len() as u32]);
        }
        let method = if 2 * team.len() >= TEAM { self.methods.xor } else { Method::Masks };
        if method == Method::Tables {
            headers.resize(TEAM, [source, 0, headers[0][2], 0]);
        }
        self.headers.entry((0, Shader::Xor(method))).or_default().extend(headers);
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
            self.task(Step::Map, &submatrix, outputs, level);
        }
        self.close();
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
            self.task(Step::Product, &submatrix, outputs, level);
        }
        self.close();
    }

    fn task(&mut self, step: Step, submatrix: &Submatrix, outputs: u32, level: u32) {
        let width = submatrix.inputs.len();
        let height = submatrix.outputs.len();
        let inputs = self.append(submatrix.inputs.iter().copied());
        let rows = submatrix.product.rows().skip(submatrix.first_output).take(height);
        let fours = rows.flat_map(|row| row[submatrix.first_input..][..width].chunks(4));
        let rows = self.append(fours.map(word));
        let adds = step == Step::Product || level > 0;
        let shape = (width << 16 | usize::from(adds) << 8 | height) as u32;
        let shader = self.multiplier(step, height);
        self.headers.entry((level, shader)).or_default().push([inputs, outputs, rows, shape]);
    }

    /// A look-up must serve several outputs at once, or it does not pay.
    fn multiplier(&self, step: Step, outputs: usize) -> Shader {
        let method = if outputs > 1 { self.methods.multiply } else { Method::Masks };
        Shader::Multiply(step, Tile::holding(outputs), method)
    }

    fn close(&mut self) {
        for ((_, shader), headers) in std::mem::take(&mut self.headers) {
            let shapes = headers.iter().map(|header| header[3] as usize);
            let width = shapes.clone().map(|shape| shape >> 16).fold(0, usize::max);
            let height = shapes.map(|shape| shape & 0xff).fold(0, usize::max);
            let first_header = self.append(headers.iter().flatten().copied()) as usize;
            let tasks = headers.len();
            self.plan.sets.push(TaskSet { shader, first_header, tasks, width, height });
        }
    }

    /// Returns the offset of the words.
    fn append(&mut self, words: impl IntoIterator<Item = u32>) -> u32 {
        let offset = self.plan.code.len() as u32;
        for word in words {
            extend_wiping(&mut self.plan.code, &[word]);
        }
        offset
    }
}

/// Up to four bytes, the first as the lowest.
fn word(bytes: &[u8]) -> u32 {
    bytes.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte))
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
        let plan = Plan::new(&builder.finish(0, 6), Methods::all(Method::Masks));
        assert_eq!(plan.sets.iter().map(|set| set.tasks).collect::<Vec<_>>(), [2, 2, 1]);
    }

    #[test]
    fn many_rounds_take_tables_and_few_take_masks_and_few_slots_are_multiplied() {
        let shaders = |slots, rounds| {
            let program = random::rounds_of_bits(&mut Random::new(0), (slots, 1), rounds, 8);
            let plan =
                Plan::new(&program, Methods { multiply: Method::Masks, xor: Method::Tables });
            plan.sets.iter().map(|set| (set.shader, set.tasks)).collect::<Vec<_>>()
        };
        let [masks, tables] = Method::ALL.map(Shader::Xor);
        assert_eq!(shaders(100, 1), [(masks, 1)]);
        assert_eq!(shaders(100, 20), [(tables, 32)]);
        assert_eq!(shaders(100, 67), [(masks, 3), (tables, 64)]);
        assert_eq!(shaders(8, 2), [(Shader::Multiply(Step::Fold, Tile::Eight, Method::Masks), 2)]);
    }

    /// Pads are rows of bits, and must not show in the work.
    #[test]
    fn the_code_for_keys_does_not_depend_on_their_bits() {
        let [first, second] = [0, 1].map(|seed| {
            let program = random::rounds_of_bits(&mut Random::new(seed), (50, 3), 150, 1);
            Plan::new(&program, Methods::all(Method::Tables))
        });
        assert!(first.rows.rows.is_empty() && first.code == second.code);
    }
}
