//! One matrix product whose upload, arithmetic and readback can be timed apart.

use wgpu::Buffer;

use super::commands::Commands;
use super::compute::{Compiled, Group};
use super::context::Context;
use super::layout::{Batch, Region, padded};
use super::shaders::Step;
use super::transfer::{Downloads, Receiver, Uploads};
use crate::Result;
use crate::program::{Builder, Program};

/// Folds one block of each slot into an output for each row of `matrix`, as a delivery does.
pub(crate) fn program(matrix: &[u8], inputs: usize) -> Program {
    let (mut builder, outputs) = (Builder::new(inputs, 1, 0), matrix.len() / inputs);
    let first = builder.allocate(outputs);
    for (target, row) in (first..).zip(matrix.chunks(inputs)) {
        let row = builder.row(row);
        builder.fold(target, row, 0);
    }
    builder.finish(first, outputs)
}

/// Every method returns when the device is done.
pub(crate) struct Probe {
    compiled: Compiled,
    batch: Batch,
    inputs: usize,
    outputs: usize,
    pub(crate) source: [Buffer; 1],
    pub(crate) sink: [Buffer; 1],
    uploads: Uploads,
    downloads: Downloads<Vec<u8>>,
}

impl Probe {
    /// `program` is from [`program`]. A block of `len` bytes must fit one transfer.
    pub(crate) fn new(context: &Context, program: &Program, len: usize) -> Result<Self> {
        let (inputs, outputs, width) = (program.slots(), program.work_blocks(), padded(len));
        Ok(Self {
            compiled: Compiled::new(&mut Commands::new(context), program)?,
            batch: Batch { stripes: 1, len, width },
            inputs,
            outputs,
            source: [context.device.storage(inputs * width)?],
            sink: [context.device.storage(outputs * width)?],
            uploads: Uploads::new(context.limits.transfer),
            downloads: Downloads::new(Vec::new(), context.limits.transfer),
        })
    }

    /// Sets the outputs to the product of the inputs, `times` over.
    pub(crate) fn compute(&self, context: &Context, times: u64) -> Result<()> {
        let mut commands = Commands::new(context);
        let region = Region::packed(&self.source, self.inputs);
        let group = Group { slots: 0..self.inputs, region, unsliced: false };
        for _ in 0..times {
            commands.encoder().clear_buffer(&self.sink[0], 0, None);
            let sink = Region::packed(&self.sink, self.outputs);
            self.compiled.consume(&mut commands, Step::Fold, self.batch, &group, sink)?;
        }
        commands.finish()
    }

    pub(crate) fn upload(&mut self, context: &Context, inputs: &[u8]) -> Result<()> {
        let (mut commands, region) =
            (Commands::new(context), Region::packed(&self.source, self.inputs));
        self.uploads.blocks(&mut commands, self.batch, region, &mut [()], |(), blocks| {
            blocks.copy_from_slice(inputs);
            Ok(())
        })?;
        commands.finish()
    }

    pub(crate) fn download(&mut self, context: &Context) -> Result<&[u8]> {
        let region = Region::packed(&self.sink, self.outputs);
        self.downloads.request(&mut Commands::new(context), self.batch, region, ())?;
        self.downloads.receive_all(context)?;
        Ok(&self.downloads.receiver)
    }
}

impl Receiver for Vec<u8> {
    type Purpose = ();

    fn receive(&mut self, (): (), blocks: Vec<&[u8]>) -> Result<()> {
        blocks[0].clone_into(self);
        Ok(())
    }
}
