//! Chooses how a program is cut up for the caches and the memory budget, and whether its folds go
//! by XOR.
//!
//! It looks only at the program's shape, never at a coefficient, so a choice shows no secret. No
//! choice changes a result.

use super::kernel::{CACHE_LINE, Kernel, xor_cost, xor_step};
use crate::program::{BitWork, Program};

/// The buffers of all of a job's threads together. Large programs run on fewer threads instead.
const MEMORY_BUDGET: usize = 96 << 20;

/// A *near* group has about this size, so that the kernel finds its slots still in the core's cache.
const NEAR_GROUP_BYTES: usize = 512 << 10;
/// Each group costs a load and a store of every fold target, which fewer slots do not repay.
const FEWEST_SLOTS: usize = 8;
const MOST_NEAR_SLOTS: usize = 32;
/// A larger workspace leaves the core's cache between groups. The groups had then better be few, even
/// though their slots leave it too.
const NEAR_WORK_BYTES: usize = 1 << 20;
/// The sizes that are tried for such *far* groups. Multiplying gains nothing beyond the first two.
const FAR_SLOTS: [usize; 5] = [32, 48, 96, 144, 280];
/// Slots and lanes that are large make a near group smaller, and a far one.
const NEAR_GROUP_LIMIT: usize = 16 << 20;
const FAR_GROUP_LIMIT: usize = 32 << 20;
/// The blocks that one call of the XOR kernel works on or fetches.
const SLICE_BYTES: usize = 1 << 20;

// Costs for each block, in the units of `xor_cost`, fitted to measurements of deliveries.
/// Reading a slot.
const READ_COST: f64 = 45.0;
/// The first use of a buffer's memory.
const TOUCH_COST: f64 = 60.0;
/// Fetching a slot again, in a far group.
const FAR_SLOT_COST: f64 = 4.0;
/// Loading and storing a fold's target, in a workspace that is far.
const FAR_TARGET_COST: f64 = 4.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Strategy {
    pub(super) workers: usize,
    /// The most slots that are copied in at a time.
    pub(super) group: usize,
    /// How the terms with recipes go by XOR, if they do. All others are multiplied.
    pub(super) xor: Option<Xor>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Xor {
    /// The most rows of bits in one fold.
    outputs: usize,
    /// The columns of a slice.
    pub(super) width: usize,
    /// Whether the XORs are sums that each group mixes into the targets. If not, every recipe is
    /// plain, and they go straight there.
    pub(super) mixes: bool,
}

impl Xor {
    /// The distance between sums. An odd number of lines spreads them over all cache sets.
    pub(super) fn stride(self) -> usize {
        (self.width.div_ceil(CACHE_LINE) | 1) * CACHE_LINE
    }
}

impl Strategy {
    /// The quickest within the budget, on up to `threads` threads that each hold `held_bytes` more.
    pub(super) fn choose(kernel: Kernel, shape: &Shape, threads: usize, held_bytes: usize) -> Self {
        let threads = shape.stripes.clamp(1, threads as u64) as usize;
        // Many rounds over many slots have a large program, which takes up to a quarter of the room.
        let budget = MEMORY_BUDGET - shape.coefficient_bytes.min(MEMORY_BUDGET / 4);
        let near = shape.near_group();
        let far = FAR_SLOTS.map(|slots| shape.fitting(slots, FAR_GROUP_LIMIT));
        let far = far.into_iter().filter(|&group| group > near);
        let multiplying = far.clone().take(2).chain([near]).map(|group| (group, None));
        let by_xor = far.chain([near]).filter_map(|most| {
            let group = shape.even_group(most);
            Some((group, Some(shape.xor(group)?)))
        });
        let strategies = multiplying.chain(by_xor).filter_map(|(group, xor)| {
            let alone = Self { workers: 1, group, xor };
            let bytes = alone.buffer_lens(shape).iter().sum::<usize>() + held_bytes;
            let affordable = budget / bytes.max(1);
            (affordable > 0).then_some(Self { workers: affordable.min(threads), ..alone })
        });
        let time = |strategy: &Self| {
            let stripes = shape.stripes as f64 / strategy.workers as f64;
            let touched = strategy.group * (shape.slot_blocks + shape.lane_blocks);
            stripes * strategy.cost(kernel, shape) + touched as f64 * TOUCH_COST
        };
        let quickest = strategies.min_by(|a, b| time(a).total_cmp(&time(b)));
        quickest.unwrap_or(Self { workers: 1, group: near, xor: None })
    }

    /// For one column of a stripe.
    fn cost(&self, kernel: Kernel, shape: &Shape) -> f64 {
        let Shape { slots, slot_blocks, folds, terms, bits, .. } = *shape;
        let groups = slots.div_ceil(self.group);
        let (xors, multiplied) = match self.xor {
            None => (0.0, slots * terms),
            Some(Xor { outputs, .. }) => {
                let whole = (slots / self.group) as f64 * xor_cost(self.group, outputs);
                let xors = (whole + xor_cost(slots % self.group, outputs)) * folds as f64;
                (xors, slots * (terms - bits.terms) + groups * bits.mixing)
            }
        };
        let far_blocks = slots * (folds + shape.lane_blocks);
        let far_slots = if self.group > shape.near_group() { far_blocks } else { 0 };
        let far_work = shape.work_blocks * shape.block_len > NEAR_WORK_BYTES;
        let far_targets = if far_work { groups * terms } else { 0 };
        xors + (multiplied + shape.other_terms) as f64 * kernel.multiply_cost()
            + (slots * slot_blocks) as f64 * READ_COST
            + far_slots as f64 * FAR_SLOT_COST
            + far_targets as f64 * FAR_TARGET_COST
    }

    /// The most slots in a group, counting those that are read in place and so take no room.
    pub(super) fn lent_group(&self, program: &Program) -> usize {
        if program.lanes().is_empty() { self.group.max(MOST_NEAR_SLOTS) } else { self.group }
    }

    pub(super) fn sums_len(&self) -> usize {
        self.xor.filter(|xor| xor.mixes).map_or(0, |xor| xor.outputs * xor.stride())
    }

    /// The bytes that one thread needs for slots, lanes, the workspace and sums.
    pub(super) fn buffer_lens(&self, shape: &Shape) -> [usize; 4] {
        let Shape { slot_blocks, lane_blocks, work_blocks, block_len, .. } = *shape;
        let [slots, lanes] = [slot_blocks, lane_blocks].map(|blocks| self.group * blocks);
        [slots * block_len, lanes * block_len, work_blocks * block_len, self.sums_len()]
    }
}

/// All that a choice depends on: a program's counts, and those of its job.
pub(super) struct Shape {
    stripes: u64,
    block_len: usize,
    slots: usize,
    slot_blocks: usize,
    lane_blocks: usize,
    work_blocks: usize,
    coefficient_bytes: usize,
    folds: usize,
    /// Those of all the folds.
    terms: usize,
    /// The multiply-adds of all slots' maps, and of the products.
    other_terms: usize,
    bits: BitWork,
    /// The most rows of bits in one fold.
    xor_outputs: usize,
}

impl Shape {
    pub(super) fn of(program: &Program, stripes: u64, block_len: usize) -> Self {
        let xors = |fold| BitWork::from_iter(program.runs(fold)).xors;
        Self {
            stripes,
            block_len,
            slots: program.slots(),
            slot_blocks: program.slot_blocks(),
            lane_blocks: program.lane_blocks(),
            work_blocks: program.work_blocks(),
            coefficient_bytes: program.rows().height() * program.slots(),
            folds: program.folds().len(),
            terms: program.folds().iter().map(|fold| fold.targets.len()).sum(),
            other_terms: program.slots() * program.maps().terms() + program.products().terms(),
            bits: program.bit_work(),
            xor_outputs: program.folds().iter().map(xors).max().unwrap_or(0),
        }
    }

    /// The way by XOR for groups of this size, if any term has a recipe.
    pub(super) fn xor(&self, group: usize) -> Option<Xor> {
        let outputs = Some(self.xor_outputs).filter(|&outputs| outputs > 0)?;
        let slices = (2 * (group + outputs) * self.block_len).div_ceil(SLICE_BYTES).max(1);
        let width = self.block_len.div_ceil(slices).next_multiple_of(CACHE_LINE);
        Some(Xor { outputs, width, mixes: self.bits.sums > 0 })
    }

    fn near_group(&self) -> usize {
        let wanted = (NEAR_GROUP_BYTES / self.slot_bytes()).clamp(FEWEST_SLOTS, MOST_NEAR_SLOTS);
        self.fitting(wanted, NEAR_GROUP_LIMIT)
    }

    /// A size up to `most` that leaves no small last group, in whole steps of the XOR kernel if it can.
    fn even_group(&self, most: usize) -> usize {
        let even = self.slots.div_ceil(self.slots.div_ceil(most).max(1));
        even.next_multiple_of(xor_step(self.xor_outputs)).clamp(1, most)
    }

    fn fitting(&self, slots: usize, bytes: usize) -> usize {
        slots.min(bytes / self.slot_bytes()).min(self.slots).max(1)
    }

    fn slot_bytes(&self) -> usize {
        ((self.slot_blocks + self.lane_blocks) * self.block_len).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::program::random::rounds_of_bits;
    use crate::testing::Random;

    fn shape(slots: usize, rounds: usize, users: usize) -> Shape {
        Shape::of(&rounds_of_bits(&mut Random::new(0), (slots, 28), rounds, users), 100, 4032)
    }

    #[test]
    fn xor_is_taken_where_it_pays() {
        for kernel in Kernel::available() {
            let by_xor = |shape| Strategy::choose(kernel, &shape, 2, 0).xor.is_some();
            assert!(by_xor(shape(1024, 64, 8)) && by_xor(shape(256, 64, 1)), "{kernel:?}");
            assert!(!by_xor(shape(8, 64, 8)), "mixing alone costs as much as multiplying");
        }
    }

    #[test]
    fn all_threads_together_keep_to_the_budget() {
        for shape in [shape(1024, 1, 8), shape(1024, 148, 8), shape(300, 300, 1)] {
            for (threads, held) in [(1, 0), (2, 0), (64, 0), (64, 20 << 20)] {
                let strategy = Strategy::choose(Kernel::best(), &shape, threads, held);
                let each = strategy.buffer_lens(&shape).iter().sum::<usize>() + held;
                assert!(strategy.workers * each <= MEMORY_BUDGET);
                assert!((threads.min(2)..=threads).contains(&strategy.workers) || held > 0);
            }
        }
    }
}
