//! Back ends run any [`Program`] on any bytes, and know no scheme.

pub(crate) mod cpu;
pub(crate) mod fallback;
#[cfg(feature = "gpu")]
pub(crate) mod gpu;
pub(crate) mod memory;
pub(crate) mod reference;
mod retained;
pub(crate) mod sample;
#[cfg_attr(not(feature = "gpu"), allow(dead_code, reason = "only a card is ever measured"))]
pub(crate) mod speed;
pub(crate) mod verify;

use std::ops::Range;

use crate::Result;
use crate::program::Program;

/// Something that runs programs. Several jobs may run on it at once, from different threads.
pub(crate) trait Backend: Send + Sync {
    /// For reports, such as `cpu (avx2)`.
    fn describe(&self) -> String;

    /// Runs `program` on every stripe of `job`. After an error it takes no more stripes, drops
    /// those that it holds, and returns the error.
    fn run(&self, program: &Program, job: &dyn Job) -> Result<()>;

    /// Whether its device has failed, so that every later job would fail too.
    fn is_lost(&self) -> bool {
        false
    }

    /// Keeps up to `budget` bytes of the job's slots close at hand, for later jobs with the same
    /// [`Job::content`], and returns how many it kept. It finishes no stripe.
    fn retain(&self, _shape: SlotShape, _job: &dyn Job, _budget: u64) -> Result<u64> {
        Ok(0)
    }

    /// How many of the job's stripes have their slots on the device.
    fn retained_stripes(&self, _shape: SlotShape, _job: &dyn Job) -> u64 {
        0
    }

    /// Undoes one [`Backend::retain`] that kept something.
    fn release(&self, _content: ContentId) {}
}

/// Equal for jobs whose stripes of equal [`Stripe::index`] have equal slots.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug)]
pub(crate) struct ContentId(pub(crate) [u8; 32]);

/// The slots of a stripe, as a program that reads them sees them.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct SlotShape {
    pub(crate) slots: usize,
    pub(crate) slot_blocks: usize,
}

impl SlotShape {
    pub(crate) fn of(program: &Program) -> Self {
        Self { slots: program.slots(), slot_blocks: program.slot_blocks() }
    }
}

/// A sequence of stripes to run one program on.
pub(crate) trait Job: Sync {
    /// How many stripes [`Job::next`] gives in all.
    fn stripes(&self) -> u64;

    /// The [`Stripe::index`] of the first. The others follow without a gap.
    fn first_index(&self) -> u64 {
        0
    }

    /// No stripe's blocks are longer. All but the last have exactly this length.
    fn block_len(&self) -> usize;

    /// The memory that each stripe holds until it is finished, apart from the back end's.
    fn held_bytes(&self) -> usize {
        0
    }

    /// Identifies the slots, where a back end may have retained them. Such a job's
    /// [`Stripe::read_slots`] should only write its buffer, which may be very slow to read.
    fn content(&self) -> Option<ContentId> {
        None
    }

    /// The next stripe, in ascending order of index. Any thread may call.
    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>>;
}

/// One stripe's inputs and outputs. Blocks are packed: block `b` starts at `b * block_len()`.
///
/// A thread that holds several stripes must finish them in ascending order, because `finish` may
/// wait for earlier stripes. Dropping a stripe unfinished ends such waits.
pub(crate) trait Stripe: Send {
    fn index(&self) -> u64;

    /// At least 1, and not always a multiple of anything.
    fn block_len(&self) -> usize;

    /// Fills in the program's loaded blocks. It may be called again.
    fn load(&mut self, _blocks: &mut [u8]) -> Result<()> {
        Ok(())
    }

    /// Fills `blocks` with these slots, one after another. Calls cover all slots in
    /// ascending order, or none; a call that starts at slot 0 begins anew.
    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()>;

    /// Another way to its slots, if they can be had in any order.
    fn shared_slots(&self) -> Option<&dyn SharedSlots> {
        None
    }

    /// Takes one lane's blocks for these slots, one slot after another. For each lane, calls cover
    /// all slots in ascending order.
    fn write_lane(&mut self, _lane: usize, _slots: Range<usize>, _blocks: &[u8]) -> Result<()> {
        Ok(())
    }

    /// Takes the program's output blocks, after all lanes are written.
    fn finish(self: Box<Self>, output: &[u8]) -> Result<()>;
}

/// The slots of one stripe, for any number of threads at once.
pub(crate) trait SharedSlots: Sync {
    /// Fills `blocks` with these slots, one after another.
    fn read(&self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()>;

    /// A slot's blocks where they already lie in memory, to use instead of reading that slot.
    fn borrow(&self, slot: usize) -> Option<&[u8]>;

    /// Whether all that was borrowed is sure to have been right. If not, the stripe must be computed
    /// anew, and it then lends nothing doubtful. Only a program without lanes gets such slots.
    fn confirm_borrowed(&self) -> bool {
        true
    }
}
