//! Records the dispatches that run a program's steps on blocks that are on the device.

use std::ops::Range;

use wgpu::Buffer;

use super::arguments::{Dispatch, TEAM, VECTOR, WORKGROUP};
use super::commands::Commands;
use super::layout::{Batch, Region, padded};
use super::limits::Limits;
use super::panels::{Panels, Rows};
use super::plan::{HEADER_WORDS, Plan, TaskSet};
use super::recipes::XORS_A_MULTIPLY;
use super::shaders::{Method, Shader, Step};
use super::upload::Uploads;
use crate::advice::Advice;
use crate::program::Program;
use crate::{Error, Result};

/// The most slots that one invocation folds. More slots make more invocations, never longer loops.
const LONGEST_CHUNK: u32 = 1024;
/// Each chunk costs an update of every target, which shorter ones do not repay.
const SHORTEST_CHUNK: u32 = 32;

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
    rows: Panels,
    bits: Panels,
    slot_blocks: usize,
}

impl Compiled {
    pub(super) fn new(commands: &mut Commands, program: &Program, plan: Plan) -> Result<Self> {
        let limits = commands.context.limits;
        let code: &[u8] = bytemuck::cast_slice(&plan.code);
        let rows = plan.rows.rows.iter().map(|&row| program.rows().row(row));
        let bits = plan.bits.rows.iter().map(|&row| bytemuck::cast_slice(program.bits().row(row)));
        let rows = Rows { rows: rows.collect(), slots_a_byte: 1 };
        let bits = Rows { rows: bits.collect(), slots_a_byte: 8 };
        if code.len() > limits.buffer || !rows.fit(limits.buffer) || !bits.fit(limits.buffer) {
            let reason =
                format!("a program of {} bytes exceeds the buffers of this GPU", code.len());
            return Err(Error::limit(reason, Advice::UseCpu));
        }

        let largest = padded(code.len().max(rows.bytes()).max(bits.bytes()));
        let mut uploads = Uploads::new(largest.clamp(VECTOR, limits.transfer));
        let compiled = Self {
            code: uploads.buffer(commands, code)?,
            rows: Panels::new(commands, &mut uploads, &rows)?,
            bits: Panels::new(commands, &mut uploads, &bits)?,
            slot_blocks: program.slot_blocks(),
            sets: plan.sets,
        };
        uploads.wipe(commands.context)?;
        Ok(compiled)
    }

    pub(super) fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.rows.buffers.iter().chain(&self.bits.buffers).chain([&self.code])
    }

    /// How many slots a group that starts at `first` may have.
    pub(super) fn most_slots(&self, first: usize) -> usize {
        self.rows.most_slots(first).min(self.bits.most_slots(first))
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
        let region = group.region;
        let slots = group.slots.len();
        for (slice, bytes) in batch.slices().enumerate() {
            let (source, pitch, first_column) = if group.unsliced {
                (&region.buffers[0], vectors(batch.len), vectors(bytes.start))
            } else {
                (&region.buffers[slice], vectors(bytes.len()), 0)
            };
            let mut arguments = Dispatch {
                slots: slots as u32,
                source_start: region.first as u32 * pitch + first_column,
                source_block: pitch,
                source_slot: self.slot_blocks as u32 * pitch,
                source_stripe: region.stride as u32 * pitch,
                ..arguments_for(batch, bytes.len(), sink)
            };
            let sink = &sink.buffers[slice];
            if step == Step::Map {
                arguments.places *= slots as u32;
                let is_map = |shader: Shader| shader.step() == step;
                self.record(commands, is_map, [&self.code, source, sink], arguments)?;
                continue;
            }
            for (panels, by_xor) in [(&self.rows, false), (&self.bits, true)] {
                let Some((panel, first_slot)) = panels.locate(group.slots.start) else { continue };
                arguments.first_slot = first_slot as u32;
                arguments.row_words = panels.row_words as u32;
                let uses_panel = |shader: Shader| {
                    shader.step() == step && matches!(shader, Shader::Xor(_)) == by_xor
                };
                self.record(commands, uses_panel, [panel, source, sink], arguments)?;
            }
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
            let is_product = |shader: Shader| shader.step() == Step::Product;
            self.record(commands, is_product, [&self.code, &self.code, buffer], arguments)?;
        }
        Ok(())
    }

    fn record(
        &self,
        commands: &mut Commands,
        wanted: impl Fn(Shader) -> bool,
        [coefficients, source, sink]: [&Buffer; 3],
        arguments: Dispatch,
    ) -> Result<()> {
        let mut sets = self.sets.iter().filter(|set| wanted(set.shader)).peekable();
        if sets.peek().is_none() {
            return Ok(());
        }
        let buffers = (0..).zip([&self.code, coefficients, source, sink, commands.tally()]);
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
    let columns = vectors(slice_len);
    let stripes = batch.stripes as u32;
    let places = columns * stripes;
    let sink_stripe = sink.stride as u32 * columns;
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
    mut arguments: Dispatch,
) -> Result<()> {
    let context = commands.context;
    let Spread { shader, span, team } = Spread::new(set.shader, arguments.places.into());
    let pipeline = context.shaders.pipeline(&context.device, shader);
    let teams = (set.tasks / team) as u64;

    let mut width = set.width;
    if shader.step() == Step::Fold {
        let workgroups = (teams * span).div_ceil(WORKGROUP);
        arguments.chunk_slots = chunk_slots(shader, arguments.slots, workgroups, &context.limits);
        arguments.chunks = arguments.slots.div_ceil(arguments.chunk_slots);
        width = arguments.chunk_slots.min(arguments.slots) as usize;
    }
    // Doubling an input, and writing an output, each cost about as much as another row or column.
    let column_cost = match shader {
        Shader::Multiply(_, tile, _) => (width + 1) * (tile.rows() + 1),
        Shader::Xor(_) => (width / XORS_A_MULTIPLY + set.height + 1) * 9,
    };
    let workgroup_cost = WORKGROUP * (VECTOR * column_cost) as u64;
    let most = (context.limits.cost / workgroup_cost).clamp(1, context.limits.workgroups.into());

    let per_team = span * u64::from(arguments.chunks);
    let total = per_team * teams;
    // Equal parts leave no last dispatch that is too small to fill the device.
    let step = total.div_ceil(total.div_ceil(most * WORKGROUP)).next_multiple_of(WORKGROUP);
    for first in (0..total).step_by(step as usize) {
        let invocations = (total - first).min(step);
        let workgroups = invocations.div_ceil(WORKGROUP);
        let first_task = (first / per_team) as usize * team;
        let arguments = Dispatch {
            first_header: (set.first_header + first_task * HEADER_WORDS) as u32,
            skip: (first % per_team) as u32,
            invocations: invocations as u32,
            span: span as u32,
            ..arguments
        };
        let cost = LEAST_COST.max(workgroups * workgroup_cost);
        commands.dispatch((&pipeline, bindings), &arguments, workgroups as u32, cost)?;
    }
    Ok(())
}

/// How a shader spreads tasks over invocations.
struct Spread {
    shader: Shader,
    /// The tasks that share their workgroups.
    team: usize,
    /// The invocations that a team takes for one chunk.
    span: u64,
}

impl Spread {
    fn new(shader: Shader, places: u64) -> Self {
        let in_workgroups = |team: usize| Self {
            shader,
            team,
            span: (places * team as u64).next_multiple_of(WORKGROUP),
        };
        match shader {
            Shader::Xor(Method::Tables) => in_workgroups(TEAM),
            // These tables must serve most of a workgroup, or they do not pay.
            Shader::Multiply(.., Method::Tables) if 4 * places >= 3 * in_workgroups(1).span => {
                in_workgroups(1)
            }
            Shader::Multiply(step, tile, _) => {
                Self { shader: Shader::Multiply(step, tile, Method::Masks), team: 1, span: places }
            }
            Shader::Xor(Method::Masks) => Self { shader, team: 1, span: places },
        }
    }
}

/// The longest chunks that still fill the device, if each makes so many workgroups.
fn chunk_slots(shader: Shader, slots: u32, workgroups: u64, limits: &Limits) -> u32 {
    let shortest = match shader {
        Shader::Multiply(..) => SHORTEST_CHUNK,
        Shader::Xor(_) => SHORTEST_CHUNK * XORS_A_MULTIPLY as u32,
    };
    let chunks = (limits.filling.div_ceil(workgroups) as u32).max(slots.div_ceil(LONGEST_CHUNK));
    slots.div_ceil(chunks).next_multiple_of(SHORTEST_CHUNK).max(shortest)
}
