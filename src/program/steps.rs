//! The steps of a program, stored compactly.

use zeroize::Zeroize;

use super::Block;

/// For each `i`: `work[targets[i]] += sum over slots n of row(rows[i])[n] * slot[n][source]`.
#[derive(Clone, Default)]
pub(crate) struct Fold {
    pub(crate) source: Block,
    pub(crate) rows: Vec<u32>,
    pub(crate) targets: Vec<Block>,
}

/// One matrix product. There is at least one input and one output.
#[derive(Clone, Copy)]
pub(crate) struct Product<'a> {
    pub(crate) inputs: &'a [Block],
    pub(crate) outputs: &'a [Block],
    /// Row-major, with a row for each output and a column for each input.
    pub(crate) matrix: &'a [u8],
}

impl<'a> Product<'a> {
    /// The coefficients of each output.
    pub(crate) fn rows(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        self.matrix.chunks_exact(self.inputs.len())
    }
}

/// A list of products. Programs have up to a million small ones, so they share three allocations.
#[derive(Default)]
pub(crate) struct Products {
    spans: Vec<Span>,
    blocks: Vec<Block>,
    coefficients: Vec<u8>,
}

struct Span {
    first_block: u32,
    first_coefficient: u32,
    inputs: u32,
    outputs: u32,
}

impl Products {
    pub(super) fn push(&mut self, inputs: &[Block], outputs: &[Block], matrix: &[u8]) {
        assert_eq!(matrix.len(), inputs.len() * outputs.len());
        if matrix.is_empty() {
            return;
        }
        let narrow = |count: usize| u32::try_from(count).expect("the limits keep programs small");
        self.spans.push(Span {
            first_block: narrow(self.blocks.len()),
            first_coefficient: narrow(self.coefficients.len()),
            inputs: narrow(inputs.len()),
            outputs: narrow(outputs.len()),
        });
        self.blocks.extend(inputs.iter().chain(outputs));
        crate::field::extend_wiping(&mut self.coefficients, matrix);
    }

    pub(super) fn reverse(&mut self) {
        self.spans.reverse();
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = Product<'_>> {
        self.spans.iter().map(|span| {
            let width = span.inputs as usize;
            let height = span.outputs as usize;
            let (inputs, rest) = self.blocks[span.first_block as usize..].split_at(width);
            let matrix = &self.coefficients[span.first_coefficient as usize..][..width * height];
            Product { inputs, outputs: &rest[..height], matrix }
        })
    }

    /// The number of coefficients in all the products.
    pub(crate) fn terms(&self) -> usize {
        self.coefficients.len()
    }
}

/// A decoder's coefficients can give away its demand.
impl Drop for Products {
    fn drop(&mut self) {
        self.coefficients.zeroize();
    }
}
