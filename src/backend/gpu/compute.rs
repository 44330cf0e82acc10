//! Records the dispatches that run a program's steps on blocks that are on the device.

use std::ops::Range;

use wgpu::Buffer;
use zeroize::Zeroizing;

use super::arguments::Dispatch;
use super::commands::Commands;
use super::device::VECTOR;
use super::layout::{Batch, Region, padded, parts};
use super::plan::{HEADER_WORDS, Plan, TaskSet};
use super::shaders::{Method, Step, Tile};
use super::transfer::Uploads;
use crate::advice::Advice;
use crate::program::Program;
use crate::{Error, Result};

// These two are also in shaders/common.wgsl.
const WORKGROUP: u64 = 256;
/// The slots that one invocation folds. More slots make more invocations, never longer loops.
const FOLD_CHUNK: usize = 64;

/// The multiply-adds that a dispatch counts for at least, so that a long chain of tiny products
/// is also cut into several submissions.
const LEAST_COST: u64 = 1 << 20;

/// A group of slots on the device.
pub(super) struct Group<'a> {
    pub(super) slots: Range<usize>,
    pub(super) region: Region<'a>,
    /// Whether the region has whole blocks in one buffer, however the batch is sliced.
    pub(super) unsliced: bool,
}

/// A program on the device.
pub(super) struct Compiled {
    sets: Vec<TaskSet>,
    code: Buffer,
    /// The folds' rows, cut into as many columns as one buffer holds.
    panels: Vec<Buffer>,
    panel_slots: usize,
    slot_blocks: usize,
}

impl Compiled {
    pub(super) fn new(commands: &mut Commands, program: &Program) -> Result<Self> {
        let limits = commands.context.limits;
        let Plan { code, sets } = Plan::new(program);
        let code: &[u8] = bytemuck::cast_slice(&code);
        let height = if program.folds().is_empty() { 0 } else { program.rows().height() };
        let panel_slots = limits.buffer / height.max(1) / 4 * 4;
        let panel_slots = panel_slots.min(program.slots().max(1).next_multiple_of(4));
        if code.len() > limits.buffer || panel_slots == 0 {
            return Err(Error::limit(
                format!("a program of {} bytes exceeds the buffers of this GPU", code.len()),
                Advice::UseCpu,
            ));
        }

        let largest = padded(code.len().max(height * panel_slots));
        let mut uploads = Uploads::new(largest.clamp(VECTOR, limits.transfer));
        let code = uploads.buffer(commands, code)?;
        let mut panels = Vec::new();
        for slots in parts(0..program.slots(), panel_slots) {
            let mut panel = Zeroizing::new(vec![0; height * panel_slots]);
            for (row, padded_row) in panel.chunks_mut(panel_slots).enumerate() {
                padded_row[..slots.len()].copy_from_slice(&program.rows().row(row)[slots.clone()]);
            }
            panels.push(uploads.buffer(commands, &panel)?);
        }
        uploads.wipe(commands.context)?;
        Ok(Self { sets, code, panels, panel_slots, slot_blocks: program.slot_blocks() })
    }

    pub(super) fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.panels.iter().chain([&self.code])
    }

    /// How many slots a group that starts at `first` may have.
    pub(super) fn most_slots(&self, first: usize) -> usize {
        self.panel_slots - first % self.panel_slots
    }

    /// Folds a group into the workspaces, or maps it into lanes.
    pub(super) fn consume(
        &self,
        commands: &mut Commands,
        step: Step,
        batch: Batch,
        group: &Group,
        sink: Region,
    ) -> Result<()> {
        let (region, slots) = (group.region, group.slots.len());
        for (slice, bytes) in batch.slices().enumerate() {
            let (source, pitch, first_column) = match group.unsliced {
                true => (&region.buffers[0], vectors(batch.len), vectors(bytes.start)),
                false => (&region.buffers[slice], vectors(bytes.len()), 0),
            };
            let mut arguments = Dispatch {
                slots: slots as u32,
                first_slot: (group.slots.start % self.panel_slots) as u32,
                row_words: (self.panel_slots / 4) as u32,
                source_start: region.first as u32 * pitch + first_column,
                source_block: pitch,
                source_slot: self.slot_blocks as u32 * pitch,
                source_stripe: region.stride as u32 * pitch,
                ..arguments_for(batch, bytes.len(), sink)
            };
            let coefficients = if step == Step::Fold {
                arguments.chunks = slots.div_ceil(FOLD_CHUNK) as u32;
                &self.panels[group.slots.start / self.panel_slots]
            } else {
                arguments.places *= slots as u32;
                &self.code
            };
            self.record(commands, step, [coefficients, source, &sink.buffers[slice]], arguments)?;
        }
        Ok(())
    }

    /// Runs the products on the workspaces.
    pub(super) fn multiply(
        &self,
        commands: &mut Commands,
        batch: Batch,
        work: Region,
    ) -> Result<()> {
        for (bytes, buffer) in batch.slices().zip(work.buffers) {
            let arguments = arguments_for(batch, bytes.len(), work);
            self.record(commands, Step::Product, [&self.code, &self.code, buffer], arguments)?;
        }
        Ok(())
    }

    fn record(
        &self,
        commands: &mut Commands,
        step: Step,
        [coefficients, source, sink]: [&Buffer; 3],
        arguments: Dispatch,
    ) -> Result<()> {
        let mut sets = self.sets.iter().filter(|set| set.step == step).peekable();
        if sets.peek().is_none() {
            return Ok(());
        }
        let buffers = (0..).zip([&self.code, coefficients, source, sink]);
        let entries: Vec<_> = buffers
            .map(|(binding, it)| wgpu::BindGroupEntry { binding, resource: it.as_entire_binding() })
            .collect();
        let bindings = commands.context.device.raw.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &commands.context.shaders.bindings,
            entries: &entries,
        });
        sets.try_for_each(|set| dispatch(commands, set, &bindings, arguments))
    }
}

fn arguments_for(batch: Batch, slice_len: usize, sink: Region) -> Dispatch {
    let (columns, stripes) = (vectors(slice_len), batch.stripes as u32);
    let (places, sink_stripe) = (columns * stripes, sink.stride as u32 * columns);
    Dispatch { chunks: 1, places, columns, stripes, sink_stripe, ..Dispatch::default() }
}

fn vectors(bytes: usize) -> u32 {
    bytes.div_ceil(VECTOR) as u32
}

/// Records a set of tasks, in as many dispatches as the limits call for.
fn dispatch(
    commands: &mut Commands,
    set: &TaskSet,
    bindings: &wgpu::BindGroup,
    arguments: Dispatch,
) -> Result<()> {
    let context = commands.context;
    // A look-up serves several outputs at once, and a table a whole workgroup, or they do not pay.
    let places = u64::from(arguments.places);
    let rounded = places.next_multiple_of(WORKGROUP);
    let suits_tables = set.tile != Tile::One && 4 * places >= 3 * rounded;
    let (method, span) = match context.method {
        Method::Tables if suits_tables => (Method::Tables, rounded),
        _ => (Method::Shift, places),
    };
    let pipeline = context.shaders.pipeline(&context.device, method, set.step, set.tile);

    let width = match set.step {
        Step::Fold => FOLD_CHUNK.min(arguments.slots as usize),
        Step::Map | Step::Product => set.width,
    };
    // Doubling an input, and writing an output, each cost about as much as another row or column.
    let workgroup_cost = WORKGROUP * (VECTOR * (width + 1) * (set.tile.rows() + 1)) as u64;
    let most = (context.limits.cost / workgroup_cost).clamp(1, context.limits.workgroups.into());

    let per_task = span * u64::from(arguments.chunks);
    let total = per_task * set.tasks as u64;
    for first in (0..total).step_by((most * WORKGROUP) as usize) {
        let invocations = (total - first).min(most * WORKGROUP);
        let workgroups = invocations.div_ceil(WORKGROUP);
        let arguments = Dispatch {
            first_header: (set.first_header + (first / per_task) as usize * HEADER_WORDS) as u32,
            skip: (first % per_task) as u32,
            invocations: invocations as u32,
            span: span as u32,
            ..arguments
        };
        commands.reserve(LEAST_COST.max(workgroups * workgroup_cost))?;
        let mut encoder = commands.encoder().begin_compute_pass(&Default::default());
        encoder.set_pipeline(pipeline);
        encoder.set_bind_group(0, bindings, &[]);
        encoder.set_immediates(0, bytemuck::bytes_of(&arguments));
        encoder.dispatch_workgroups(workgroups as u32, 1, 1);
    }
    Ok(())
}
