//! Chooses the back end for each job, and runs the job on it.

#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use crate::Result;
use crate::backend::cpu::{Cpu, Threads};
#[cfg(feature = "gpu")]
use crate::backend::gpu::Gpu;
use crate::backend::reference::Reference;
use crate::backend::speed::{Comparison, Load};
use crate::backend::verify::Verified;
use crate::backend::{Backend, Job, SlotShape, fallback};
use crate::program::Program;
use crate::sync::locked;

/// `auto` looks for a graphics card once its jobs come to this many multiply-adds, about a second's
/// work for one core. Less would not repay opening and measuring the card.
const WORTH_A_CARD: f64 = 128e9;

/// What a back end did for one call.
#[derive(Clone, PartialEq, Eq, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Work {
    /// The back end, with its kernel or adapter, such as `cpu (avx2)`.
    pub backend: String,
    /// The stripes that it computed.
    pub stripes: u64,
    /// How many of those a second back end computed too; see
    /// [`EngineBuilder::verify`](crate::EngineBuilder::verify).
    pub verified_stripes: u64,
    /// The bytes of input that those stripes had, padding included.
    pub input_bytes: u64,
    /// What went wrong with a graphics card, if [`BackendKind::Auto`](crate::BackendKind::Auto)
    /// left its work to the CPU. The result is right, but this deserves a warning.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fallback: Option<String>,
}

pub(crate) enum Choice {
    Reference,
    Cpu,
    #[cfg_attr(not(feature = "gpu"), allow(dead_code, reason = "only an adapter makes one"))]
    Gpu(Box<dyn Backend>),
    Auto(Auto),
}

/// Where a library is resident.
#[derive(Clone, Copy, PartialEq, Debug)]
pub(crate) enum Home {
    Memory,
    Card,
}

#[derive(Default)]
pub(crate) struct Auto {
    adapter: Option<String>,
    /// Those of all the jobs so far.
    multiply_adds: Mutex<f64>,
    /// Set when a card has been looked for.
    card: OnceLock<Option<Card>>,
    /// Why a card could not be opened, until a job has passed that on.
    unreported: Mutex<Option<String>>,
    /// Whether the latest job went to the card.
    on_card: AtomicBool,
}

struct Card {
    backend: Box<dyn Backend>,
    comparison: Comparison,
}

impl Choice {
    pub(crate) fn auto(adapter: Option<String>) -> Self {
        Self::Auto(Auto { adapter, ..Auto::default() })
    }

    #[cfg(feature = "gpu")]
    pub(crate) fn gpu(adapter: Option<&str>, cpu: &Cpu) -> Result<Self> {
        Ok(Self::Gpu(Box::new(Gpu::open(adapter, cpu)?)))
    }

    #[cfg(not(feature = "gpu"))]
    pub(crate) fn gpu(_adapter: Option<&str>, _cpu: &Cpu) -> Result<Self> {
        Err(crate::Error::backend("this build has no GPU back end; build with the `gpu` feature"))
    }

    /// The back end of the latest job.
    pub(crate) fn current<'a>(&'a self, cpu: &'a Cpu) -> &'a dyn Backend {
        match self {
            Self::Reference => &Reference,
            Self::Auto(auto) if !auto.on_card.load(Ordering::Relaxed) => cpu,
            _ => self.opened_card().unwrap_or(cpu),
        }
    }

    fn opened_card(&self) -> Option<&dyn Backend> {
        match self {
            Self::Reference | Self::Cpu => None,
            Self::Gpu(card) => Some(&**card),
            Self::Auto(auto) => Some(&*auto.card.get()?.as_ref()?.backend),
        }
    }

    /// Where to keep a library. Under `auto` any working card will do, since it may win with the
    /// library even if it loses without.
    pub(crate) fn home(&self, cpu: &Cpu) -> Option<Home> {
        match self {
            Self::Reference => None,
            Self::Cpu => Some(Home::Memory),
            Self::Gpu(_) => Some(Home::Card),
            Self::Auto(auto) => {
                auto.look_for_card(cpu);
                let works = self.opened_card().is_some_and(|card| !card.is_lost());
                Some(if works { Home::Card } else { Home::Memory })
            }
        }
    }

    pub(crate) fn backend_at<'a>(&'a self, home: Home, cpu: &'a Cpu) -> &'a dyn Backend {
        self.opened_card().filter(|_| home == Home::Card).unwrap_or(cpu)
    }

    /// Runs a job, has a second back end check a share of its stripes, and adds it to `work`.
    pub(crate) fn run(
        &self,
        cpu: &Cpu,
        share: f64,
        program: &Program,
        job: &dyn Job,
        work: &mut Work,
    ) -> Result<()> {
        let other_than_cpu = match self {
            Self::Reference => Some(&Reference as &dyn Backend),
            Self::Cpu => None,
            Self::Gpu(card) => Some(&**card),
            Self::Auto(auto) => auto.card_for(cpu, program, job, work),
        };
        let backend = other_than_cpu.unwrap_or(cpu);
        work.backend = backend.describe();
        work.stripes += job.stripes();

        // The check must not share its arithmetic with what it checks.
        let one_thread = Cpu::new(cpu.kernel, Threads::Caller);
        let checker: &dyn Backend = if other_than_cpu.is_some() { &one_thread } else { &Reference };
        let verified = Verified { job, program, checker, share, counts: Mutex::default() };
        let job = if share > 0.0 { &verified } else { job };

        match (self, other_than_cpu) {
            (Self::Auto(auto), Some(card)) => {
                if let Some(error) = fallback::run([card, cpu], program, job)? {
                    auto.on_card.store(false, Ordering::Relaxed);
                    work.backend = cpu.describe();
                    work.fallback = Some(error.problem());
                }
            }
            _ => backend.run(program, job)?,
        }
        work.verified_stripes += locked(&verified.counts).1;
        Ok(())
    }
}

impl Auto {
    /// The card, if it should finish this job first.
    fn card_for(
        &self,
        cpu: &Cpu,
        program: &Program,
        job: &dyn Job,
        work: &mut Work,
    ) -> Option<&dyn Backend> {
        let load = Load::of(program, job);
        let so_far = {
            let mut multiply_adds = locked(&self.multiply_adds);
            *multiply_adds += load.multiply_adds;
            *multiply_adds
        };
        if so_far >= WORTH_A_CARD {
            self.look_for_card(cpu);
        }
        work.fallback = work.fallback.take().or_else(|| locked(&self.unreported).take());
        let Card { backend, comparison } = self.card.get()?.as_ref()?;
        let retained = backend.retained_stripes(SlotShape::of(program), job);
        let resident = retained as f64 / job.stripes().max(1) as f64;
        let wins = !backend.is_lost() && comparison.favours_card(&load, resident);
        self.on_card.store(wins, Ordering::Relaxed);
        wins.then_some(&**backend)
    }

    fn look_for_card(&self, cpu: &Cpu) {
        self.card.get_or_init(|| {
            Card::open(self.adapter.as_deref(), cpu).unwrap_or_else(|error| {
                *locked(&self.unreported) = Some(error.problem());
                None
            })
        });
    }
}

impl Card {
    #[cfg(feature = "gpu")]
    fn open(adapter: Option<&str>, cpu: &Cpu) -> Result<Option<Self>> {
        let card = Gpu::open_card(adapter, cpu)?;
        Ok(card.map(|(gpu, comparison)| Self { backend: Box::new(gpu), comparison }))
    }

    #[cfg(not(feature = "gpu"))]
    fn open(_adapter: Option<&str>, _cpu: &Cpu) -> Result<Option<Self>> {
        Ok(None)
    }
}
