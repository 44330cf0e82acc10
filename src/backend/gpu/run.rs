//! Runs one job: uploads each batch, records its steps, and asks for the results.

use std::ops::Range;

use wgpu::Buffer;

use super::batches::{Batches, Shared};
use super::commands::Commands;
use super::compute::{Compiled, Group};
use super::context::Context;
use super::download::{Downloads, Receiver};
use super::layout::{Batch, Layout, Region, padded};
use super::plan::Plan;
use super::resident::{KeptLibrary, KeptStripes};
use super::shaders::Step;
use super::transfer::in_parallel;
use super::upload::{Reader, Uploads};
use crate::Result;
use crate::backend::Job;
use crate::backend::cpu::Threads;
use crate::program::Program;

/// `library` has the stripes that need not be read.
pub(super) fn run(
    context: &Context,
    program: &Program,
    job: &dyn Job,
    library: &KeptLibrary,
) -> Result<()> {
    let plan = Plan::new(program, context.methods);
    let layout = Layout::new(program, &plan, job, &context.limits, !library.is_empty())?;
    let mut commands = Commands::new(context)?;
    let mut run = Run {
        work: sliced(context, &layout, layout.work_bytes())?,
        lanes: sliced(context, &layout, layout.lane_bytes())?,
        slots: Vec::new(),
        uploads: Uploads::new(layout.upload_bytes()),
        compiled: Compiled::new(&mut commands, program, plan)?,
        program,
        job,
        layout: &layout,
    };
    let outcome =
        Downloads::during(&mut commands, layout.download_bytes(), |commands, downloads| {
            run.batches(commands, downloads, library)
        });
    outcome.and(run.wipe(&mut commands))
}

struct Run<'a> {
    program: &'a Program,
    job: &'a dyn Job,
    layout: &'a Layout<'a>,
    compiled: Compiled,
    uploads: Uploads,
    // Each has a buffer for each slice.
    work: Vec<Buffer>,
    lanes: Vec<Buffer>,
    /// Empty until a batch is not resident.
    slots: Vec<Buffer>,
}

impl<'a> Run<'a> {
    fn batches(
        &mut self,
        commands: &mut Commands,
        downloads: &mut Downloads<'a>,
        library: &KeptLibrary,
    ) -> Result<()> {
        let mut batches = Batches::new(self.job);
        while let Some(first) = batches.peek()? {
            let kept = library.holding(first);
            let index = first.index();
            let len = first.block_len();
            let stripes = match kept {
                Some(kept) => batches.take(self.layout.resident_stripes, |it| kept.holds(it)),
                None => {
                    batches.take(self.layout.streamed_stripes, |it| library.holding(it).is_none())
                }
            }?;
            let batch = Batch { stripes: stripes.len(), len, width: self.layout.width };
            self.load(commands, batch, &stripes)?;
            self.consume_slots(commands, downloads, batch, &stripes, kept.map(|it| (it, index)))?;

            let work = self.workspaces();
            let output = self.program.output();
            self.compiled.multiply(commands, batch, work)?;
            let output = Region { first: output.start, blocks: output.len(), ..work };
            downloads.request(commands, (batch, output), |some| finisher(&stripes[some]))?;
        }
        Ok(())
    }

    fn workspaces(&self) -> Region<'_> {
        Region::packed(&self.work, self.program.work_blocks())
    }

    /// Gives the workspaces their first contents.
    fn load(&mut self, commands: &mut Commands, batch: Batch, stripes: &[Shared]) -> Result<()> {
        let work = Region::packed(&self.work, self.program.work_blocks());
        for (bytes, buffer) in batch.slices().zip(work.buffers) {
            commands
                .clear(buffer, Some((batch.stripes * work.blocks * padded(bytes.len())) as u64))?;
        }
        let loaded = Region { blocks: self.program.loaded_blocks(), ..work };
        if loaded.blocks == 0 {
            return Ok(());
        }
        self.uploads.blocks(commands, (batch, loaded), Reader::ReadsBack, |stripe, blocks| {
            stripes[stripe].with(|stripe| stripe.load(blocks))
        })
    }

    /// Folds and maps one group after another. `kept` comes with the first stripe's index.
    fn consume_slots(
        &mut self,
        commands: &mut Commands,
        downloads: &mut Downloads<'a>,
        batch: Batch,
        stripes: &[Shared<'a>],
        kept: Option<(&KeptStripes, u64)>,
    ) -> Result<()> {
        let program = self.program;
        let context = commands.context;
        if kept.is_none() && self.slots.is_empty() {
            self.slots = sliced(context, self.layout, self.layout.slot_bytes())?;
        }
        let mut slots = 0..0;
        while slots.end < program.slots() {
            let first = slots.end;
            let streamed = self.layout.streamed_slots(batch);
            let count = (program.slots() - first)
                .min(kept.map_or(streamed, |(kept, _)| kept.most_slots(first)))
                .min(self.layout.mapped_slots(batch))
                .min(self.compiled.most_slots(first));
            slots = first..first + count;

            let region = if let Some((kept, index)) = kept {
                kept.region(index, &slots)
            } else {
                let region = Region::packed(&self.slots, count * program.slot_blocks());
                let reader = Reader::of_slots(self.job);
                self.uploads.slots(commands, (batch, region), (stripes, slots.clone()), reader)?;
                region
            };
            let group = Group { slots: slots.clone(), region, unsliced: kept.is_some() };
            self.compiled.consume(commands, Step::Fold, batch, &group, self.workspaces())?;
            if program.lane_blocks() > 0 {
                let lanes = Region::packed(&self.lanes, count * program.lane_blocks());
                self.compiled.consume(commands, Step::Map, batch, &group, lanes)?;
                let threads = context.threads.count();
                downloads.request(commands, (batch, lanes), |some| {
                    lane_writer(program, &stripes[some], slots.clone(), threads)
                })?;
            }
            commands.flush()?;
        }
        Ok(())
    }

    /// A decoder's coefficients and results give away its demand, and a driver need not clear the
    /// memory that it takes back. Waiting also lets wgpu free the job's buffers at once.
    fn wipe(mut self, commands: &mut Commands) -> Result<()> {
        let blocks = self.work.iter().chain(&self.lanes).chain(&self.slots);
        for it in self.compiled.buffers().chain(blocks) {
            commands.clear(it, None)?;
        }
        commands.flush()?;
        self.uploads.wipe(commands.context)?;
        commands.finish()
    }
}

fn sliced(context: &Context, layout: &Layout, bytes: usize) -> Result<Vec<Buffer>> {
    (0..layout.slices).map(|_| context.device.storage(bytes)).collect()
}

fn lane_writer<'a>(
    program: &'a Program,
    stripes: &[Shared<'a>],
    slots: Range<usize>,
    threads: usize,
) -> Receiver<'a> {
    let stripes = stripes.to_vec();
    Box::new(move |blocks| {
        // Not the engine's pool, whose threads may all be waiting for this one.
        let threads = Threads::Fresh(threads);
        let shares = stripes.iter().zip(blocks).collect();
        in_parallel(&threads, shares, |(stripe, blocks)| {
            let unit = blocks.len() / program.lane_blocks();
            program.lanes().iter().enumerate().try_for_each(|(lane, range)| {
                let blocks = &blocks[range.start * unit..range.end * unit];
                stripe.with(|stripe| stripe.write_lane(lane, slots.clone(), blocks))
            })
        })
    })
}

fn finisher<'a>(stripes: &[Shared<'a>]) -> Receiver<'a> {
    let stripes = stripes.to_vec();
    Box::new(move |outputs| {
        stripes.iter().zip(outputs).try_for_each(|(stripe, output)| stripe.finish(output))
    })
}
