//! The CPU back end: a SIMD kernel on each thread.
//!
//! `strategy` says how a job is cut up. Some threads then take a stripe each through `runner`, and
//! the others help them through `crew`. `interpreter` and `turning` make the kernel calls.

mod blocks;
mod buffer;
mod crew;
mod interpreter;
pub(crate) mod kernel;
mod ram;
mod resident;
mod runner;
mod strategy;
#[cfg(test)]
mod tests;
mod threads;
mod turning;

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use self::buffer::Spares;
pub(crate) use self::buffer::{Buffer, HUGE_PAGE};
use self::crew::Crew;
use self::kernel::Kernel;
pub(crate) use self::ram::Ram;
use self::resident::Residents;
use self::runner::{Runner, Scratch, StripeBuffers};
use self::strategy::{Shape, Strategy};
pub(crate) use self::threads::Threads;
use super::{Backend, ContentId, Job, SharedSlots, SlotShape};
use crate::advice::Advice;
use crate::program::Program;
use crate::sync::locked;
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Cpu {
    pub(crate) kernel: Kernel,
    pub(crate) threads: Threads,
    pub(crate) ram: Ram,
    residents: Arc<Residents>,
    spares: Option<Arc<Spares>>,
}

impl Backend for Cpu {
    fn describe(&self) -> String {
        format!("cpu ({})", self.kernel.name())
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        let shape = Shape::of(self.kernel, program, job);
        let threads = self.threads.count();
        let strategy = Strategy::choose(&shape, threads, self.ram.for_a_job(threads));
        self.run_with(strategy, &shape, program, job)
    }

    fn retain(&self, shape: SlotShape, job: &dyn Job, budget: u64) -> Result<u64> {
        self.residents.retain(&self.threads, shape, job, budget)
    }

    fn release(&self, content: ContentId) {
        self.residents.release(content);
    }
}

impl Cpu {
    pub(crate) fn new(kernel: Kernel, threads: Threads) -> Self {
        Self { kernel, threads, ram: Ram::default(), residents: Arc::default(), spares: None }
    }

    /// The same on other threads. The two share what is retained.
    pub(crate) fn on(&self, threads: Threads) -> Self {
        Self { threads, spares: None, ..self.clone() }
    }

    /// For one call that runs job after job, and that holds `set_aside` bytes of its own. Each job's
    /// buffers serve the next, until the result is dropped.
    pub(crate) fn for_many_jobs(&self, set_aside: usize) -> Self {
        Self { ram: Ram { set_aside, ..self.ram }, spares: Some(Arc::default()), ..self.clone() }
    }

    /// What a job leaves of its budget, if its buffers take so many bytes.
    fn slack_beside(&self, bytes: usize) -> Result<usize> {
        let needed = bytes + self.ram.set_aside;
        if let Some(ceiling) = self.ram.ceiling.filter(|&ceiling| ceiling < needed) {
            let reason = format!("the work does not fit in {ceiling} bytes of buffers");
            return Err(Error::limit(reason, Advice::MoreRam { bytes: needed as u64 }));
        }
        Ok(self.ram.for_a_job(self.threads.count()).saturating_sub(bytes))
    }

    fn run_with(
        &self,
        strategy: Strategy,
        shape: &Shape,
        program: &Program,
        job: &dyn Job,
    ) -> Result<()> {
        // Allocators keep freed memory for the thread that took it. Were the workers to allocate, a
        // series of jobs would leave a budget's worth with each thread of the pool.
        let spares = self.spares.clone().unwrap_or_default();
        let slack = self.slack_beside(strategy.bytes(shape))?;
        let mut supply = spares.supply(slack, program.is_secret());
        let stripe_lens = strategy.stripe_lens(shape);
        let turning_len = strategy.turning_len(shape);
        let mut leaders = Vec::new();
        for _ in 0..strategy.leaders {
            leaders.push(StripeBuffers::new(stripe_lens, &mut supply));
        }
        let mut scratch = Vec::new();
        for _ in 0..strategy.threads {
            let own =
                (strategy.slot_tasks > 1).then(|| StripeBuffers::new(stripe_lens, &mut supply));
            scratch.push(Scratch { turning: supply.take(turning_len), own });
        }
        spares.keep(supply.affordable_rest());

        let runner = Runner::new(self.kernel, program, shape, strategy);
        let crew = Crew::new(strategy.threads);
        let free_leaders = Mutex::new(leaders.iter_mut());
        let free_scratch = Mutex::new(scratch.iter_mut());
        let result = self.threads.run(strategy.threads, |failed| {
            let Some(scratch) = locked(&free_scratch).next() else { return Ok(()) };
            crew.join(scratch, |scratch| {
                let Some(buffers) = locked(&free_leaders).next() else { return Ok(()) };
                while !failed.load(Ordering::Relaxed)
                    && let Some(stripe) = job.next()?
                {
                    let kept = self.residents.find(job.content(), SlotShape::of(program), &*stripe);
                    let kept = kept.as_deref().map(|kept| kept as &dyn SharedSlots);
                    runner.run(stripe, kept, buffers, &crew, scratch)?;
                }
                Ok(())
            })
        });

        for Scratch { turning, own } in scratch {
            spares.keep([turning]);
            leaders.extend(own);
        }
        for StripeBuffers { copies, lanes, work } in leaders {
            spares.keep([copies, lanes, work]);
        }
        result
    }
}
