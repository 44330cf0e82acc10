//! The GPU back end: WGSL compute shaders through wgpu. `docs/gpu.md` describes the design.

mod adapter;
mod commands;
mod compute;
mod device;
mod layout;
mod plan;
pub(crate) mod probe;
mod resident;
mod run;
pub(crate) mod shaders;
mod stripes;
#[cfg(test)]
mod tests;
mod transfer;
mod trials;

use std::sync::Arc;

pub use self::adapter::Adapter;
use self::device::{Device, Limits};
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
    pub(crate) device: Arc<Device>,
    pub(crate) limits: Limits,
    pub(crate) method: Method,
    shaders: Arc<Shaders>,
    /// These fill and drain staging memory.
    threads: Threads,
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
        let winner = std::thread::scope(|scope| scope.spawn(trial).join().ok()?)?;
        Some(Self { threads: cpu.threads.clone(), ..winner })
    }

    fn untried(adapter: Adapter, handle: &wgpu::Adapter, cpu: &Cpu) -> Result<Self> {
        let device = Device::open(handle)?;
        Ok(Self {
            limits: device.limits(adapter.software),
            adapter,
            method: Method::Shift,
            shaders: Arc::new(Shaders::new(&device)),
            device: Arc::new(device),
            threads: cpu.threads.clone(),
            residents: Residents::default(),
        })
    }

    fn tried(mut self) -> Result<Self> {
        trials::choose_method(&mut self)?;
        trials::known_answer_test(&self)?;
        Ok(self)
    }
}

impl Backend for Gpu {
    fn describe(&self) -> String {
        let Adapter { name, software, .. } = &self.adapter;
        format!("gpu ({name}{})", if *software { ", a software adapter" } else { "" })
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        Run::new(self, program, job)?.run()
    }

    fn retain(&self, shape: SlotShape, job: &dyn Job, budget: u64) -> Result<u64> {
        self.residents.retain(self, shape, job, budget)
    }

    fn release(&self, content: ContentId) {
        self.residents.release(content);
    }
}
