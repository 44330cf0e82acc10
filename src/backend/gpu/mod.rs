//! The GPU back end: WGSL compute shaders through wgpu. `docs/gpu.md` describes the design.

mod adapter;
mod arguments;
mod batches;
mod commands;
mod compute;
pub(crate) mod context;
mod device;
mod layout;
mod plan;
pub(crate) mod probe;
mod resident;
mod run;
pub(crate) mod shaders;
#[cfg(test)]
mod tests;
mod transfer;
mod trials;

use std::sync::Arc;

pub use self::adapter::Adapter;
use self::context::Context;
use self::device::Device;
use self::resident::Residents;
use self::run::Run;
use self::shaders::{Method, Shaders};
use super::cpu::{Cpu, Threads};
use super::{Backend, ContentId, Job, SlotShape};
use crate::Result;
use crate::program::Program;

/// The bytes of each slot in the race against the CPU: 64 MiB in all, to outgrow its caches.
const RACE_SLOT_BYTES: usize = 2 << 20;

pub(crate) struct Gpu {
    pub(crate) adapter: Adapter,
    pub(crate) context: Context,
    residents: Residents,
}

impl Gpu {
    /// Opens the best adapter, or the one that `selector` picks: its number in [`Adapter::list`],
    /// counted from 1, or a part of its name.
    pub(crate) fn open(selector: Option<&str>, cpu: &Cpu) -> Result<Self> {
        let (adapter, handle) = adapter::find(selector)?;
        Self::untried(adapter, &handle, cpu)?.tried()
    }

    /// Opens a hardware adapter if one measures faster than `cpu`.
    pub(crate) fn open_if_faster(selector: Option<&str>, cpu: &Cpu) -> Option<Self> {
        if !adapter::hardware_may_exist() {
            return None;
        }
        let race = |gpu: &Self, cpu: &Cpu| trials::is_faster(gpu, cpu, RACE_SLOT_BYTES);
        Self::if_it_wins(adapter::find(selector).ok()?, cpu, race)
    }

    fn if_it_wins(
        (adapter, handle): (Adapter, wgpu::Adapter),
        cpu: &Cpu,
        race: fn(&Self, &Cpu) -> Result<bool>,
    ) -> Option<Self> {
        if adapter.software {
            return None;
        }
        // The trials get threads of their own: the engine's may all be waiting for this choice.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(cpu.threads.count()).build().ok()?;
        let rival = Cpu { threads: Threads::Pool(Arc::new(pool)), ..*cpu };
        let trial = || {
            let gpu = Self::untried(adapter, &handle, &rival).and_then(Self::tried).ok()?;
            race(&gpu, &rival).ok()?.then_some(gpu)
        };
        let mut winner = std::thread::scope(|scope| scope.spawn(trial).join().ok()?)?;
        winner.context.threads = cpu.threads.clone();
        Some(winner)
    }

    fn untried(adapter: Adapter, handle: &wgpu::Adapter, cpu: &Cpu) -> Result<Self> {
        let device = Device::open(handle)?;
        let context = Context {
            limits: device.limits(adapter.software),
            method: Method::Shift,
            shaders: Arc::new(Shaders::new(&device)),
            device: Arc::new(device),
            threads: cpu.threads.clone(),
        };
        Ok(Self { adapter, context, residents: Residents::default() })
    }

    fn tried(mut self) -> Result<Self> {
        trials::choose_method(&mut self.context, &self.adapter)?;
        trials::known_answer_test(&self, &self.adapter)?;
        Ok(self)
    }
}

impl Backend for Gpu {
    fn describe(&self) -> String {
        let Adapter { name, software, .. } = &self.adapter;
        format!("gpu ({name}{})", if *software { ", a software adapter" } else { "" })
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        let shape = SlotShape { slots: program.slots(), slot_blocks: program.slot_blocks() };
        Run::new(&self.context, program, job)?.run(&self.residents.get(job.content(), shape))
    }

    fn retain(&self, shape: SlotShape, job: &dyn Job, budget: u64) -> Result<u64> {
        self.residents.retain(&self.context, shape, job, budget)
    }

    fn release(&self, content: ContentId) {
        self.residents.release(content);
    }
}
