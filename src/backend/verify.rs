//! Checks a share of one back end's stripes against another back end.

use std::ops::Range;
use std::sync::Mutex;

use zeroize::Zeroizing;

use super::{Backend, ContentId, Job, SharedSlots, Stripe};
use crate::program::Program;
use crate::sync::locked;
use crate::{Error, Result};

/// Wraps a job. A sampled stripe first runs on `checker`, and then its real output is released only
/// if it has the same hashes. The checker reads the inputs itself, so retained slots are checked too.
pub(crate) struct Verified<'a> {
    pub(crate) job: &'a dyn Job,
    pub(crate) program: &'a Program,
    /// Must do its work on the calling thread.
    pub(crate) checker: &'a dyn Backend,
    /// More than 0, and at most 1.
    pub(crate) share: f64,
    /// The stripes given out, and how many of them were sampled.
    pub(crate) counts: Mutex<(u64, u64)>,
}

impl Verified<'_> {
    /// Spreads the samples evenly, starting with the first stripe. The last is always one, since
    /// its blocks have a length of their own.
    fn sample_next(&self) -> bool {
        let (given, sampled) = &mut *locked(&self.counts);
        *given += 1;
        let sample = (*sampled as f64) < *given as f64 * self.share || *given == self.job.stripes();
        *sampled += u64::from(sample);
        sample
    }
}

impl Job for Verified<'_> {
    fn stripes(&self) -> u64 {
        self.job.stripes()
    }

    fn first_index(&self) -> u64 {
        self.job.first_index()
    }

    fn block_len(&self) -> usize {
        self.job.block_len()
    }

    /// The checker has buffers of its own: a workspace, and at least one slot.
    fn held_bytes(&self) -> usize {
        let program = self.program;
        let blocks = program.work_blocks() + program.slot_blocks() + program.lane_blocks();
        self.job.held_bytes() + blocks * self.block_len()
    }

    fn content(&self) -> Option<ContentId> {
        self.job.content()
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        let Some(mut stripe) = self.job.next()? else { return Ok(None) };
        if !self.sample_next() {
            return Ok(Some(stripe));
        }
        let lanes = vec![Hasher::default(); self.program.lanes().len()];
        let mut expected = Vec::new();
        let block_len = stripe.block_len();
        let role = Role::Rehearsal { stripe: &mut *stripe, expected: &mut expected };
        let rehearsal = Mutex::new(Some(Hashed { role, lanes: lanes.clone() }));
        self.checker.run(self.program, &Single { rehearsal, block_len })?;
        let role = Role::Real { stripe, expected, checker: self.checker };
        Ok(Some(Box::new(Hashed { role, lanes })))
    }
}

/// A job of one stripe.
struct Single<'a> {
    rehearsal: Mutex<Option<Hashed<'a>>>,
    block_len: usize,
}

impl Job for Single<'_> {
    fn stripes(&self) -> u64 {
        1
    }

    fn block_len(&self) -> usize {
        self.block_len
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        let stripe = locked(&self.rehearsal).take();
        Ok(stripe.map(|stripe| Box::new(stripe) as _))
    }
}

/// It keeps the last bytes that it was given, which can be a key's.
type Hasher = Zeroizing<blake3::Hasher>;

/// A stripe that hashes its outputs.
struct Hashed<'a> {
    role: Role<'a>,
    lanes: Vec<Hasher>,
}

enum Role<'a> {
    /// Records the hashes and writes nothing.
    Rehearsal {
        stripe: &'a mut dyn Stripe,
        expected: &'a mut Vec<blake3::Hash>,
    },
    Real {
        stripe: Box<dyn Stripe + 'a>,
        expected: Vec<blake3::Hash>,
        checker: &'a dyn Backend,
    },
}

impl Hashed<'_> {
    fn inner(&self) -> &dyn Stripe {
        match &self.role {
            Role::Rehearsal { stripe, .. } => &**stripe,
            Role::Real { stripe, .. } => &**stripe,
        }
    }

    fn inner_mut(&mut self) -> &mut dyn Stripe {
        match &mut self.role {
            Role::Rehearsal { stripe, .. } => &mut **stripe,
            Role::Real { stripe, .. } => &mut **stripe,
        }
    }
}

impl Stripe for Hashed<'_> {
    fn index(&self) -> u64 {
        self.inner().index()
    }

    fn block_len(&self) -> usize {
        self.inner().block_len()
    }

    fn load(&mut self, blocks: &mut [u8]) -> Result<()> {
        self.inner_mut().load(blocks)
    }

    fn read_slots(&mut self, slots: Range<usize>, blocks: &mut [u8]) -> Result<()> {
        self.inner_mut().read_slots(slots, blocks)
    }

    fn shared_slots(&self) -> Option<&dyn SharedSlots> {
        match &self.role {
            Role::Rehearsal { .. } => None,
            Role::Real { stripe, .. } => stripe.shared_slots(),
        }
    }

    fn write_lane(&mut self, lane: usize, slots: Range<usize>, blocks: &[u8]) -> Result<()> {
        self.lanes[lane].update(blocks);
        match &mut self.role {
            Role::Rehearsal { .. } => Ok(()),
            Role::Real { stripe, .. } => stripe.write_lane(lane, slots, blocks),
        }
    }

    fn finish(self: Box<Self>, output: &[u8]) -> Result<()> {
        let lanes = self.lanes.iter().map(|lane| lane.finalize());
        let hashes: Vec<_> = lanes.chain([Hasher::default().update(output).finalize()]).collect();
        match self.role {
            Role::Rehearsal { expected, .. } => {
                *expected = hashes;
                Ok(())
            }
            Role::Real { stripe, expected, .. } if hashes == expected => stripe.finish(output),
            Role::Real { stripe, checker, .. } => Err(Error::Verification {
                reason: format!(
                    "stripe {} differs from the result of the {} back end; suspect the device or \
                     its driver, and run again on another back end",
                    stripe.index(),
                    checker.describe()
                ),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::memory::run_on_random_bytes;
    use crate::backend::reference::Reference;
    use crate::program::Builder;

    /// Runs `actual` in place of the program that it is given, under verification.
    struct Substitute {
        actual: Program,
        share: f64,
        sampled: Mutex<u64>,
    }

    impl Backend for Substitute {
        fn describe(&self) -> String {
            "substitute".to_owned()
        }

        fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
            let checker = &Reference;
            let share = self.share;
            let counts = Mutex::default();
            let job = Verified { job, program, checker, share, counts };
            Reference.run(&self.actual, &job)?;
            *self.sampled.lock().unwrap() = job.counts.into_inner().unwrap().1;
            Ok(())
        }
    }

    fn program(mapped: u8, folded: u8) -> Program {
        let mut builder = Builder::new(2, 1, 0);
        let lane = builder.lane(1);
        let output = builder.allocate(1);
        let row = builder.row(&[1, folded]);
        builder.map(lane, &[0], &[mapped]);
        builder.fold(output, row, 0);
        builder.finish(output, 1)
    }

    fn sampled(actual: Program, share: f64) -> Result<u64> {
        let backend = Substitute { actual, share, sampled: Mutex::default() };
        let results = run_on_random_bytes(&backend, &program(2, 3), 1000, 10)?;
        assert_eq!(results, run_on_random_bytes(&Reference, &program(2, 3), 1000, 10)?);
        Ok(backend.sampled.into_inner().unwrap())
    }

    #[test]
    fn the_stated_share_is_checked() {
        assert_eq!(sampled(program(2, 3), 1.0).unwrap(), 100);
        assert_eq!(sampled(program(2, 3), 0.25).unwrap(), 26);
        assert_eq!(sampled(program(2, 3), 1e-9).unwrap(), 2);
    }

    #[test]
    fn a_wrong_lane_or_output_fails() {
        for wrong in [program(9, 3), program(2, 9)] {
            assert!(matches!(sampled(wrong, 0.01), Err(Error::Verification { .. })));
        }
    }
}
