//! Products whose matrix is all bits, for an eighth of a multiply-add for each coefficient.
//!
//! *Turning* eight blocks transposes their bits, so that one byte has the same bit of all eight.
//! Eight rows of bits over those blocks are then one map of that byte, and the product is a general
//! one with an eighth of the rows. Turning is its own inverse, so it also gives back the sums.
//! No branch and no address depends on a bit of the matrix.

#![allow(clippy::needless_range_loop, reason = "one index addresses several arrays of registers")]

use std::slice;

use bytemuck::{Pod, Zeroable};
use zeroize::Zeroize;

use super::Mode;
use super::accumulate::{Terms, accumulate};
use super::maps::{ByteMap, transposed};
use super::prefetch::{CACHE_LINE, Lookahead, fetch};
use super::vector::{Multiplier, Vector};
use crate::field::BitMatrix;

/// The eights of rows whose sums are in registers at once.
const MOST_OUTPUTS: usize = 4;
/// How far ahead inputs are fetched while a tile is filled.
const EIGHTS_AHEAD: usize = 4;
/// A turned tile is read once for every few rounds, so it must stay in the core's own cache.
const TILE_BYTES: usize = 256 << 10;
const NARROWEST_TILE: usize = 256;
pub(crate) const WIDEST_TILE: usize = 4096;

/// The most bytes of each of so many inputs that one product should take.
pub(crate) fn widest_tile(inputs: usize) -> usize {
    (TILE_BYTES / inputs.max(1)).clamp(NARROWEST_TILE, WIDEST_TILE) / CACHE_LINE * CACHE_LINE
}

/// The width that cuts blocks of `len` into tiles of about equal width.
pub(crate) fn tile_width(inputs: usize, len: usize) -> usize {
    len.div_ceil(len.div_ceil(widest_tile(inputs))).next_multiple_of(CACHE_LINE)
}

/// Memory that is aligned for any vector and any map.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u64; CACHE_LINE / size_of::<u64>()]);

/// A matrix of bits as one kernel's maps: one for each eight rows and each eight columns.
pub(crate) struct BitMaps {
    pub(super) row_eights: usize,
    pub(super) column_eights: usize,
    lines: Vec<Line>,
}

impl BitMaps {
    fn new<Map: ByteMap>(bits: &BitMatrix) -> Self {
        let row_eights = bits.height().div_ceil(8);
        let column_eights = bits.width().div_ceil(8);
        let bytes = row_eights * column_eights * size_of::<Map>();
        let mut lines = vec![Line::zeroed(); bytes.div_ceil(CACHE_LINE)];
        let mut maps = bytemuck::cast_slice_mut::<Line, Map>(&mut lines).iter_mut();
        for top in (0..bits.height()).step_by(8) {
            for (eight, map) in (0..column_eights).zip(&mut maps) {
                let mut rows = [0; 8];
                for row in top..bits.height().min(top + 8) {
                    rows[row - top] = bits.window(row, 8 * eight..8 * eight + 8) as u8;
                }
                *map = Map::from_images(transposed(rows));
            }
        }
        Self { row_eights, column_eights, lines }
    }
}

/// The rows may be pads.
impl Drop for BitMaps {
    fn drop(&mut self) {
        bytemuck::cast_slice_mut::<Line, u64>(&mut self.lines).zeroize();
    }
}

/// `outputs[o] = or += the sum of the inputs that row o selects`, for `len` bytes.
///
/// It is *sound* if those bytes of every input are readable, those of every output that is not null
/// are writable, and no output overlaps another block.
pub(crate) struct BitProduct<'a> {
    /// Each stands for eight rows of the matrix, and for the next eight outputs.
    pub(crate) row_eights: &'a [usize],
    /// The eight of the matrix's columns that the first eight inputs stand for.
    pub(crate) first_eight: usize,
    pub(crate) inputs: &'a [*const u8],
    /// A row that is not wanted has a null pointer.
    pub(crate) outputs: &'a [*mut u8],
    pub(crate) len: usize,
    pub(crate) mode: Mode,
}

/// The room that a product of so many inputs works in, if an operand takes so many vectors.
pub(super) fn scratch_len(operand_vectors: usize, inputs: usize, len: usize) -> usize {
    let eights = operand_vectors * panel_stride(inputs.div_ceil(8)) + MOST_OUTPUTS;
    eights * 8 * len.next_multiple_of(CACHE_LINE)
}

/// Inputs that lie whole pages apart, as mapped files do, share a few of the cache's sets. A whole
/// tile of them would be evicted before its turn.
fn are_spread(inputs: &[*const u8]) -> bool {
    const PAGE: usize = 4096;
    let middle = &inputs[inputs.len() / 2..];
    middle.iter().take(8).any(|input| input.addr() % PAGE != middle[0].addr() % PAGE)
}

/// In eights. An odd distance spreads the panels over the cache's sets.
fn panel_stride(eights: usize) -> usize {
    eights | 1
}

/// One kernel's product of bits.
pub(super) struct Turned {
    pub(super) map_bytes: usize,
    pub(super) operand_vectors: usize,
    pub(super) maps: fn(&BitMatrix) -> BitMaps,
    pub(super) run: Run,
}

/// [`run`] for one multiplier, with the same conditions for safety.
type Run = unsafe fn(&BitMaps, &BitProduct, *mut u8);

impl Turned {
    /// `run` must be for `M` too.
    pub(super) const fn new<M: Multiplier>(run: Run) -> Self {
        Self {
            map_bytes: size_of::<M::Map>(),
            operand_vectors: size_of::<M::Operand>() / size_of::<M::Vector>(),
            maps: BitMaps::new::<M::Map>,
            run,
        }
    }
}

/// # Safety
///
/// The product is sound, and its inputs and outputs are whole eights within `maps`, which were made
/// for `M`. `scratch` starts a cache line, and has [`scratch_len`] bytes that nothing else uses. The
/// CPU has the instruction set of `M`.
#[inline(always)]
pub(super) unsafe fn run<M: Multiplier, const WIDTH: usize>(
    maps: &BitMaps,
    product: &BitProduct,
    scratch: *mut u8,
) {
    let columns = product.len.div_ceil(size_of::<M::Vector>());
    let eights = product.inputs.len() / 8;
    let tile = Tile::<M, WIDTH> { start: scratch.cast(), eights, panels: 8 * columns / WIDTH };
    let all_maps = maps.lines.as_ptr().cast::<M::Map>();
    let steps = product.row_eights.len().div_ceil(MOST_OUTPUTS) * tile.panels;
    let next_tile = if are_spread(product.inputs) { product.inputs } else { &[] };
    let mut inputs_ahead = Lookahead::new(next_tile, product.len..2 * product.len, steps);
    // SAFETY: the tile and then the sums fill no more than `scratch_len`, and the caller vouches for
    // the rest.
    unsafe {
        tile.fill(product.inputs, product.len);
        let sums = tile.panel(tile.panels).cast::<[M::Vector; WIDTH]>();
        let batches = product.row_eights.chunks(MOST_OUTPUTS);
        for (row_eights, outputs) in batches.zip(product.outputs.chunks(8 * MOST_OUTPUTS)) {
            let mut rows = [all_maps; MOST_OUTPUTS];
            for (row, &eight) in rows.iter_mut().zip(row_eights) {
                *row = all_maps.add(eight * maps.column_eights + product.first_eight);
            }
            let targets: &[*const u8] =
                slice::from_raw_parts(outputs.as_ptr().cast(), outputs.len());
            let added_to = if product.mode == Mode::Add { targets } else { &[] };
            let mut outputs_ahead = Lookahead::new(added_to, 0..product.len, tile.panels);
            let fetch_some = &mut || {
                inputs_ahead.step();
                outputs_ahead.step();
            };
            match row_eights.len() {
                1 => tile.multiply::<1>(rows, sums, fetch_some),
                2 => tile.multiply::<2>(rows, sums, fetch_some),
                3 => tile.multiply::<3>(rows, sums, fetch_some),
                _ => tile.multiply::<MOST_OUTPUTS>(rows, sums, fetch_some),
            }
            for (index, outputs) in outputs.as_chunks::<8>().0.iter().enumerate() {
                turn_back(sums.add(index * tile.panels).cast::<[M::Vector; 8]>(), outputs, product);
            }
        }
    }
}

/// The inputs, turned. One vector of eight inputs turns into eight vectors, which go to consecutive
/// *panels*. A panel has `WIDTH` of each eight, as operands, so that a product reads it in one run.
struct Tile<M: Multiplier, const WIDTH: usize> {
    start: *mut [M::Operand; WIDTH],
    eights: usize,
    panels: usize,
}

impl<M: Multiplier, const WIDTH: usize> Tile<M, WIDTH> {
    #[inline(always)]
    fn panel(&self, index: usize) -> *mut [M::Operand; WIDTH] {
        self.start.wrapping_add(index * panel_stride(self.eights))
    }

    /// # Safety
    ///
    /// As for [`run`], with its inputs and their length.
    #[inline(always)]
    unsafe fn fill(&self, inputs: &[*const u8], len: usize) {
        let size = size_of::<M::Vector>();
        let (eights, _) = inputs.as_chunks::<8>();
        for (eight, &inputs) in eights.iter().enumerate() {
            // After the last eight come the next tile's first.
            let ahead = eight + EIGHTS_AHEAD;
            let skipped = ahead / eights.len() * len;
            let upcoming = eights[ahead % eights.len()].map(|input| input.wrapping_add(skipped));
            // SAFETY: each column lies within `len`, and the caller vouches for the rest.
            unsafe {
                for column in 0..len / size {
                    self.fill_column(eight, inputs, upcoming, column, None);
                }
                if !len.is_multiple_of(size) {
                    self.fill_column(eight, inputs, upcoming, len / size, Some(len % size));
                }
            }
        }
    }

    /// # Safety
    ///
    /// As for [`Self::fill`], and the inputs have this column, or `part` bytes of it.
    #[inline(always)]
    unsafe fn fill_column(
        &self,
        eight: usize,
        inputs: [*const u8; 8],
        upcoming: [*const u8; 8],
        column: usize,
        part: Option<usize>,
    ) {
        let at = column * size_of::<M::Vector>();
        let mut vectors = [M::Vector::zero(); 8];
        // SAFETY: the caller vouches for the bytes and the CPU, and the tile has these panels.
        unsafe {
            for input in 0..8 {
                [vectors[input]] = M::Vector::load(inputs[input].add(at), part);
                if at.is_multiple_of(CACHE_LINE) {
                    fetch(upcoming[input].wrapping_add(at));
                }
            }
            turn(&mut vectors);
            for bit in 0..8 {
                let panel = self.panel(column * (8 / WIDTH) + bit / WIDTH);
                (*panel.add(eight))[bit % WIDTH] = M::operand(vectors[bit]);
            }
        }
    }

    /// Writes the turned sums of the first `OUTPUTS` of the `rows`, one output after another.
    ///
    /// # Safety
    ///
    /// The tile is filled, each of those rows has a map for each of its eights, `sums` has room, and
    /// the CPU has the instruction set of `M`.
    #[inline(always)]
    unsafe fn multiply<const OUTPUTS: usize>(
        &self,
        rows: [*const M::Map; MOST_OUTPUTS],
        sums: *mut [M::Vector; WIDTH],
        fetch_some: &mut impl FnMut(),
    ) {
        for index in 0..self.panels {
            fetch_some();
            let panel = Panel::<M, WIDTH> { start: self.panel(index), eights: self.eights, rows };
            let mut registers = [[M::Vector::zero(); WIDTH]; OUTPUTS];
            // SAFETY: the caller vouches for all of it.
            unsafe {
                accumulate(&panel, &mut registers);
                for output in 0..OUTPUTS {
                    sums.add(output * self.panels + index).write(registers[output]);
                }
            }
        }
    }
}

/// A panel of a filled tile, and some rows of maps for its eights.
struct Panel<M: Multiplier, const WIDTH: usize> {
    start: *const [M::Operand; WIDTH],
    eights: usize,
    rows: [*const M::Map; MOST_OUTPUTS],
}

impl<M: Multiplier, const WIDTH: usize> Terms<M, WIDTH> for Panel<M, WIDTH> {
    #[inline(always)]
    fn inputs(&self) -> usize {
        self.eights
    }

    #[inline(always)]
    unsafe fn operands(&self, input: usize) -> [M::Operand; WIDTH] {
        // SAFETY: the panel has every input.
        unsafe { self.start.add(input).read() }
    }

    #[inline(always)]
    unsafe fn map(&self, output: usize, input: usize) -> &M::Map {
        // SAFETY: each row has a map for every input.
        unsafe { &*self.rows[output].add(input) }
    }
}

/// Gives eight outputs their sums.
///
/// # Safety
///
/// As for [`run`]. The outputs are the product's, and `sums` has a column for each of their vectors.
#[inline(always)]
unsafe fn turn_back<V: Vector>(sums: *const [V; 8], outputs: &[*mut u8; 8], product: &BitProduct) {
    let size = size_of::<V>();
    let whole = product.len / size;
    // SAFETY: each column lies within `len`, and the caller vouches for the rest.
    unsafe {
        for column in 0..whole {
            turn_column_back(sums.add(column), outputs, column * size, None, product.mode);
        }
        if !product.len.is_multiple_of(size) {
            let part = Some(product.len % size);
            turn_column_back(sums.add(whole), outputs, whole * size, part, product.mode);
        }
    }
}

/// # Safety
///
/// As for [`turn_back`], and the outputs have a vector from offset `at`, or `part` bytes.
#[inline(always)]
unsafe fn turn_column_back<V: Vector>(
    sums: *const [V; 8],
    outputs: &[*mut u8; 8],
    at: usize,
    part: Option<usize>,
    mode: Mode,
) {
    // SAFETY: the caller vouches for the bytes and the CPU.
    unsafe {
        let mut vectors = V::load::<8>(sums.cast(), None);
        turn(&mut vectors);
        for output in 0..8 {
            if outputs[output].is_null() {
                continue;
            }
            let to = outputs[output].add(at);
            let mut sum = vectors[output];
            if mode == Mode::Add {
                let [before] = V::load(to, part);
                sum = sum.add(before);
            }
            V::store([sum], to, part);
        }
    }
}

/// Bit `b` of a byte of vector `v` becomes bit `v` of that byte of vector `b`.
///
/// # Safety
///
/// The CPU has the instruction set of `V`.
#[inline(always)]
unsafe fn turn<V: Vector>(vectors: &mut [V; 8]) {
    // SAFETY: the caller vouches for the CPU.
    unsafe {
        exchange_all::<V, 4>(vectors, 0x0F);
        exchange_all::<V, 2>(vectors, 0x33);
        exchange_all::<V, 1>(vectors, 0x55);
    }
}

/// # Safety
///
/// As for [`turn`].
#[inline(always)]
unsafe fn exchange_all<V: Vector, const DISTANCE: usize>(vectors: &mut [V; 8], mask: u8) {
    for pair in 0..4 {
        let low = pair / DISTANCE * 2 * DISTANCE + pair % DISTANCE;
        let high = low + DISTANCE;
        // SAFETY: the caller vouches for the CPU.
        [vectors[low], vectors[high]] =
            unsafe { vectors[low].exchange(vectors[high], DISTANCE as u8, mask) };
    }
}
