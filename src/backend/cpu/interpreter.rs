//! Turns a program's steps into kernel calls, for some columns of a stripe.

#![allow(unsafe_code, reason = "steps address many blocks of one buffer at once")]

use std::ops::Range;

use super::blocks::{Blocks, Group};
use super::kernel::{Kernel, Mode};
use crate::program::{Block, Program, Run};

pub(super) struct Interpreter<'a> {
    kernel: Kernel,
    program: &'a Program,
    // The lists are kept between calls only for their allocations.
    rows: Vec<&'a [u8]>,
    inputs: Vec<*const u8>,
    outputs: Vec<*mut u8>,
}

impl<'a> Interpreter<'a> {
    pub(super) fn new(kernel: Kernel, program: &'a Program) -> Self {
        Self { kernel, program, rows: Vec::new(), inputs: Vec::new(), outputs: Vec::new() }
    }

    /// Adds a group's share of every fold to the workspace. With `turned`, it leaves out the terms
    /// that have recipes.
    ///
    /// # Safety
    ///
    /// No other thread uses these columns of `work` meanwhile.
    pub(super) unsafe fn fold(
        &mut self,
        work: &Blocks,
        group: &Group,
        columns: &Range<usize>,
        turned: bool,
    ) {
        let program = self.program;
        for fold in program.folds() {
            let terms = fold.rows.iter().zip(&fold.targets);
            let terms = terms.filter(|&(&row, _)| !turned || program.recipe(row).is_none());
            let row = |(&row, _)| &program.rows().row(row as usize)[group.numbers.clone()];
            let inputs = group.parts(fold.source, columns);
            let outputs = terms.clone().map(|(_, &target)| work.part(target as usize, columns));
            // SAFETY: `parts` and `part` check the bounds, a fold's targets are distinct, and the
            // caller vouches for the other threads.
            unsafe { self.call(terms.map(row), inputs, outputs, columns.len(), Mode::Add) };
        }
    }

    /// Adds a run's sums, one for each of its rows of bits, to these columns of its targets.
    ///
    /// # Safety
    ///
    /// No other thread uses `sums`, or those columns of the targets, meanwhile.
    pub(super) unsafe fn mix(
        &mut self,
        run: &Run,
        sums: &Blocks,
        first_sum: usize,
        work: &Blocks,
        columns: &Range<usize>,
    ) {
        let program = self.program;
        let rows = run.rows.iter().filter_map(|&row| Some(program.recipe(row)?.weights));
        let sum = |index| sums.part(first_sum + index, &(0..columns.len())).cast_const();
        let outputs = run.targets.iter().map(|&target| work.part(target as usize, columns));
        // SAFETY: `part` checks the bounds, a fold's targets are distinct, the sums lie in another
        // buffer, and the caller vouches for the other threads.
        unsafe { self.call(rows, (0..run.bits.len()).map(sum), outputs, columns.len(), Mode::Add) };
    }

    /// Makes the lane blocks of some of a group's slots. `lanes` has each lane in turn, and within
    /// that each slot, as [`Stripe::write_lane`](crate::backend::Stripe::write_lane) takes them.
    ///
    /// # Safety
    ///
    /// No other thread uses those slots' blocks of `lanes` meanwhile.
    pub(super) unsafe fn map(&mut self, lanes: &Blocks, group: &Group, members: Range<usize>) {
        let program = self.program;
        let columns = &(0..group.block_len);
        for member in members {
            let place = |&output: &Block| {
                let output = output as usize;
                let lane = &program.lanes()[program.lanes().partition_point(|l| l.end <= output)];
                let first = lane.start * group.slots.len() + member * lane.len();
                lanes.part(first + (output - lane.start), columns)
            };
            for map in program.maps().iter() {
                let slot = group.slots[member];
                let inputs = map.inputs.iter().map(|&input| group.part(slot, input, columns));
                let outputs = map.outputs.iter().map(place);
                // SAFETY: both kinds of `part` check the bounds. A map's outputs are distinct lane
                // blocks, and `place` takes them to distinct blocks of this slot's in `lanes`.
                unsafe { self.call(map.rows(), inputs, outputs, columns.len(), Mode::Set) };
            }
        }
    }

    /// # Safety
    ///
    /// No other thread uses these columns of `work` meanwhile.
    pub(super) unsafe fn multiply(&mut self, work: &Blocks, columns: &Range<usize>) {
        let place = |&block: &Block| work.part(block as usize, columns);
        for product in self.program.products().iter() {
            let inputs = product.inputs.iter().map(|input| place(input).cast_const());
            let outputs = product.outputs.iter().map(place);
            // SAFETY: `part` checks the bounds, a product's outputs are distinct from each other and
            // from its inputs, and the caller vouches for the other threads.
            unsafe { self.call(product.rows(), inputs, outputs, columns.len(), Mode::Add) };
        }
    }

    /// # Safety
    ///
    /// As for [`Kernel::multiply_raw`].
    unsafe fn call(
        &mut self,
        rows: impl Iterator<Item = &'a [u8]>,
        inputs: impl Iterator<Item = *const u8>,
        outputs: impl Iterator<Item = *mut u8>,
        len: usize,
        mode: Mode,
    ) {
        refill(&mut self.rows, rows);
        if self.rows.is_empty() {
            return;
        }
        refill(&mut self.inputs, inputs);
        refill(&mut self.outputs, outputs);
        // SAFETY: the caller vouches for the pointers.
        unsafe {
            self.kernel.multiply_raw(&self.rows, &self.inputs, &self.outputs, len, mode, true)
        }
    }
}

pub(super) fn refill<T>(list: &mut Vec<T>, items: impl Iterator<Item = T>) {
    list.clear();
    list.extend(items);
}
