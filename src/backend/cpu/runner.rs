//! Takes a stripe through a program, a group of slots at a time, and shares the work with the crew.
//!
//! A small workspace is cheap to have twice, so threads then take slots of their own, and add their
//! workspaces up. In a large one they take different columns, or different folds.

#![allow(unsafe_code, reason = "it gives threads disjoint parts of one workspace")]

use std::ops::Range;
use std::sync::Mutex;

use super::blocks::{Blocks, Group};
use super::buffer::{Buffer, HUGE_PAGE, Supply};
use super::crew::Crew;
use super::interpreter::Interpreter;
use super::kernel::{CACHE_LINE, Kernel};
use super::strategy::{Shape, Strategy};
use super::turning::{Tiles, Turner};
use crate::backend::{SharedSlots, Stripe};
use crate::program::Program;
use crate::sync::locked;
use crate::{Result, field};

/// A task of fewer bytes of copying, or of multiply-adds, would not repay waking a thread.
const LEAST_COPIED: usize = 512 << 10;
const LEAST_MULTIPLIED: usize = 8 << 20;
/// Narrower columns would not fill the kernel's registers.
const LEAST_COLUMNS: usize = 256;

/// What a leader holds for its stripe.
pub(super) struct StripeBuffers {
    /// For a group's slots that cannot be read in place.
    pub(super) copies: Buffer,
    pub(super) lanes: Buffer,
    pub(super) work: Buffer,
}

impl StripeBuffers {
    /// `lens` are in the order of the fields.
    pub(super) fn new(lens: [usize; 3], supply: &mut Supply) -> Self {
        let [copies, lanes, work] = lens.map(|len| supply.take(len));
        Self { copies, lanes, work }
    }
}

/// What every thread holds.
pub(super) struct Scratch {
    pub(super) turning: Buffer,
    /// For a task that takes slots of its own. It is gone during that task.
    pub(super) own: Option<StripeBuffers>,
}

pub(super) struct Runner<'a> {
    kernel: Kernel,
    program: &'a Program,
    shape: &'a Shape,
    strategy: Strategy,
    turner: Option<Turner<'a>>,
}

type Threads = Crew<Scratch>;

impl<'a> Runner<'a> {
    pub(super) fn new(
        kernel: Kernel,
        program: &'a Program,
        shape: &'a Shape,
        strategy: Strategy,
    ) -> Self {
        let turner = strategy.turned_from.map(|_| Turner::new(kernel, program));
        Self { kernel, program, shape, strategy, turner }
    }

    /// `kept` stands in for the stripe's own slots.
    pub(super) fn run(
        &self,
        mut stripe: Box<dyn Stripe + '_>,
        kept: Option<&dyn SharedSlots>,
        buffers: &mut StripeBuffers,
        crew: &Threads,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let program = self.program;
        let len = stripe.block_len();
        let StripeBuffers { copies, lanes, work } = buffers;
        let workspace = work.bytes(program.work_blocks() * len);
        loop {
            let (loaded, fresh) = workspace.split_at_mut(program.loaded_blocks() * len);
            stripe.load(loaded)?;
            clear(fresh, crew, scratch)?;
            match kept.or(stripe.shared_slots()) {
                Some(slots) if self.strategy.slot_tasks > 1 => {
                    self.fold_apart(slots, workspace, len, crew, scratch)?;
                }
                _ => {
                    let work = Blocks::new(workspace, len);
                    let mut first = 0;
                    while first < program.slots() {
                        let rest = first..program.slots();
                        let group = match kept.or(stripe.shared_slots()) {
                            Some(slots) => self.gather(slots, rest, len, copies, crew, scratch)?,
                            None => self.read_in_order(&mut *stripe, rest, copies)?,
                        };
                        self.fold(&group, &work, crew, scratch)?;
                        let numbers = group.numbers.clone();
                        let made = self.map(&group, lanes, crew, scratch)?;
                        let unit = numbers.len() * len;
                        for (lane, blocks) in program.lanes().iter().enumerate() {
                            let blocks = &made[blocks.start * unit..blocks.end * unit];
                            stripe.write_lane(lane, numbers.clone(), blocks)?;
                        }
                        first = numbers.end;
                    }
                }
            }
            if kept.or(stripe.shared_slots()).is_none_or(SharedSlots::confirm_borrowed) {
                break;
            }
            assert!(program.lanes().is_empty(), "lanes were made of slots that could change");
        }

        let work = Blocks::new(workspace, len);
        let slices = Slices::of_columns(len, program.products().terms(), crew);
        crew.share(slices.count(), scratch, &|slice, _| {
            // SAFETY: each task has columns of its own.
            unsafe { self.interpreter().multiply(&work, &slices.get(slice)) };
            Ok(())
        })?;
        let output = program.output();
        stripe.finish(&workspace[output.start * len..output.end * len])
    }

    fn interpreter(&self) -> Interpreter<'a> {
        Interpreter::new(self.kernel, self.program)
    }

    /// Each task folds some slots into a workspace of its own, and then adds that to `workspace`.
    fn fold_apart(
        &self,
        slots: &dyn SharedSlots,
        workspace: &mut [u8],
        len: usize,
        crew: &Threads,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let bytes = workspace.len();
        let total = Mutex::new(workspace);
        let shares = Slices::new(self.program.slots(), self.strategy.slot_tasks, 8);
        crew.share(shares.count(), scratch, &|share, scratch| {
            let mut own = scratch.own.take().expect("the strategy provides for such tasks");
            let sums = own.work.bytes(bytes);
            sums.fill(0);
            let work = Blocks::new(sums, len);
            let alone = Crew::new(1);
            let mut rest = shares.get(share);
            let mut result = Ok(());
            while !rest.is_empty() && result.is_ok() {
                let group = self.gather(slots, rest.clone(), len, &mut own.copies, &alone, scratch);
                result = group.and_then(|group| {
                    rest.start = group.numbers.end;
                    self.fold(&group, &work, &alone, scratch)
                });
            }
            field::add(&mut locked(&total), sums);
            scratch.own = Some(own);
            result
        })
    }

    /// The most slots that the room for copies holds. It holds more of a stripe that is shorter.
    fn most_copied(&self, len: usize) -> usize {
        (self.strategy.copied * self.shape.block_len / len).min(self.strategy.lent)
    }

    /// The first group of `rest`, from a stripe that must be read from its first slot to its last.
    fn read_in_order<'g>(
        &self,
        stripe: &mut dyn Stripe,
        rest: Range<usize>,
        copies: &'g mut Buffer,
    ) -> Result<Group<'g>> {
        let block_len = stripe.block_len();
        let slot_len = self.program.slot_blocks() * block_len;
        let numbers = first_group(rest, self.most_copied(block_len));
        let bytes = copies.bytes(numbers.len() * slot_len);
        stripe.read_slots(numbers.clone(), bytes)?;
        Ok(Group { numbers, slots: bytes.chunks(slot_len).collect(), block_len })
    }

    /// The first group of `rest`. It borrows the slots that it can, and reads the others.
    fn gather<'g>(
        &self,
        source: &'g dyn SharedSlots,
        rest: Range<usize>,
        block_len: usize,
        copies: &'g mut Buffer,
        crew: &Threads,
        scratch: &mut Scratch,
    ) -> Result<Group<'g>> {
        let slot_len = self.program.slot_blocks() * block_len;
        let mut room = self.most_copied(block_len);
        let mut lent = Vec::new();
        for slot in rest.clone().take(self.strategy.lent) {
            lent.push(source.borrow(slot));
            room -= usize::from(lent[lent.len() - 1].is_none());
            if room == 0 {
                break;
            }
        }
        let numbers = first_group(rest, lent.len());
        lent.truncate(numbers.len());
        let lacking: Vec<usize> =
            numbers.clone().filter(|n| lent[n - numbers.start].is_none()).collect();

        let bytes = copies.bytes(lacking.len() * slot_len);
        let tasks = (bytes.len() / LEAST_COPIED).min(tasks_for(crew));
        let each = lacking.len().div_ceil(tasks.max(1)).max(1);
        let reads: Vec<_> =
            lacking.chunks(each).zip(bytes.chunks_mut(each * slot_len)).map(Mutex::new).collect();
        crew.share(reads.len(), scratch, &|read, _| {
            let (slots, room) = &mut *locked(&reads[read]);
            for run in slots.chunk_by(|a, b| a + 1 == *b) {
                let blocks = room.split_off_mut(..run.len() * slot_len).expect("each has its room");
                source.read(run[0]..run[0] + run.len(), blocks)?;
            }
            Ok(())
        })?;
        drop(reads);

        let mut copied = bytes.chunks(slot_len);
        let slots = lent.into_iter().map(|slot| slot.or_else(|| copied.next()));
        let slots = slots.collect::<Option<_>>().expect("each was lent or read");
        Ok(Group { numbers, slots, block_len })
    }

    /// Adds a group's share of every fold to the workspace.
    fn fold(
        &self,
        group: &Group,
        work: &Blocks,
        crew: &Threads,
        scratch: &mut Scratch,
    ) -> Result<()> {
        let slots = group.slots.len();
        let pays = self.strategy.turned_from.is_some_and(|fewest| slots >= fewest);
        let turner = self.turner.as_ref().filter(|_| pays);
        let multiplied = self.shape.terms - turner.map_or(0, |_| self.shape.bits.terms);
        if multiplied > 0 {
            let slices = Slices::of_columns(group.block_len, slots * multiplied, crew);
            crew.share(slices.count(), scratch, &|slice, _| {
                // SAFETY: each task has columns of its own.
                unsafe { self.interpreter().fold(work, group, &slices.get(slice), pays) };
                Ok(())
            })?;
        }
        let Some(turner) = turner else { return Ok(()) };
        let folds = self.program.folds();
        let tiles = Tiles::new(group, work);
        let slices =
            Slices::new(tiles.count(), (4 * tasks_for(crew)).div_ceil(folds.len().max(1)), 1);
        crew.share(folds.len() * slices.count(), scratch, &|task, scratch| {
            let fold = &folds[task / slices.count()];
            let numbers = slices.get(task % slices.count());
            let interpreter = &mut self.interpreter();
            // SAFETY: each task has a fold and tiles of its own, and nothing else has the workspace.
            unsafe { turner.fold(fold, &tiles, numbers, &mut scratch.turning, interpreter) };
            Ok(())
        })
    }

    /// Returns the group's lane blocks.
    fn map<'l>(
        &self,
        group: &Group,
        lanes: &'l mut Buffer,
        crew: &Threads,
        scratch: &mut Scratch,
    ) -> Result<&'l [u8]> {
        let slots = group.slots.len();
        let bytes = lanes.bytes(slots * self.program.lane_blocks() * group.block_len);
        if bytes.is_empty() {
            return Ok(bytes);
        }
        let lanes = Blocks::new(bytes, group.block_len);
        let multiplied = slots * self.program.maps().terms() * group.block_len;
        let shares = Slices::new(slots, (multiplied / LEAST_MULTIPLIED).min(tasks_for(crew)), 1);
        crew.share(shares.count(), scratch, &|share, _| {
            // SAFETY: each task has slots of its own.
            unsafe { self.interpreter().map(&lanes, group, shares.get(share)) };
            Ok(())
        })?;
        Ok(bytes)
    }
}

/// A new workspace's pages are mapped as it is first cleared, which takes a while.
fn clear(bytes: &mut [u8], crew: &Threads, scratch: &mut Scratch) -> Result<()> {
    let shares: Vec<_> = bytes.chunks_mut(HUGE_PAGE).map(Mutex::new).collect();
    crew.share(shares.len(), scratch, &|share, _| {
        locked(&shares[share]).fill(0);
        Ok(())
    })
}

/// Up to `most` of the first slots. It ends with a whole eight if it can, as turning prefers.
fn first_group(rest: Range<usize>, most: usize) -> Range<usize> {
    let end = rest.end.min(rest.start + most);
    let whole = end - end % 8;
    rest.start..if end < rest.end && whole > rest.start { whole } else { end }
}

/// Several for each thread, so that none is left long with the last.
fn tasks_for(crew: &Threads) -> usize {
    match crew.threads_for_each() {
        1 => 1,
        threads => 2 * threads,
    }
}

/// The numbers below `len`, cut into runs of equal length.
struct Slices {
    len: usize,
    each: usize,
}

impl Slices {
    /// Up to `most` runs, which start at multiples of `unit`.
    fn new(len: usize, most: usize, unit: usize) -> Self {
        Self { len, each: len.div_ceil(most.max(1)).max(1).next_multiple_of(unit) }
    }

    /// For so many multiply-adds in each column.
    fn of_columns(len: usize, terms: usize, crew: &Threads) -> Self {
        let most = (terms.saturating_mul(len) / LEAST_MULTIPLIED).min(len / LEAST_COLUMNS);
        Self::new(len, if most > 1 { most.min(tasks_for(crew)) } else { 1 }, 4 * CACHE_LINE)
    }

    fn count(&self) -> usize {
        self.len.div_ceil(self.each)
    }

    fn get(&self, index: usize) -> Range<usize> {
        index * self.each..self.len.min((index + 1) * self.each)
    }
}
