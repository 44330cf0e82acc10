//! Chooses how a program is cut up for the caches, the threads and the memory budget, and whether
//! its folds go by products of bits.
//!
//! It looks only at the program's shape, never at a coefficient, so a choice shows no secret. No
//! choice changes a result.

use super::kernel::tile_width;
use super::kernel::{CACHE_LINE, Kernel};
use super::turning;
use crate::backend::Job;
use crate::program::{BitWork, Program, Run};

/// A *near* group has about this size, so that the kernel finds its slots still in the core's cache.
const NEAR_GROUP_BYTES: usize = 512 << 10;
/// Each group costs a load and a store of every fold target, which fewer slots do not repay.
const FEWEST_SLOTS: usize = 8;
const MOST_NEAR_SLOTS: usize = 32;
/// A larger workspace leaves the core's cache between groups. The groups had then better be few, even
/// though their slots leave it too.
const NEAR_WORK_BYTES: usize = 1 << 20;
/// The sizes that are tried for such *far* groups.
const FAR_SLOTS: [usize; 8] = [32, 48, 64, 128, 256, 512, 1024, 2048];
/// Multiplying gains nothing beyond this.
const MOST_MULTIPLIED_SLOTS: usize = 48;
/// Slots and lanes that are large make a near group smaller, and a far one.
const NEAR_GROUP_LIMIT: usize = 16 << 20;
const FAR_GROUP_LIMIT: usize = 64 << 20;
/// A thread's share of the cache that the cores have in common.
const SHARED_CACHE_BYTES: usize = 8 << 20;
/// All that a job can use that is bound by its reads and writes.
const STREAMING_BUDGET: usize = 96 << 20;
/// A thread is worth starting for work of this cost, times its columns.
const WORTH_A_THREAD: f64 = 64e6;

// Costs for each block, in the units of `Kernel::multiply_cost`, fitted to measurements of deliveries.
/// Reading a slot.
const READ_COST: f64 = 45.0;
/// The first use of a buffer's memory.
const TOUCH_COST: f64 = 60.0;
/// Fetching a slot again in a far group, from the shared cache and from memory.
const FAR_SLOT_COST: [f64; 2] = [4.0, 14.0];
/// Loading and storing a fold's target, in a workspace that is far.
const FAR_TARGET_COST: f64 = 4.0;
/// Turning a block, or turning it back.
const TURN_COST: f64 = 6.0;
/// Coming to a block anew, for a tile of one cache line.
const VISIT_COST: f64 = 30.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Strategy {
    pub(super) threads: usize,
    /// How many of those take stripes. The others help.
    pub(super) leaders: usize,
    /// The most slots that are copied in at a time.
    pub(super) copied: usize,
    /// The most slots in a group, counting those that are read in place. It is at least `copied`.
    pub(super) lent: usize,
    /// The fewest slots in a group whose terms with recipes go by products of bits, if any do.
    pub(super) turned_from: Option<usize>,
    /// Into how many tasks a stripe's slots are cut, each with a workspace of its own.
    pub(super) slot_tasks: usize,
}

/// A size of group, and the way that it is folded.
#[derive(Clone, Copy)]
struct Grouping {
    slots: usize,
    is_turned: bool,
    is_copied: bool,
}

impl Strategy {
    /// The quickest on up to `threads` threads, within `budget` if any is.
    pub(super) fn choose(shape: &Shape, threads: usize, budget: usize) -> Self {
        let is_streaming = shape.lane_blocks > 0 || shape.held_bytes > 0 || shape.slots < 64;
        let budget = if is_streaming { budget.min(STREAMING_BUDGET) } else { budget };
        // Many rounds over many slots have a large program, which takes up to a quarter of the room.
        let budget = budget - shape.coefficient_bytes.min(budget / 4);
        let copying = shape.best_grouping(true, FAR_GROUP_LIMIT);
        let cost = shape.cost(copying) * shape.stripes as f64 * shape.block_len as f64;
        let useful = ((cost / WORTH_A_THREAD) as u64).max(shape.stripes);
        let threads = useful.clamp(1, threads as u64) as usize;

        // Helpers make up for fewer leaders, except in loading and finishing a stripe.
        let most = shape.stripes.clamp(1, threads as u64) as usize;
        let fewest = if is_streaming { most } else { threads.div_ceil(4).max(2).min(most) };
        let roomy = Self::with(shape, threads, 1, FAR_GROUP_LIMIT);
        let for_threads = (threads * roomy.thread_bytes(shape)).min(budget / 2);
        let each = roomy.leader_bytes(shape).max(1);
        let mut leaders = ((budget - for_threads) / each).clamp(fewest, most);
        loop {
            let fixed = shape.work_blocks * shape.block_len + shape.held_bytes;
            let room = ((budget - for_threads) / leaders).saturating_sub(fixed);
            let fitted = Self::with(shape, threads, leaders, room.min(FAR_GROUP_LIMIT));
            let left = budget.saturating_sub(leaders * fitted.leader_bytes(shape));
            let affordable = (left / fitted.thread_bytes(shape).max(1)).clamp(leaders, threads);
            let fitted = Self { threads: affordable, ..fitted };
            let has_room = room >= shape.near_group() * shape.slot_bytes();
            if fitted.bytes(shape) <= budget && (has_room || leaders == 1) {
                return fitted;
            }
            if leaders == 1 {
                let lent = fitted.copied;
                return Self { threads: 1, lent, turned_from: None, slot_tasks: 1, ..fitted };
            }
            leaders -= 1;
        }
    }

    /// `room` is for each leader's copies and lanes.
    fn with(shape: &Shape, threads: usize, leaders: usize, room: usize) -> Self {
        let copying = shape.best_grouping(true, room);
        let lane_room = room.saturating_sub(copying.slots * shape.slot_blocks * shape.block_len);
        let lending = shape.best_grouping(false, lane_room);
        let lent = lending.slots.max(copying.slots);
        let pays = |&slots: &usize| {
            let cost = |is_turned| shape.group_cost(slots, is_turned);
            cost(true) < cost(false)
        };
        let turned_from = (1..=lent).find(pays).filter(|_| lending.is_turned || copying.is_turned);

        let work_is_near = shape.work_blocks * shape.block_len <= NEAR_WORK_BYTES;
        let mut slot_tasks = 1;
        if threads > 1 && work_is_near && shape.lane_blocks == 0 {
            let wanted = (8 * threads as u64 / shape.stripes.max(1)) as usize;
            slot_tasks = wanted.min(shape.slots / lent.clamp(MOST_NEAR_SLOTS, 128)).max(1);
        }
        Self { threads, leaders, copied: copying.slots, lent, turned_from, slot_tasks }
    }

    /// A leader's room for copies, lanes and the workspace.
    pub(super) fn stripe_lens(&self, shape: &Shape) -> [usize; 3] {
        [self.copied * shape.slot_blocks, self.lent * shape.lane_blocks, shape.work_blocks]
            .map(|blocks| blocks * shape.block_len)
    }

    pub(super) fn turning_len(&self, shape: &Shape) -> usize {
        let room = |fewest| {
            turning::room(shape.kernel, fewest..self.lent + 1, shape.most_eights, shape.block_len)
        };
        self.turned_from.map_or(0, room)
    }

    fn leader_bytes(&self, shape: &Shape) -> usize {
        self.stripe_lens(shape).iter().sum::<usize>() + shape.held_bytes
    }

    fn thread_bytes(&self, shape: &Shape) -> usize {
        let own = if self.slot_tasks > 1 { self.stripe_lens(shape).iter().sum() } else { 0 };
        own + self.turning_len(shape)
    }

    /// All of its buffers.
    pub(super) fn bytes(&self, shape: &Shape) -> usize {
        self.leaders * self.leader_bytes(shape)
            + self.threads * self.thread_bytes(shape)
            + self.turned_from.map_or(0, |_| shape.map_bytes)
    }
}

/// All that a choice depends on: a program's counts, and those of its job.
pub(super) struct Shape {
    kernel: Kernel,
    stripes: u64,
    pub(super) block_len: usize,
    held_bytes: usize,
    slots: usize,
    slot_blocks: usize,
    lane_blocks: usize,
    work_blocks: usize,
    /// Those of its rows, with `map_bytes`.
    coefficient_bytes: usize,
    /// Its rows of bits, as the kernel takes them.
    map_bytes: usize,
    folds: usize,
    /// Those of all the folds.
    pub(super) terms: usize,
    /// The multiply-adds of all slots' maps, and of the products.
    other_terms: usize,
    pub(super) bits: BitWork,
    /// The eights of rows of bits in all the folds, and the most in one.
    eights: usize,
    most_eights: usize,
}

impl Shape {
    pub(super) fn of(kernel: Kernel, program: &Program, job: &dyn Job) -> Self {
        let mut eights = Vec::new();
        for fold in program.folds() {
            let runs: Vec<Run> = program.runs(fold).collect();
            eights.push(turning::row_eights(&runs).len());
        }
        let map_bytes = kernel.bit_kernel_bytes(program.bits());
        Self {
            kernel,
            stripes: job.stripes(),
            block_len: job.block_len(),
            held_bytes: job.held_bytes(),
            slots: program.slots(),
            slot_blocks: program.slot_blocks(),
            lane_blocks: program.lane_blocks(),
            work_blocks: program.work_blocks(),
            coefficient_bytes: program.rows().height() * program.slots() + map_bytes,
            map_bytes,
            folds: program.folds().len(),
            terms: program.folds().iter().map(|fold| fold.targets.len()).sum(),
            other_terms: program.slots() * program.maps().terms() + program.products().terms(),
            bits: program.bit_work(),
            eights: eights.iter().sum(),
            most_eights: eights.into_iter().max().unwrap_or(0),
        }
    }

    /// The quickest whose buffers fit `room`, for slots that are all copied or all read in place.
    fn best_grouping(&self, is_copied: bool, room: usize) -> Grouping {
        let each = self.grouped_blocks(is_copied) * self.block_len;
        let most = (room / each.max(1)).min(self.slots).max(1);
        let near = if each == 0 { MOST_NEAR_SLOTS } else { self.near_group() };
        let mut candidates = vec![Grouping { slots: near.min(most), is_turned: false, is_copied }];
        for far in FAR_SLOTS {
            if (near + 1..=MOST_MULTIPLIED_SLOTS).contains(&far) && is_copied {
                candidates.push(Grouping { slots: far.min(most), is_turned: false, is_copied });
            }
            if self.eights > 0 {
                let slots = self.even_group(far.min(most));
                candidates.push(Grouping { slots, is_turned: true, is_copied });
            }
        }
        // Each thread touches its buffers once, and has about an equal share of the stripes.
        let time = |it: &Grouping| {
            let touched = it.slots * self.grouped_blocks(is_copied);
            self.stripes.div_ceil(2) as f64 * self.cost(*it) + touched as f64 * TOUCH_COST
        };
        let quickest = candidates.into_iter().min_by(|a, b| time(a).total_cmp(&time(b)));
        quickest.expect("a near group is always a candidate")
    }

    /// For one column of a stripe.
    fn cost(&self, grouping: Grouping) -> f64 {
        let Grouping { slots: group, is_turned, is_copied } = grouping;
        let groups = self.slots.div_ceil(group) as f64;
        let blocks = self.grouped_blocks(is_copied);
        let far_cost = match group * blocks * self.block_len {
            _ if group <= self.near_group() => 0.0,
            bytes => FAR_SLOT_COST[usize::from(bytes > SHARED_CACHE_BYTES)],
        };
        groups * self.group_cost(self.slots.div_ceil(groups.max(1.0) as usize), is_turned)
            + self.other_terms as f64 * self.kernel.multiply_cost()
            + (self.slots * self.slot_blocks) as f64 * READ_COST
            + (self.slots * blocks) as f64 * far_cost
    }

    /// For one column of the folds of one group.
    fn group_cost(&self, slots: usize, is_turned: bool) -> f64 {
        let work_is_far = self.work_blocks * self.block_len > NEAR_WORK_BYTES;
        let targets = if work_is_far { self.terms as f64 * FAR_TARGET_COST } else { 0.0 };
        if !is_turned {
            return targets + (slots * self.terms) as f64 * self.kernel.multiply_cost();
        }
        let inputs = slots.next_multiple_of(8);
        let lines = tile_width(slots, self.block_len) / CACHE_LINE;
        let multiplied =
            inputs * self.eights + self.bits.mixing + slots * (self.terms - self.bits.terms);
        targets
            + multiplied as f64 * self.kernel.multiply_cost()
            + (inputs * self.folds + 8 * self.eights) as f64 * TURN_COST
            + (slots * self.folds) as f64 * VISIT_COST / lines as f64
    }

    /// The blocks of buffers that each slot of a group takes.
    fn grouped_blocks(&self, is_copied: bool) -> usize {
        self.lane_blocks + if is_copied { self.slot_blocks } else { 0 }
    }

    fn near_group(&self) -> usize {
        let wanted = (NEAR_GROUP_BYTES / self.slot_bytes()).clamp(FEWEST_SLOTS, MOST_NEAR_SLOTS);
        wanted.min(NEAR_GROUP_LIMIT / self.slot_bytes()).min(self.slots).max(1)
    }

    /// A size up to `most` that leaves no small last group, in whole eights if it can.
    fn even_group(&self, most: usize) -> usize {
        let even = self.slots.div_ceil(self.slots.div_ceil(most).max(1));
        even.next_multiple_of(8).clamp(1, most)
    }

    fn slot_bytes(&self) -> usize {
        (self.grouped_blocks(true) * self.block_len).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::memory::MemoryJob;
    use crate::program::random::rounds_of_bits;
    use crate::testing::Random;

    const MIB: usize = 1 << 20;

    fn shape(kernel: Kernel, slots: usize, rounds: usize, users: usize, stripes: u64) -> Shape {
        let program = rounds_of_bits(&mut Random::new(0), (slots, 28), rounds, users);
        let job = MemoryJob::new(&program, &[], &[], 0, 4032);
        Shape { stripes, ..Shape::of(kernel, &program, &job) }
    }

    #[test]
    fn products_of_bits_are_taken_where_they_pay() {
        for kernel in Kernel::available() {
            let is_turned = |slots, rounds, users| {
                let shape = shape(kernel, slots, rounds, users, 100);
                Strategy::choose(&shape, 2, 256 * MIB).turned_from.is_some()
            };
            assert!(is_turned(1024, 64, 8) && is_turned(256, 64, 1), "{kernel:?}");
            assert!(!is_turned(8, 64, 8), "mixing alone costs as much as multiplying");
        }
    }

    #[test]
    fn all_threads_together_keep_to_the_budget() {
        let kernel = Kernel::best();
        for (slots, rounds, users) in [(1024, 1, 8), (1024, 148, 8), (300, 300, 1)] {
            let mut shape = shape(kernel, slots, rounds, users, 100);
            for held_bytes in [0, 20 * MIB] {
                shape.held_bytes = held_bytes;
                for (threads, budget) in [(1, 208), (2, 240), (64, 2224), (64, 96), (2, 64)] {
                    let strategy = Strategy::choose(&shape, threads, budget * MIB);
                    assert!(strategy.bytes(&shape) <= budget * MIB, "{strategy:?} in {budget}");
                }
            }
        }
    }

    #[test]
    fn few_stripes_still_have_work_for_every_thread() {
        let kernel = Kernel::best();
        for (slots, rounds, stripes) in [(1024, 64, 10), (1024, 1, 10), (16_384, 16, 1)] {
            let shape = shape(kernel, slots, rounds, 8, stripes);
            let strategy = Strategy::choose(&shape, 32, 1200 * MIB);
            assert_eq!(strategy.threads, 32, "{slots} slots, {rounds} rounds");
            assert_eq!(strategy.slot_tasks > 1, rounds == 1);
        }
    }
}
