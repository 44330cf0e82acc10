//! Cuts a product into passes whose sums fit the registers and whose blocks stay in cache.

use super::Mode;
use super::sweep::{Pass, Sweep};

/// The bytes of each block that all passes finish before any moves on.
pub(super) const TILE: usize = 4096;
/// The most inputs that one pass streams side by side.
pub(super) const PASS_INPUTS: usize = 32;

/// Runs a pass of any size. `sweeps[n]` handles `n + 1` outputs.
///
/// # Safety
///
/// The pass is sound, and the CPU can run the sweeps.
#[inline]
pub(super) unsafe fn run(sweeps: &[Sweep], product: &Pass) {
    let (inputs, outputs) = (product.inputs.len(), product.outputs.len());
    if outputs == 0 {
        return;
    }
    if inputs <= PASS_INPUTS && outputs <= sweeps.len() {
        // SAFETY: the caller vouches for the pass and the CPU.
        return unsafe { sweeps[outputs - 1](product) };
    }
    let (width, height) = (even_share(inputs, PASS_INPUTS), even_share(outputs, sweeps.len()));
    for start in (product.start..product.end).step_by(TILE) {
        let end = product.end.min(start + TILE);
        // Even a product of no inputs takes one pass, to clear the outputs that it sets.
        for left in (0..inputs.max(1)).step_by(width) {
            let column = product.column + left;
            let inputs = &product.inputs[left..inputs.min(left + width)];
            let mode = if left == 0 { product.mode } else { Mode::Add };
            for (rows, outputs) in product.rows.chunks(height).zip(product.outputs.chunks(height)) {
                let pass = Pass { rows, column, inputs, outputs, start, end, mode };
                // SAFETY: a part of a sound pass is sound, and the caller vouches for the CPU.
                unsafe { sweeps[outputs.len() - 1](&pass) };
            }
        }
    }
}

/// The size of the fewest equal parts of at most `most`. A small last part would waste a pass.
fn even_share(count: usize, most: usize) -> usize {
    if count <= most { most } else { count.div_ceil(count.div_ceil(most)) }
}
