//! The CPU back end: a SIMD kernel on each thread, and a stripe at a time for each.

mod buffer;
pub(crate) mod kernel;
mod machine;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use rayon::ThreadPool;

use self::buffer::Buffer;
use self::kernel::Kernel;
use self::machine::Machine;
use super::{Backend, Job};
use crate::Result;
use crate::program::Program;
use crate::sync::locked;

/// The buffers of all of a job's threads together. Large programs run on fewer threads instead.
const MEMORY_BUDGET: usize = 96 << 20;

/// Where work runs.
#[derive(Clone)]
pub(crate) enum Threads {
    /// On the calling thread alone.
    Caller,
    /// On the rayon pool of the calling thread, which is the global one outside any other.
    Ambient,
    Pool(Arc<ThreadPool>),
    /// On the calling thread and new ones, up to this many in all.
    Fresh(usize),
}

impl Threads {
    pub(crate) fn count(&self) -> usize {
        match self {
            Self::Caller => 1,
            Self::Fresh(count) => *count,
            Self::Ambient => rayon::current_num_threads(),
            Self::Pool(pool) => pool.current_num_threads(),
        }
    }

    /// Runs `worker` on up to `most` threads, and returns the first error. The flag that a worker
    /// gets is set once another has failed.
    pub(crate) fn run(
        &self,
        most: usize,
        worker: impl Fn(&AtomicBool) -> Result<()> + Sync,
    ) -> Result<()> {
        let (failed, first_error) = (AtomicBool::new(false), OnceLock::new());
        let work = || {
            if let Err(error) = worker(&failed) {
                failed.store(true, Ordering::Relaxed);
                first_error.get_or_init(|| error);
            }
        };
        let count = most.min(self.count());
        let spread = || rayon::scope(|scope| (0..count).for_each(|_| scope.spawn(|_| work())));
        match self {
            Self::Pool(pool) => pool.install(spread),
            Self::Ambient if count > 1 => spread(),
            Self::Ambient | Self::Caller => work(),
            Self::Fresh(_) => thread::scope(|scope| {
                // The others do the share of a thread that cannot be started.
                (1..count).for_each(|_| _ = thread::Builder::new().spawn_scoped(scope, work));
                work();
            }),
        }
        first_error.into_inner().map_or(Ok(()), Err)
    }
}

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
