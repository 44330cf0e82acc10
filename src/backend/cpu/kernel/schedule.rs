//! Cuts a product into slabs whose sums fit the registers and whose blocks stay in cache.

use std::iter::successors;
use std::ops::Range;

use super::Mode;
use super::sweep::{SLAB_INPUTS, Slab, Sweep};

/// The bytes of each block that all slabs finish before any moves on. Every step divides it.
pub(super) const TILE: usize = 1536;

/// Runs a slab of any size. `sweeps[n]` handles `n + 1` outputs.
///
/// # Safety
///
/// The slab is sound, and the CPU can run the sweeps.
#[inline]
pub(super) unsafe fn run(sweeps: &[Sweep], product: &Slab) {
    let inputs = product.inputs.len();
    let outputs = product.outputs.len();
    if outputs == 0 {
        return;
    }
    // SAFETY: a part of a sound slab is sound, and the caller vouches for the CPU.
    unsafe {
        if inputs > SLAB_INPUTS || outputs > sweeps.len() {
            run_tiles(sweeps, product);
        } else {
            sweeps[outputs - 1](product);
        }
    }
}

/// # Safety
///
/// As for [`run`].
unsafe fn run_tiles(sweeps: &[Sweep], product: &Slab) {
    let inputs = product.inputs.len();
    let outputs = product.outputs.len();
    let width = even_share(inputs, SLAB_INPUTS);
    let height = even_share(outputs, sweeps.len());
    for Range { start, end } in parts(product.start..product.end, TILE) {
        for columns in parts(0..inputs, width) {
            let column = product.column + columns.start;
            let mode = if columns.start == 0 { product.mode } else { Mode::Add };
            let inputs = &product.inputs[columns];
            for group in parts(0..outputs, height) {
                let rows = &product.rows[group.clone()];
                let outputs = &product.outputs[group];
                let slab = Slab { rows, column, inputs, outputs, start, end, mode, ..*product };
                // SAFETY: a part of a sound slab is sound, and the caller vouches for the CPU.
                unsafe { sweeps[outputs.len() - 1](&slab) };
            }
        }
    }
}

/// The size of the fewest equal parts of at most `most`. A small last part would waste a slab.
fn even_share(count: usize, most: usize) -> usize {
    match count {
        _ if count <= most => most,
        _ if count <= 2 * most => count.div_ceil(2),
        _ => count.div_ceil(count.div_ceil(most)),
    }
}

/// Cuts `whole` into parts of `size`, without dividing. An empty range is one empty part, so that
/// a product of no inputs still clears the outputs that it sets.
fn parts(whole: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let part = move |start: usize| start..start + size.min(whole.end - start);
    successors(Some(part(whole.start)), move |last| (last.end < whole.end).then(|| part(last.end)))
}
