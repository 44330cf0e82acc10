//! The product of a matrix of bits with blocks, by the method of the four Russians.
//!
//! For a narrow tile of a few inputs, a table holds the XORs of all their subsets. An output then
//! adds one entry of it, where it would have added each input. The tables of a *batch* of inputs
//! stay in the first-level cache while all the outputs stream past them.
//!
//! As in `sweep`, everything is inlined into a function that enables an instruction set.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use std::mem::MaybeUninit;
use std::ops::{Range, RangeInclusive};

use zeroize::Zeroizing;

use super::Mode::{self, Add, Set};
use super::prefetch::{CACHE_LINE, Lookahead};
use super::vector::Vector;
use crate::field::BitMatrix;

/// The bytes of each block that one table entry holds. Wider entries leave room for fewer tables.
const TILE: usize = CACHE_LINE;
/// The tables whose picks share a word. Loading each pick by itself would take load slots.
const QUAD: usize = 4;
/// The quads of tables in a full batch. An output is loaded and stored once for them all.
const QUADS: usize = 3;
/// The inputs of one table. With the most, a batch's tables take 24 KiB.
const BITS: RangeInclusive<usize> = 2..=5;
/// The outputs between two turns of prefetching. Many prefetches at once would stall the core.
const BURST: usize = 16;
/// What it costs to make a table's entry, in lookups.
const ENTRY_COST: f64 = 2.0;

/// How many inputs each table takes, for a product with so many outputs.
fn table_bits(outputs: usize) -> usize {
    let cost = |&bits: &usize| table_cost(bits, outputs) / bits as f64;
    BITS.min_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap_or(*BITS.end())
}

fn table_cost(bits: usize, outputs: usize) -> f64 {
    outputs as f64 + ENTRY_COST * f64::from(1 << bits)
}

/// A product with so many outputs takes its inputs in multiples of this. Fewer cost as much.
pub(crate) fn xor_step(outputs: usize) -> usize {
    QUAD * table_bits(outputs)
}

/// The time of a product, in lookups of one table entry.
pub(crate) fn xor_cost(inputs: usize, outputs: usize) -> f64 {
    let quads = inputs.div_ceil(xor_step(outputs));
    let loads_and_stores = 2 * outputs * quads.div_ceil(QUADS);
    (quads * QUAD) as f64 * table_cost(table_bits(outputs), outputs) + loads_and_stores as f64
}

/// A matrix of bits, as the entries that each output picks from the tables.
#[derive(Default)]
pub(crate) struct Picks {
    rows: Vec<usize>,
    columns: Range<usize>,
    bits: usize,
    /// By batch, then output, then quad. Each has four offsets of 16 bits, in bytes from the first
    /// table. They spell out pads.
    words: Zeroizing<Vec<u64>>,
}

impl Picks {
    /// Takes these rows and columns of `matrix`, which is the same in every call.
    pub(crate) fn select(&mut self, matrix: &BitMatrix, rows: &[usize], columns: Range<usize>) {
        if self.rows == rows && self.columns == columns {
            return;
        }
        let bits = table_bits(rows.len());
        let step = xor_step(rows.len());
        let count = columns.len().div_ceil(step) * rows.len();
        if self.words.capacity() < count {
            // Growing in place would leave a copy behind.
            self.words = Zeroizing::new(Vec::with_capacity(count));
        }
        self.words.clear();
        let until = |end: usize| end.min(columns.end);
        for batch in columns.clone().step_by(QUADS * step) {
            for &row in rows {
                for (quad, first) in (batch..until(batch + QUADS * step)).step_by(step).enumerate()
                {
                    let window = matrix.window(row, first..until(first + step)) as usize;
                    let offset = |table: usize| {
                        let entry = (window >> (table * bits)) % (1 << bits);
                        (((((quad * QUAD + table) << bits) + entry) * TILE) as u64) << (16 * table)
                    };
                    self.words.push((0..QUAD).map(offset).sum());
                }
            }
        }
        rows.clone_into(&mut self.rows);
        self.columns = columns;
        self.bits = bits;
    }

    /// The numbers of inputs and of outputs.
    pub(super) fn shape(&self) -> (usize, usize) {
        (self.columns.len(), self.rows.len())
    }
}

/// The first `len` bytes of `outputs[o] = or += sum of the inputs that row o picks`.
///
/// It is *sound* if `picks` has that shape, with at least one input and one output, those bytes of
/// every input are readable and of every output writable, and no output overlaps another block.
#[derive(Clone, Copy)]
pub(super) struct BitProduct<'a> {
    pub(super) picks: &'a Picks,
    pub(super) inputs: &'a [*const u8],
    pub(super) outputs: &'a [*mut u8],
    /// Any addresses. As many bytes from each are fetched into the cache meanwhile, at an even pace.
    pub(super) upcoming: &'a [*const u8],
    pub(super) len: usize,
    pub(super) mode: Mode,
}

/// [`run`] for one instruction set, with the same conditions for safety.
pub(super) type Xor = unsafe fn(&BitProduct);

#[repr(C, align(64))]
struct Tables([u8; ((QUADS * QUAD) << *BITS.end()) * TILE]);

/// Runs a product. A tile is `WIDTH` vectors.
///
/// # Safety
///
/// The product is sound, and the CPU has the instruction set of `V`.
#[inline(always)]
pub(super) unsafe fn run<V: Vector, const WIDTH: usize>(product: &BitProduct) {
    const { assert!(size_of::<[V; WIDTH]>() == TILE) };
    let BitProduct { picks, inputs, outputs, upcoming, len, mode } = *product;
    let steps = inputs.len().div_ceil(QUAD * picks.bits) * outputs.len().div_ceil(BURST);
    let lines_per_step = upcoming.len().div_ceil(steps);
    let mut upcoming = Lookahead::new(upcoming, len);
    let mut tables = MaybeUninit::<Tables>::uninit();
    let tables = tables.as_mut_ptr().cast::<[V; WIDTH]>();
    let bits = picks.bits;
    // SAFETY: the tables have room for the most bits. An output picks only entries that `tabulate`
    // wrote, or else the first of a table, which stays zero. The caller vouches for the rest.
    unsafe {
        for table in 0..QUADS * QUAD {
            tables.add(table << bits).write([V::zero(); WIDTH]);
        }
        for at in (0..len).step_by(TILE) {
            let mut rest = inputs;
            let part = TILE.min(len - at);
            let mut words = picks.words.as_ptr();
            let mut mode = mode;
            while !rest.is_empty() {
                let mut count = 0;
                while count < QUADS * QUAD && !rest.is_empty() {
                    let few;
                    (few, rest) = rest.split_at(bits.min(rest.len()));
                    // Constant arguments, here and below, keep their choices out of the loops.
                    match part {
                        TILE => tabulate(tables.add(count << bits), few, at, TILE),
                        _ => tabulate(tables.add(count << bits), few, at, part),
                    }
                    count += 1;
                }
                let quads = count.div_ceil(QUAD);
                for outputs in outputs.chunks(BURST) {
                    upcoming.fetch(lines_per_step * quads);
                    match (quads, part, mode) {
                        (QUADS, TILE, Add) => pick(tables, words, outputs, at, QUADS, TILE, Add),
                        (QUADS, TILE, Set) => pick(tables, words, outputs, at, QUADS, TILE, Set),
                        (_, TILE, _) => pick(tables, words, outputs, at, quads, TILE, mode),
                        _ => pick(tables, words, outputs, at, quads, part, mode),
                    }
                    words = words.add(quads * outputs.len());
                }
                mode = Add;
            }
        }
    }
}

/// Fills a table with the XORs of all subsets of some inputs, for `part` bytes from offset `at`.
///
/// # Safety
///
/// Those bytes of the inputs are readable, and the CPU has the instruction set of `V`. The table has
/// room for all the subsets, and for at least four.
#[inline(always)]
unsafe fn tabulate<V: Vector, const WIDTH: usize>(
    table: *mut [V; WIDTH],
    inputs: &[*const u8],
    at: usize,
    part: usize,
) {
    // SAFETY: the caller vouches for the bytes, the table and the CPU.
    unsafe {
        let zero = [V::zero(); WIDTH];
        let mut tiles = [zero; *BITS.end()];
        for index in 0..tiles.len() {
            if index < inputs.len() {
                tiles[index] = load(inputs[index].add(at), part);
            }
        }
        let [a, b, c, d, e] = tiles;
        let low = [zero, a, b, add(a, b)];
        extend(table, low, zero);
        if inputs.len() > 2 {
            extend(table.add(4), low, c);
        }
        if inputs.len() > 3 {
            extend(table.add(8), low, d);
            extend(table.add(12), low, add(c, d));
        }
        if inputs.len() > 4 {
            extend(table.add(16), low, e);
            extend(table.add(20), low, add(c, e));
            extend(table.add(24), low, add(d, e));
            extend(table.add(28), low, add(add(c, d), e));
        }
    }
}

/// Writes the four entries that have the same sum, `high`, of all but the first two inputs.
///
/// # Safety
///
/// Four entries are writable, and the CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn extend<V: Vector, const WIDTH: usize>(
    entries: *mut [V; WIDTH],
    low: [[V; WIDTH]; 4],
    high: [V; WIDTH],
) {
    for index in 0..low.len() {
        // SAFETY: the caller vouches for the entries and the CPU.
        unsafe { entries.add(index).write(add(low[index], high)) };
    }
}

/// Gives `part` bytes of each output, from offset `at`, the entries that its `quads` words pick.
///
/// # Safety
///
/// Those bytes are writable, the CPU has the instruction set of `V`, and there are `quads` words for
/// each output, which pick entries that are written.
#[inline(always)]
unsafe fn pick<V: Vector, const WIDTH: usize>(
    tables: *const [V; WIDTH],
    words: *const u64,
    outputs: &[*mut u8],
    at: usize,
    quads: usize,
    part: usize,
    mode: Mode,
) {
    for (index, output) in outputs.iter().enumerate() {
        // SAFETY: the caller vouches for the bytes, the words, the entries and the CPU.
        unsafe {
            let output = output.add(at);
            let mut sum = if mode == Add { load(output, part) } else { [V::zero(); WIDTH] };
            for quad in 0..quads {
                let word = *words.add(index * quads + quad);
                for table in 0..QUAD {
                    sum = add(
                        sum,
                        tables.byte_add(usize::from((word >> (16 * table)) as u16)).read(),
                    );
                }
            }
            store(sum, output, part);
        }
    }
}

/// # Safety
///
/// The CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn add<V: Vector, const WIDTH: usize>(mut sum: [V; WIDTH], term: [V; WIDTH]) -> [V; WIDTH] {
    for lane in 0..WIDTH {
        // SAFETY: the caller vouches for the CPU.
        sum[lane] = unsafe { sum[lane].add(term[lane]) };
    }
    sum
}

/// # Safety
///
/// `part` bytes are readable, and the CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn load<V: Vector, const WIDTH: usize>(from: *const u8, part: usize) -> [V; WIDTH] {
    let mut tile = [V::zero(); WIDTH];
    for lane in 0..WIDTH {
        let start = lane * size_of::<V>();
        // SAFETY: no more than `part` bytes are read, and a vector is plain bytes.
        unsafe {
            if start + size_of::<V>() <= part {
                tile[lane] = from.add(start).cast::<V>().read_unaligned();
            } else if start < part {
                tile[lane] = V::load_part(from.add(start), part - start);
            }
        }
    }
    tile
}

/// # Safety
///
/// `part` bytes are writable, and the CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn store<V: Vector, const WIDTH: usize>(tile: [V; WIDTH], to: *mut u8, part: usize) {
    for lane in 0..WIDTH {
        let start = lane * size_of::<V>();
        // SAFETY: no more than `part` bytes are written.
        unsafe {
            if start + size_of::<V>() <= part {
                to.add(start).cast::<V>().write_unaligned(tile[lane]);
            } else if start < part {
                tile[lane].store_part(to.add(start), part - start);
            }
        }
    }
}
