//! The GPU back end: WGSL compute shaders through wgpu. `docs/gpu.md` describes the design.

mod adapter;
mod arguments;
mod batches;
mod commands;
mod compute;
pub(crate) mod context;
mod device;
mod download;
mod layout;
pub(crate) mod limits;
mod panels;
mod plan;
pub(crate) mod probe;
mod receipts;
mod recipes;
mod resident;
mod run;
pub(crate) mod shaders;
#[cfg(test)]
mod tests;
mod transfer;
mod trials;
mod upload;

use std::sync::Arc;
use std::{panic, thread};

pub use self::adapter::Adapter;
use self::context::Context;
use self::device::Device;
use self::download::no_thread;
use self::limits::Limits;
use self::resident::Residents;
use self::shaders::{Method, Methods, Shaders};
use super::cpu::{Cpu, Threads};
use super::speed::Comparison;
use super::{Backend, ContentId, Job, SlotShape};
use crate::Result;
use crate::program::Program;

/// The bytes of each slot when a card is compared with the CPU: 64 MiB in all, to outgrow its caches.
const TRIAL_SLOT_BYTES: usize = 256 << 10;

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

    /// Opens a hardware adapter, if there is one, and measures it beside `cpu`.
    pub(crate) fn open_card(
        selector: Option<&str>,
        cpu: &Cpu,
    ) -> Result<Option<(Self, Comparison)>> {
        // An adapter that was asked for by name is missed, where any other is merely absent.
        match (selector.is_some() || adapter::hardware_may_exist()).then(|| adapter::find(selector))
        {
            Some(Ok(found)) => Self::measured_if_hardware(found, cpu, TRIAL_SLOT_BYTES),
            Some(Err(error)) if selector.is_some() => Err(error),
            _ => Ok(None),
        }
    }

    fn measured_if_hardware(
        (adapter, handle): (Adapter, wgpu::Adapter),
        cpu: &Cpu,
        slot_bytes: usize,
    ) -> Result<Option<(Self, Comparison)>> {
        if adapter.software {
            return Ok(None);
        }
        // The trials get threads of their own: the engine's may all be waiting for this choice.
        let rival = Cpu::new(cpu.kernel, Threads::start(cpu.threads.count()));
        let trial = || {
            let mut gpu = Self::untried(adapter, &handle, &rival)?.tried()?;
            let comparison = Comparison::measure(&gpu, &rival, slot_bytes)?;
            gpu.context.threads = cpu.threads.clone();
            Ok(Some((gpu, comparison)))
        };
        // Nor is this thread to take up other work of its pool while it waits for theirs.
        thread::scope(|scope| {
            let trying = thread::Builder::new().spawn_scoped(scope, trial).map_err(no_thread)?;
            trying.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
        })
    }

    fn untried(adapter: Adapter, handle: &wgpu::Adapter, cpu: &Cpu) -> Result<Self> {
        let device = Device::open(handle)?;
        let kind = handle.get_info().device_type;
        let context = Context {
            limits: Limits::new(&device.raw.limits(), kind, adapter::memory(handle)),
            methods: Methods::all(Method::Masks),
            shaders: Arc::new(Shaders::new(&device, shaders::parse)),
            device: Arc::new(device),
            threads: cpu.threads.clone(),
            counts: Arc::default(),
        };
        Ok(Self { adapter, context, residents: Residents::default() })
    }

    fn tried(mut self) -> Result<Self> {
        self.context.methods = trials::choose_methods(&self.context, &self.adapter)?;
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
        let library = self.residents.get(job.content(), SlotShape::of(program));
        run::run(&self.context, program, job, &library)
    }

    fn is_lost(&self) -> bool {
        self.context.device.check().is_err()
    }

    fn retain(&self, shape: SlotShape, job: &dyn Job, budget: u64) -> Result<u64> {
        self.residents.retain(&self.context, shape, job, budget)
    }

    fn retained_stripes(&self, shape: SlotShape, job: &dyn Job) -> u64 {
        let stripes = job.first_index()..job.first_index() + job.stripes();
        self.residents.get(job.content(), shape).count_of(stripes)
    }

    fn release(&self, content: ContentId) {
        self.residents.release(content);
    }
}
