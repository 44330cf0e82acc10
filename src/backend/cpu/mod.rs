//! The CPU back end: a SIMD kernel on each thread, and a stripe at a time for each.

mod buffer;
mod interpreter;
pub(crate) mod kernel;
mod strategy;
#[cfg(test)]
mod tests;
mod threads;

use std::sync::Mutex;
use std::sync::atomic::Ordering;

use self::buffer::Buffers;
use self::interpreter::Interpreter;
use self::kernel::Kernel;
use self::strategy::{Shape, Strategy};
pub(crate) use self::threads::Threads;
use super::{Backend, Job};
use crate::Result;
use crate::program::Program;
use crate::sync::locked;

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
        let shape = Shape::of(program, job.stripes(), job.block_len());
        let strategy =
            Strategy::choose(self.kernel, &shape, self.threads.count(), job.held_bytes());
        self.run_with(strategy, &shape, program, job)
    }
}

impl Cpu {
    fn run_with(
        &self,
        strategy: Strategy,
        shape: &Shape,
        program: &Program,
        job: &dyn Job,
    ) -> Result<()> {
        // Allocators keep freed memory for the thread that took it. Were the workers to allocate, a
        // series of jobs would leave a budget's worth with each thread of the pool.
        let buffers = |_| Buffers::new(strategy.buffer_lens(shape), program.is_secret());
        let buffers = Mutex::new((0..strategy.workers).map(buffers).collect::<Vec<_>>());
        self.threads.run(strategy.workers, |failed| {
            let own = locked(&buffers).pop();
            let Some(mut own) = own else { return Ok(()) };
            let mut interpreter = Interpreter::new(self.kernel, program, strategy);
            while !failed.load(Ordering::Relaxed)
                && let Some(stripe) = job.next()?
            {
                interpreter.run(&mut own, stripe)?;
            }
            Ok(())
        })
    }
}
