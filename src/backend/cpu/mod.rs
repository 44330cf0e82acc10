//! The CPU back end: a SIMD kernel on each thread, and a stripe at a time for each.

mod buffer;
pub(crate) mod kernel;
mod machine;
mod threads;

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use self::buffer::Buffer;
use self::kernel::Kernel;
use self::machine::Machine;
pub(crate) use self::threads::Threads;
use super::{Backend, Job};
use crate::Result;
use crate::program::Program;
use crate::sync::locked;

/// The buffers of all of a job's threads together. Large programs run on fewer threads instead.
const MEMORY_BUDGET: usize = 96 << 20;

#[derive(Clone)]
pub(crate) struct Cpu {
    pub(crate) kernel: Kernel,
    pub(crate) threads: Threads,
}

impl Backend for Cpu {
    fn describe(&self) -> String {
        format!("cpu ({})", self.kernel.name())
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        let lens = Machine::buffer_lens(program, job.block_len());
        let affordable = MEMORY_BUDGET / (lens.iter().sum::<usize>() + job.held_bytes()).max(1);
        let workers = job.stripes().min(affordable.clamp(1, self.threads.count()) as u64) as usize;
        // Allocators keep freed memory for the thread that took it. Were the workers to allocate, a
        // series of jobs would leave a budget's worth with each thread of the pool.
        let buffers: Vec<_> = (0..workers).map(|_| lens.map(Buffer::with_capacity)).collect();
        let buffers = Mutex::new(buffers);
        self.threads.run(workers, |failed| {
            let own = locked(&buffers).pop();
            let Some(own) = own else { return Ok(()) };
            let mut machine = Machine::new(self.kernel, program, job.block_len(), own);
            while !failed.load(Ordering::Relaxed)
                && let Some(stripe) = job.next()?
            {
                machine.run(stripe)?;
            }
            Ok(())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::memory::run_on_random_bytes;
    use crate::backend::reference::Reference;
    use crate::program::random;
    use crate::testing::Random;

    #[test]
    fn random_programs_equal_the_reference_on_every_kernel() {
        for seed in 0..150 {
            let mut random = Random::new(seed);
            let program = random::program(&mut random, [3, 12, 45][seed as usize % 3]);
            let (len, block_len) = (random.below(500), 1 + random.below(300));
            let expected = run_on_random_bytes(&Reference, &program, len, block_len).unwrap();
            for kernel in Kernel::available() {
                let cpu = Cpu { kernel, threads: Threads::Ambient };
                let actual = run_on_random_bytes(&cpu, &program, len, block_len).unwrap();
                assert!(actual == expected, "seed {seed} on {}", kernel.name());
            }
        }
    }
}
