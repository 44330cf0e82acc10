//! Runs one job: uploads each batch, records its steps, and hands back the results as they arrive.

use std::collections::VecDeque;
use std::ops::Range;

use wgpu::Buffer;

use super::batches::{Batches, Held};
use super::commands::Commands;
use super::compute::{Compiled, Group};
use super::context::Context;
use super::layout::{Batch, Layout, Region, padded};
use super::resident::{KeptLibrary, KeptStripes};
use super::shaders::Step;
use super::transfer::{Downloads, Receiver, Uploads, in_parallel};
use crate::Result;
use crate::backend::Job;
use crate::program::Program;

pub(super) struct Run<'a> {
    program: &'a Program,
    job: &'a dyn Job,
    layout: Layout,
    commands: Commands<'a>,
    compiled: Compiled,
    uploads: Uploads,
    downloads: Downloads<Unfinished<'a>>,
    // Each has a buffer for each slice.
    work: Vec<Buffer>,
    lanes: Vec<Buffer>,
    /// Empty until a batch is not resident.
    slots: Vec<Buffer>,
}

impl<'a> Run<'a> {
    pub(super) fn new(
        context: &'a Context,
        program: &'a Program,
        job: &'a dyn Job,
    ) -> Result<Self> {
        let layout = Layout::new(program, job, &context.limits, context.threads.count())?;
        let mut commands = Commands::new(context);
        let compiled = Compiled::new(&mut commands, program)?;

        let batch_bytes = |blocks: usize| layout.resident_stripes * blocks * layout.width;
        let slot_bytes = layout.group_bytes(program.slots(), program.slot_blocks());
        let lane_bytes = layout.group_bytes(program.slots(), program.lane_blocks());
        let capacity = |group_bytes: usize, blocks: usize| {
            group_bytes.max(batch_bytes(blocks.max(1))).min(context.limits.transfer)
        };
        let unfinished = Unfinished { context, program, batches: VecDeque::new() };
        Ok(Self {
            uploads: Uploads::new(capacity(slot_bytes, program.loaded_blocks())),
            downloads: Downloads::new(unfinished, capacity(lane_bytes, program.output().len())),
            work: sliced(context, &layout, batch_bytes(program.work_blocks()))?,
            lanes: sliced(context, &layout, lane_bytes)?,
            slots: Vec::new(),
            program,
            job,
            layout,
            commands,
            compiled,
        })
    }

    pub(super) fn run(mut self, library: &KeptLibrary) -> Result<()> {
        let outcome = self.batches(library);
        // The stripes go first: after an error, others may be waiting for them.
        self.downloads.receiver.batches.clear();
        let wiped = self.wipe();
        outcome.and(wiped)
    }

    fn batches(&mut self, library: &KeptLibrary) -> Result<()> {
        let context = self.commands.context;
        let mut stripes = Batches::new(self.job);
        while let Some(first) = stripes.peek()? {
            let kept = library.holding(first);
            let held = match kept {
                Some(kept) => stripes.batch(self.layout.resident_stripes, |it| kept.holds(it)),
                None => {
                    stripes.batch(self.layout.streamed_stripes, |it| library.holding(it).is_none())
                }
            };
            self.batch(held?, kept)?;
        }
        self.downloads.receive_all(context)
    }

    fn batch(&mut self, mut held: Held<'a>, kept: Option<&KeptStripes>) -> Result<()> {
        let Self { program, layout, commands, compiled, uploads, downloads, .. } = self;
        let batch = Batch { stripes: held.len(), len: held[0].block_len(), width: layout.width };
        let (index, blocks) = (held[0].index(), program.work_blocks());
        let work = Region::packed(&self.work, blocks);

        for (bytes, buffer) in batch.slices().zip(work.buffers) {
            let used = batch.stripes * blocks * padded(bytes.len());
            commands.encoder().clear_buffer(buffer, 0, Some(used as u64));
        }
        if program.loaded_blocks() > 0 {
            let loaded = Region { blocks: program.loaded_blocks(), ..work };
            uploads.blocks(commands, batch, loaded, &mut held, |it, blocks| it.load(blocks))?;
        }
        downloads.receiver.batches.push_back(held);

        if kept.is_none() && self.slots.is_empty() {
            let bytes = layout.group_bytes(program.slots(), program.slot_blocks());
            self.slots = sliced(commands.context, layout, bytes)?;
        }
        let mut slots = 0..0;
        while slots.end < program.slots() {
            let first = slots.end;
            let streamed = layout.group(batch, program.slot_blocks());
            let count = (program.slots() - first)
                .min(kept.map_or(streamed, |kept| kept.most_slots(first)))
                .min(layout.group(batch, program.lane_blocks()))
                .min(compiled.most_slots(first));
            slots = first..first + count;

            let region = if let Some(kept) = kept {
                kept.region(index, &slots)
            } else {
                let region = Region::packed(&self.slots, count * program.slot_blocks());
                let held = downloads.receiver.batches.back_mut().expect("it was just pushed");
                uploads.blocks(commands, batch, region, held, |stripe, blocks| {
                    stripe.read_slots(slots.clone(), blocks)
                })?;
                region
            };
            let group = Group { slots: slots.clone(), region, unsliced: kept.is_some() };
            compiled.consume(commands, Step::Fold, batch, &group, work)?;
            if program.lane_blocks() > 0 {
                let lanes = Region::packed(&self.lanes, count * program.lane_blocks());
                compiled.consume(commands, Step::Map, batch, &group, lanes)?;
                downloads.request(commands, batch, lanes, Purpose::Lanes(group.slots))?;
            }
            commands.flush()?;
            // A stripe may hold much memory of its own, so none stays longer than it must.
            downloads.receive_ready(commands.context)?;
        }

        compiled.multiply(commands, batch, work)?;
        let output =
            Region { first: program.output().start, blocks: program.output().len(), ..work };
        downloads.request(commands, batch, output, Purpose::Output)
    }

    /// A decoder's coefficients and results give away its demand, and a driver need not clear the
    /// memory that it takes back. Waiting also lets wgpu free the job's buffers at once.
    fn wipe(&mut self) -> Result<()> {
        self.downloads.wipe(&mut self.commands);
        for buffer in
            self.compiled.buffers().chain(&self.work).chain(&self.lanes).chain(&self.slots)
        {
            self.commands.encoder().clear_buffer(buffer, 0, None);
        }
        self.commands.flush()?;
        self.uploads.wipe(self.commands.context)?;
        self.commands.finish()
    }
}

fn sliced(context: &Context, layout: &Layout, bytes: usize) -> Result<Vec<Buffer>> {
    (0..layout.slices).map(|_| context.device.storage(bytes)).collect()
}

#[derive(Clone)]
enum Purpose {
    /// The lanes of these slots.
    Lanes(Range<usize>),
    /// A batch's last download.
    Output,
}

/// The batches whose results are yet to arrive, oldest first.
struct Unfinished<'a> {
    context: &'a Context,
    program: &'a Program,
    batches: VecDeque<Held<'a>>,
}

impl Receiver for Unfinished<'_> {
    type Purpose = Purpose;

    fn receive(&mut self, purpose: Purpose, blocks: Vec<&[u8]>) -> Result<()> {
        let oldest = self.batches.front_mut().expect("a batch is held until its output arrives");
        match purpose {
            Purpose::Lanes(slots) => in_parallel(
                self.context,
                oldest.iter_mut().zip(blocks).collect(),
                |(stripe, blocks)| {
                    let unit = slots.len() * stripe.block_len();
                    self.program.lanes().iter().enumerate().try_for_each(|(lane, range)| {
                        let blocks = &blocks[range.start * unit..range.end * unit];
                        stripe.write_lane(lane, slots.clone(), blocks)
                    })
                },
            ),
            Purpose::Output => {
                let oldest = self.batches.pop_front().into_iter().flatten();
                oldest.zip(blocks).try_for_each(|(stripe, output)| stripe.finish(output))
            }
        }
    }
}
