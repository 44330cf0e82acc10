//! Builds a [`Program`], dropping the work that cannot change its result.
//!
//! Schemes therefore write their equations in full. Terms that vanish when few users ask, and
//! messages that one user never needs, cost nothing at run time.

use std::collections::BTreeMap;
use std::ops::Range;

use super::rows::Rows;
use super::{Block, Fold, Product, Products, Program, Recipe};
use crate::field::Matrix;

/// A coefficient vector over the slots. `None` stands for zero, which needs no work.
#[derive(Clone, Copy)]
pub(crate) struct Row(Option<u32>);

pub(crate) struct Builder {
    slots: usize,
    lanes: Vec<Range<usize>>,
    /// Outputs and matrix by inputs: maps that read the same blocks become one product.
    maps: BTreeMap<Vec<Block>, (Vec<Block>, Vec<u8>)>,
    rows: Rows,
    /// One for each block of a slot.
    folds: Vec<Fold>,
    products: Products,
    loaded_blocks: usize,
    work_blocks: usize,
}

impl Builder {
    /// Starts a program whose workspace begins with `loaded_blocks` inputs.
    pub(crate) fn new(slots: usize, slot_blocks: usize, loaded_blocks: usize) -> Self {
        let fold = |source| Fold { source: source as Block, ..Fold::default() };
        Self {
            slots,
            lanes: Vec::new(),
            maps: BTreeMap::new(),
            rows: Rows::new(slots),
            folds: (0..slot_blocks).map(fold).collect(),
            products: Products::default(),
            loaded_blocks,
            work_blocks: loaded_blocks,
        }
    }

    /// Adds `count` zero blocks to the workspace and returns the first.
    pub(crate) fn allocate(&mut self, count: usize) -> Block {
        self.work_blocks += count;
        (self.work_blocks - count) as Block
    }

    /// Adds a lane of `count` blocks for each slot, unless it would be empty, and returns the first.
    pub(crate) fn lane(&mut self, count: usize) -> Block {
        let first = self.lanes.last().map_or(0, |lane| lane.end);
        if count > 0 {
            self.lanes.push(first..first + count);
        }
        first as Block
    }

    /// A row of public coefficients. If all are zero, folds by it are dropped.
    pub(crate) fn row(&mut self, coefficients: &[u8]) -> Row {
        Row(is_nonzero(coefficients).then(|| self.rows.push(coefficients, None)))
    }

    /// A row whose folds take the same steps whatever it holds.
    pub(crate) fn secret_row(&mut self, coefficients: &[u8]) -> Row {
        Row(Some(self.rows.push(coefficients, None)))
    }

    /// A row of zeros and ones, which a back end can fold by XOR. It may be secret.
    pub(crate) fn bit_row(&mut self, bits: &[u8]) -> Row {
        let recipe = Recipe { bits: self.rows.push_bits([bits].into_iter()), weights: &[1] };
        Row(Some(self.rows.push(bits, Some(recipe))))
    }

    /// The public rows of `weights * bits`, where `bits` holds only zeros and ones.
    pub(crate) fn mixed_rows(&mut self, weights: &Matrix, bits: &Matrix) -> Vec<Row> {
        let product = weights.times(bits);
        let bits = self.rows.push_bits(bits.rows());
        let row = |(coefficients, weights)| {
            let recipe = Recipe { bits: bits.clone(), weights };
            Row(is_nonzero(coefficients).then(|| self.rows.push(coefficients, Some(recipe))))
        };
        product.rows().zip(weights.rows()).map(row).collect()
    }

    /// In every slot: `lane block output = sum of coefficients[i] * slot block inputs[i]`.
    pub(crate) fn map(&mut self, output: Block, inputs: &[Block], coefficients: &[u8]) {
        assert!(!inputs.is_empty() && inputs.len() == coefficients.len());
        let (outputs, matrix) = self.maps.entry(inputs.to_vec()).or_default();
        outputs.push(output);
        matrix.extend_from_slice(coefficients);
    }

    /// `work[target] += sum over slots n of row[n] * slot[n][source]`, before any product.
    pub(crate) fn fold(&mut self, target: Block, row: Row, source: Block) {
        if let Row(Some(row)) = row {
            let fold = &mut self.folds[source as usize];
            fold.rows.push(row);
            fold.targets.push(target);
        }
    }

    /// `work[outputs] += matrix * work[inputs]`, with a row of `matrix` for each output.
    pub(crate) fn product(&mut self, outputs: &[Block], matrix: &[u8], inputs: &[Block]) {
        self.products.push(inputs, outputs, matrix);
    }

    /// `work[target] += sum of coefficient * work[block]`.
    pub(crate) fn sum(&mut self, target: Block, terms: impl IntoIterator<Item = (u8, Block)>) {
        let terms = terms.into_iter().filter(|&(coefficient, _)| coefficient != 0);
        let (coefficients, inputs): (Vec<u8>, Vec<Block>) = terms.unzip();
        self.product(&[target], &coefficients, &inputs);
    }

    /// Ends the program, with `count` workspace blocks from `first` as its result.
    ///
    /// # Panics
    ///
    /// If a scheme broke one of the rules that [`Program`] states. No input can cause that.
    pub(crate) fn finish(mut self, first: Block, count: usize) -> Program {
        let output = first as usize..first as usize + count;
        let products = self.without_zero_inputs();
        let mut needed = vec![false; self.work_blocks];
        needed[output.clone()].fill(true);
        let products = without_unneeded_outputs(&products, &mut needed);

        let slot_blocks = self.folds.len();
        for fold in &mut self.folds {
            let terms = fold.rows.iter().zip(&fold.targets);
            (fold.rows, fold.targets) = terms.filter(|&(_, &to)| needed[to as usize]).unzip();
        }
        self.folds.retain(|fold| !fold.targets.is_empty());

        let mut maps = Products::default();
        for (inputs, (outputs, matrix)) in &self.maps {
            maps.push(inputs, outputs, matrix);
        }
        let reads_slots = !self.folds.is_empty() || !self.maps.is_empty();
        let program = Program {
            slots: if reads_slots { self.slots } else { 0 },
            slot_blocks,
            lanes: self.lanes,
            maps,
            rows: self.rows,
            folds: self.folds,
            products,
            loaded_blocks: self.loaded_blocks,
            work_blocks: self.work_blocks,
            output,
            public: false,
        };
        check(&program);
        program
    }

    /// The products, less the inputs that nothing has written yet or that no output uses.
    fn without_zero_inputs(&mut self) -> Products {
        let mut written = vec![false; self.work_blocks];
        written[..self.loaded_blocks].fill(true);
        for &target in self.folds.iter().flat_map(|fold| &fold.targets) {
            written[target as usize] = true;
        }
        let mut kept = Products::default();
        for product in std::mem::take(&mut self.products).iter() {
            let counts = |&column: &usize| {
                written[product.inputs[column] as usize]
                    && product.rows().any(|row| row[column] != 0)
            };
            let columns: Vec<usize> = (0..product.inputs.len()).filter(counts).collect();
            let inputs: Vec<Block> = columns.iter().map(|&column| product.inputs[column]).collect();
            let pick = |row| columns.iter().map(move |&column| <[u8]>::get(row, column));
            let matrix: Vec<u8> = product.rows().flat_map(pick).flatten().copied().collect();
            kept.push(&inputs, product.outputs, &matrix);
            if !inputs.is_empty() {
                for &output in product.outputs {
                    written[output as usize] = true;
                }
            }
        }
        kept
    }
}

fn is_nonzero(coefficients: &[u8]) -> bool {
    coefficients.iter().any(|&coefficient| coefficient != 0)
}

/// Keeps the outputs that reach a `needed` block, and marks what they are made from.
fn without_unneeded_outputs(products: &Products, needed: &mut [bool]) -> Products {
    let mut kept = Products::default();
    for product in products.iter().rev() {
        let mut outputs = Vec::new();
        let mut matrix = Vec::new();
        for (&output, row) in product.outputs.iter().zip(product.rows()) {
            if needed[output as usize] && is_nonzero(row) {
                outputs.push(output);
                matrix.extend_from_slice(row);
            }
        }
        kept.push(product.inputs, &outputs, &matrix);
        if !outputs.is_empty() {
            for &input in product.inputs {
                needed[input as usize] = true;
            }
        }
    }
    kept.reverse();
    kept
}

/// The CPU back end's raw pointers rest on these rules, so release builds check them too.
fn check(program: &Program) {
    let mut last_writer = vec![usize::MAX; program.work_blocks];
    let folds = program.folds.iter().map(|fold| (&[][..], &fold.targets[..]));
    let products = program.products.iter().map(|product| (product.inputs, product.outputs));
    for (step, (inputs, outputs)) in folds.chain(products).enumerate() {
        for &output in outputs {
            let previous = std::mem::replace(&mut last_writer[output as usize], step);
            assert!(previous != step, "a step writes a block twice");
        }
        let distinct = inputs.iter().all(|&input| last_writer[input as usize] != step);
        assert!(distinct, "a step writes a block that it reads");
    }

    let mut writes = vec![0; program.lane_blocks()];
    for Product { inputs, outputs, .. } in program.maps.iter() {
        assert!(inputs.iter().all(|&input| (input as usize) < program.slot_blocks));
        for &output in outputs {
            writes[output as usize] += 1;
        }
    }
    assert!(writes.iter().all(|&count| count == 1), "each lane block needs exactly one map");
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_that_cannot_reach_the_output_is_dropped() {
        let mut builder = Builder::new(2, 2, 1);
        let [never_written, unused, result] = [(); 3].map(|()| builder.allocate(1));
        let zero = builder.row(&[0, 0]);
        let row = builder.row(&[1, 2]);
        builder.fold(result, zero, 0);
        builder.fold(unused, row, 1);
        builder.sum(result, [(5, never_written), (7, 0)]);
        let program = builder.finish(result, 1);
        assert_eq!((program.slots(), program.cost()), (0, 1));
        assert_eq!(program.products().iter().next().unwrap().matrix, [7]);
    }

    #[test]
    fn a_secret_row_costs_the_same_when_it_is_zero() {
        for add_row in [Builder::secret_row, Builder::bit_row] {
            let mut builder = Builder::new(2, 1, 0);
            let result = builder.allocate(1);
            let row = add_row(&mut builder, &[0, 0]);
            builder.fold(result, row, 0);
            assert_eq!(builder.finish(result, 1).cost(), 2);
        }
    }

    #[test]
    fn maps_of_the_same_inputs_merge() {
        let mut builder = Builder::new(1, 2, 0);
        for coefficients in [[1, 2], [3, 4]] {
            let output = builder.lane(1);
            builder.map(output, &[0, 1], &coefficients);
        }
        let program = builder.finish(0, 0);
        let maps: Vec<_> = program.maps().iter().map(|map| map.matrix).collect();
        assert_eq!(maps, [[1, 2, 3, 4]]);
    }

    #[test]
    #[should_panic(expected = "writes a block that it reads")]
    fn a_product_in_place_is_refused() {
        let mut builder = Builder::new(0, 0, 1);
        builder.sum(0, [(2, 0)]);
        builder.finish(0, 1);
    }
}
