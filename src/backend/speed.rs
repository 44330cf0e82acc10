//! Foretells whether a card or the CPU will finish a job first.
//!
//! No single race can tell. One round that streams over the bus is bound by reading, and many rounds
//! of a resident library by arithmetic. So each back end is timed once at each kind of work, and a
//! job is priced by how much it has of each.

use std::time::Instant;

use super::memory::MemoryJob;
use super::sample::{mixed_rows, noise};
use super::{Backend, Job};
use crate::program::{Builder, Program, Row};
use crate::{Error, Result};

/// A card must be this much faster, since the figures are rough and the CPU is the safer choice.
const MARGIN: f64 = 1.1;

const TRIAL_SLOTS: usize = 256;
const TRIAL_STRIPES: usize = 64;

/// How much a job has of each kind of work.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    slot_bytes: f64,
    loaded_bytes: f64,
    written_bytes: f64,
    /// If no recipe is used.
    pub(crate) multiply_adds: f64,
    /// If all recipes are used: the multiply-adds that remain, and the XORs of bytes.
    by_xor: (f64, f64),
}

impl Load {
    pub(crate) fn of(program: &Program, job: &dyn Job) -> Self {
        let columns = job.stripes() as f64 * job.block_len() as f64;
        let total = |blocks: usize| blocks as f64 * columns;
        let slots = program.slots();
        let bits = program.bit_work();
        let multiply_adds = program.cost() as f64 * columns;
        let remaining = multiply_adds - total(slots * bits.terms) + total(bits.mixing);
        Self {
            slot_bytes: total(slots * program.slot_blocks()),
            loaded_bytes: total(program.loaded_blocks()),
            written_bytes: total(slots * program.lane_blocks() + program.output().len()),
            multiply_adds,
            by_xor: (remaining, total(slots * bits.xors)),
        }
    }
}

/// The seconds that a back end takes to set up a job, and for one byte of each kind of work.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prices {
    pub(crate) job: f64,
    pub(crate) read: f64,
    pub(crate) write: f64,
    pub(crate) multiply_add: f64,
    pub(crate) xor: f64,
}

impl Prices {
    /// `resident` is the share of the slots that need not be read.
    fn seconds(&self, load: &Load, resident: f64) -> f64 {
        let by_xor = self.multiply_add * load.by_xor.0 + self.xor * load.by_xor.1;
        self.job
            + self.read * (load.slot_bytes * (1.0 - resident) + load.loaded_bytes)
            + self.write * load.written_bytes
            + by_xor.min(self.multiply_add * load.multiply_adds)
    }

    /// Times jobs from host memory to host memory. Also returns the answer to one of them.
    fn measure(backend: &dyn Backend, slots: &[&[u8]]) -> Result<(Self, Vec<Vec<u8>>)> {
        let len = slots[0].len();
        let run = |program: &Program, len: usize| {
            let job = MemoryJob::new(program, &[], slots, len, len.div_ceil(TRIAL_STRIPES))
                .like_a_library();
            let start = Instant::now();
            job.run(backend).map(|results| (start.elapsed().as_secs_f64(), results.output))
        };
        // The first run may have to compile a shader.
        let time = |program: &Program, len| -> Result<f64> {
            Ok(run(program, len)?.0.min(run(program, len)?.0))
        };
        let reading = summed_folds(byte_rows, 1);
        let bytes = (TRIAL_SLOTS * len) as f64;
        let job = time(&reading, 1)?;
        let base = time(&reading, len)?;

        // Rows are added until their arithmetic stands out from the reading.
        let price_of = |rows: MakeRows, terms_a_row: usize, mut count: usize| -> Result<f64> {
            loop {
                let extra = (time(&summed_folds(rows, count), len)? - base).max(0.0);
                if extra > 2.0 * base || count >= 512 {
                    return Ok(extra / (bytes * (count * terms_a_row) as f64));
                }
                count *= 4;
            }
        };
        let prices = Self {
            job,
            read: (base - job).max(0.0) / bytes,
            write: (time(&copies(64), len)? - job).max(0.0) / (64 * len) as f64,
            multiply_add: price_of(byte_rows, 1, 8)?,
            xor: price_of(mixed_rows, 8, 32)?,
        };
        Ok((prices, run(&reading, len)?.1))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Comparison {
    pub(crate) card: Prices,
    pub(crate) cpu: Prices,
}

impl Comparison {
    /// Times both on slots of `slot_bytes`. They must agree on the answer.
    pub(crate) fn measure(
        card: &dyn Backend,
        cpu: &dyn Backend,
        slot_bytes: usize,
    ) -> Result<Self> {
        let bytes = noise(slot_bytes + 1).repeat(TRIAL_SLOTS);
        let slots: Vec<&[u8]> = bytes.chunks_exact(slot_bytes).take(TRIAL_SLOTS).collect();
        let (card_prices, answer) = Prices::measure(card, &slots)?;
        let (cpu_prices, expected) = Prices::measure(cpu, &slots)?;
        if answer != expected {
            return Err(Error::backend(format!("{} gave a wrong answer", card.describe())));
        }
        Ok(Self { card: card_prices, cpu: cpu_prices })
    }

    /// `resident` is the share of the job's slots that is on the card already.
    pub(crate) fn favours_card(&self, load: &Load, resident: f64) -> bool {
        MARGIN * self.card.seconds(load, resident) < self.cpu.seconds(load, 0.0)
    }
}

/// Adds so many rows over so many slots.
type MakeRows = fn(&mut Builder, usize, usize) -> Vec<Row>;

fn byte_rows(builder: &mut Builder, slots: usize, count: usize) -> Vec<Row> {
    noise(count * slots).chunks(slots).map(|row| builder.row(row)).collect()
}

/// Folds by many rows, but has only one block to write.
fn summed_folds(rows: MakeRows, count: usize) -> Program {
    let mut builder = Builder::new(TRIAL_SLOTS, 1, 0);
    let sum = builder.allocate(1);
    let first = builder.allocate(count);
    for (target, row) in (first..).zip(rows(&mut builder, TRIAL_SLOTS, count)) {
        builder.fold(target, row, 0);
    }
    builder.sum(sum, (first..).take(count).map(|block| (1, block)));
    builder.finish(sum, 1)
}

/// Has little to do but write.
fn copies(count: usize) -> Program {
    let mut builder = Builder::new(1, 1, 0);
    let first = builder.allocate(count);
    let row = builder.row(&[1]);
    for target in (first..).take(count) {
        builder.fold(target, row, 0);
    }
    builder.finish(first, count)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::backend::reference::Reference;
    use crate::program::random::rounds_of_bits;
    use crate::testing::Random;

    /// Of a job with 1,024 stripes of 4 KiB blocks.
    fn load(program: &Program) -> Load {
        let job = MemoryJob::new(program, &[], &[], 4096, 4096);
        let one = Load::of(program, &job);
        let all = |amount: f64| amount * 1024.0;
        Load {
            slot_bytes: all(one.slot_bytes),
            written_bytes: all(one.written_bytes),
            multiply_adds: all(one.multiply_adds),
            by_xor: (all(one.by_xor.0), all(one.by_xor.1)),
            ..one
        }
    }

    #[test]
    fn rounds_and_residency_decide() {
        // A card behind a slow bus.
        let cpu = Prices { job: 0.0, read: 5e-11, write: 1e-10, multiply_add: 5e-12, xor: 2e-12 };
        let card = Prices { job: 2e-3, read: 2e-10, write: 2e-10, multiply_add: 5e-13, xor: 1e-13 };
        let comparison = Comparison { card, cpu };
        let rounds = |count| load(&rounds_of_bits(&mut Random::new(0), (1024, 1), count, 8));
        assert!(!comparison.favours_card(&rounds(1), 0.0));
        assert!(!comparison.favours_card(&rounds(1), 0.5));
        assert!(comparison.favours_card(&rounds(1), 1.0));
        assert!(comparison.favours_card(&rounds(64), 0.0));
        assert!(!comparison.favours_card(&load(&copies(1)), 1.0), "too small to repay its set-up");

        // Eight rounds would go to the card, if the CPU had to multiply.
        assert!(!comparison.favours_card(&rounds(8), 0.0));
        assert!(comparison.favours_card(&load(&summed_folds(byte_rows, 64)), 0.0));
    }

    /// The reference, after a pause, or with wrong answers.
    struct Contender {
        pause: Duration,
        wrong: bool,
    }

    impl Backend for Contender {
        fn describe(&self) -> String {
            "contender".to_owned()
        }

        fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
            std::thread::sleep(self.pause);
            let other = self.wrong.then(|| summed_folds(byte_rows, 2));
            Reference.run(other.as_ref().unwrap_or(program), job)
        }
    }

    #[test]
    fn measuring_finds_a_slow_contender_and_refuses_a_wrong_one() {
        let slow = Contender { pause: Duration::from_millis(20), wrong: false };
        assert!(Comparison::measure(&slow, &Reference, 1).unwrap().card.job >= 0.02);
        let wrong = Contender { pause: Duration::ZERO, wrong: true };
        let message = Comparison::measure(&wrong, &Reference, 1).unwrap_err().to_string();
        assert!(message.contains("wrong answer"), "{message}");
    }
}
