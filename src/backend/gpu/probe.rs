//! The folds of one stripe, whose upload, arithmetic and readback can be timed apart.

use std::sync::Mutex;

use wgpu::Buffer;

use super::commands::Commands;
use super::compute::{Compiled, Group};
use super::context::Context;
use super::download::Downloads;
use super::layout::{Batch, Region, padded};
use super::plan::Plan;
use super::shaders::Step;
use super::upload::{Reader, Uploads};
use crate::Result;
use crate::program::{Builder, Program};
use crate::sync::locked;

/// Folds one block of each slot into an output for each row of `matrix`, as a delivery does.
pub(crate) fn program(matrix: &[u8], inputs: usize) -> Program {
    let mut builder = Builder::new(inputs, 1, 0);
    let outputs = matrix.len() / inputs;
    let first = builder.allocate(outputs);
    for (target, row) in (first..).zip(matrix.chunks(inputs)) {
        let row = builder.row(row);
        builder.fold(target, row, 0);
    }
    builder.finish(first, outputs)
}

/// Every method does its work `times` over, and returns when the device is done.
pub(crate) struct Probe<'a> {
    commands: Commands<'a>,
    compiled: Compiled,
    batch: Batch,
    slots: usize,
    input_blocks: usize,
    output_blocks: usize,
    pub(crate) source: [Buffer; 1],
    pub(crate) sink: [Buffer; 1],
}

impl<'a> Probe<'a> {
    /// All the slots must fit one buffer, and so must the workspace.
    pub(crate) fn new(context: &'a Context, program: &Program, len: usize) -> Result<Self> {
        let slots = program.slots();
        let width = padded(len);
        let mut commands = Commands::new(context)?;
        let input_blocks = slots * program.slot_blocks();
        let output_blocks = program.work_blocks();
        Ok(Self {
            compiled: Compiled::new(&mut commands, program, Plan::new(program, context.methods))?,
            commands,
            batch: Batch { stripes: 1, len, width },
            slots,
            input_blocks,
            output_blocks,
            source: [context.device.storage(input_blocks * width)?],
            sink: [context.device.storage(output_blocks * width)?],
        })
    }

    /// Sets the workspace to the folds of the slots.
    pub(crate) fn compute(&mut self, times: u64) -> Result<()> {
        let region = Region::packed(&self.source, self.input_blocks);
        let group = Group { slots: 0..self.slots, region, unsliced: false };
        for _ in 0..times {
            self.commands.clear(&self.sink[0], None)?;
            let sink = Region::packed(&self.sink, self.output_blocks);
            self.compiled.consume(&mut self.commands, Step::Fold, self.batch, &group, sink)?;
        }
        self.commands.finish()
    }

    pub(crate) fn upload(&mut self, slots: &[u8], times: u64) -> Result<()> {
        let mut uploads = Uploads::new(self.input_blocks * self.batch.width);
        let target = (self.batch, Region::packed(&self.source, self.input_blocks));
        for _ in 0..times {
            uploads.blocks(&mut self.commands, target, Reader::OnlyWrites, |_, blocks| {
                blocks.copy_from_slice(slots);
                Ok(())
            })?;
        }
        self.commands.finish()
    }

    /// Returns the workspace.
    pub(crate) fn download(&mut self, times: u64) -> Result<Vec<u8>> {
        let source = (self.batch, Region::packed(&self.sink, self.output_blocks));
        let capacity = self.output_blocks * self.batch.width;
        let bytes = Mutex::new(Vec::new());
        let keep = |blocks: Vec<&[u8]>| {
            blocks[0].clone_into(&mut locked(&bytes));
            Ok(())
        };
        Downloads::during(&mut self.commands, capacity, |commands, downloads| {
            (0..times).try_for_each(|_| downloads.request(commands, source, |_| Box::new(keep)))
        })?;
        Ok(std::mem::take(&mut locked(&bytes)))
    }
}
