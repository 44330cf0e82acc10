//! The shapes, sizes and memory layouts that are measured.

use std::fmt;

use reed_solomon_erasure::galois_8::ReedSolomon;

use crate::product::Product;

/// Inputs and outputs.
const SHAPES: [(usize, usize); 5] = [(10, 4), (20, 1), (20, 11), (32, 8), (128, 16)];
const SIZES: [Size; 4] = [Size::KiB(4), Size::KiB(64), Size::KiB(1024), Size::Spill];
/// The folds of a delivery with K' = 8 and t = 2, in one round and in 16.
const ENGINE_SHAPES: [(usize, usize); 2] = [(8, 6), (48, 96)];
/// That delivery's block, and the blocks in a stripe of one slot.
const ENGINE_BLOCK: usize = 4032;
const ENGINE_SUBFILES: usize = 28;
const PAGE: usize = 4096;
/// The least input of a case that spills: several times a large last-level cache.
const SPILL_BYTES: usize = 256 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// Blocks lie end to end at a power-of-two stride, so they contend for the same cache sets.
    Packed,
    /// Each block starts five cache lines after the last one ends.
    Staggered,
    /// The blocks lie a stripe apart, as the engine's inputs do.
    Engine,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Size {
    KiB(usize),
    Spill,
    Engine,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub layout: Layout,
    pub inputs: usize,
    pub outputs: usize,
    pub size: Size,
}

pub fn cases() -> impl Iterator<Item = Case> {
    let mut cases = Vec::new();
    for layout in [Layout::Packed, Layout::Staggered] {
        for (inputs, outputs) in SHAPES {
            cases.extend(SIZES.map(|size| Case { layout, inputs, outputs, size }));
        }
    }
    for (inputs, outputs) in ENGINE_SHAPES {
        cases.push(Case { layout: Layout::Engine, inputs, outputs, size: Size::Engine });
    }
    cases.into_iter()
}

impl Case {
    pub fn block_len(self) -> usize {
        match self.size {
            Size::KiB(kib) => kib << 10,
            Size::Spill => SPILL_BYTES.div_ceil(self.inputs).next_power_of_two(),
            Size::Engine => ENGINE_BLOCK,
        }
    }

    pub fn input_bytes(self) -> usize {
        self.inputs * self.block_len()
    }

    fn stride(self) -> usize {
        match self.layout {
            Layout::Packed => self.block_len(),
            Layout::Staggered => self.block_len() + 320,
            Layout::Engine => self.block_len() * ENGINE_SUBFILES,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Packed => "packed",
            Self::Staggered => "staggered",
            Self::Engine => "engine",
        })
    }
}

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::KiB(kib @ ..1024) => write!(formatter, "{kib}KiB"),
            Self::KiB(kib) => write!(formatter, "{}MiB", kib >> 10),
            Self::Spill => formatter.write_str("spill"),
            Self::Engine => write!(formatter, "{ENGINE_BLOCK}B"),
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}to{}/{}", self.layout, self.inputs, self.outputs, self.size)
    }
}

/// The matrix and the buffers that all the contenders of a case share.
pub struct Workload {
    case: Case,
    pub matrix: Vec<u8>,
    /// From `start`: the inputs, then the outputs.
    bytes: Vec<u8>,
    start: usize,
    expected: Vec<Vec<u8>>,
}

impl Workload {
    pub fn new(case: Case) -> Self {
        let (mut bytes, start) = page_aligned((case.inputs + case.outputs) * case.stride());
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let encode = |inputs: &[&[u8]]| {
            let mut blocks = vec![vec![0; inputs[0].len()]; case.outputs];
            let code = ReedSolomon::new(case.inputs, case.outputs).unwrap();
            code.encode_sep(inputs, &mut blocks).unwrap();
            blocks
        };
        // A linear code's parity for the identity matrix is its own matrix.
        let mut identity = vec![0; case.inputs * case.inputs];
        for one in identity.iter_mut().step_by(case.inputs + 1) {
            *one = 1;
        }
        let matrix = encode(&identity.chunks(case.inputs).collect::<Vec<_>>()).concat();

        let mut workload = Self { case, matrix, bytes, start, expected: Vec::new() };
        workload.expected = encode(&workload.blocks().0);
        workload
    }

    /// The inputs and the outputs.
    pub fn blocks(&mut self) -> (Vec<&[u8]>, Vec<&mut [u8]>) {
        let case = self.case;
        let len = self.case.block_len();
        let strides = self.bytes[self.start..].chunks_exact_mut(case.stride());
        let mut blocks = strides.map(|stride| &mut stride[..len]);
        let inputs = blocks.by_ref().take(case.inputs).map(|block| &*block).collect();
        (inputs, blocks.take(case.outputs).collect())
    }

    /// Whether `product` turns dirty outputs into those of reed-solomon-erasure.
    pub fn is_solved_by(&mut self, product: &Product) -> bool {
        let expected = std::mem::take(&mut self.expected);
        let (inputs, mut outputs) = self.blocks();
        // A peer's first use tries several ways, and the one that it keeps must be right by itself.
        product(&inputs, &mut outputs, 0);
        for block in &mut outputs {
            block.fill(0xA5);
        }
        product(&inputs, &mut outputs, 1);
        let solved = outputs == expected;
        self.expected = expected;
        solved
    }
}

/// A buffer, and the offset in it of `len` bytes that start on a page.
pub fn page_aligned(len: usize) -> (Vec<u8>, usize) {
    let bytes = vec![0; len + PAGE];
    let start = bytes.as_ptr().align_offset(PAGE);
    (bytes, start)
}
