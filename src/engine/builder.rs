//! Chooses an engine's back end, threads and checks.

use std::sync::Arc;
use std::{fmt, io};

use rayon::ThreadPool;

use super::choice::Choice;
use super::entropy::Entropy;
use super::{Cancel, Core, Engine};
use crate::backend::cpu::{Cpu, Threads};
use crate::{Error, Kernel, Result};

const MOST_THREADS: usize = 1024;

/// What does the arithmetic.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub enum BackendKind {
    /// For each job, the CPU or a graphics card that should finish it sooner. If the card fails,
    /// the CPU takes over, and [`Work::fallback`](crate::Work::fallback) says why.
    #[default]
    Auto,
    /// Plain scalar code on one thread, for checking the others.
    Reference,
    /// SIMD kernels on the CPU's cores.
    Cpu,
    /// Compute shaders. Without an adapter, or without the `gpu` feature, this is an error.
    Gpu,
}

/// The choices behind an [`Engine`].
#[derive(Clone, Default)]
#[must_use]
pub struct EngineBuilder {
    backend: BackendKind,
    kernel: Option<Kernel>,
    threads: Option<usize>,
    pool: Option<Arc<ThreadPool>>,
    adapter: Option<String>,
    ram: Option<u64>,
    maps_files: bool,
    verify: f64,
    entropy: Entropy,
}

impl EngineBuilder {
    /// The default is [`BackendKind::Auto`].
    pub fn backend(self, backend: BackendKind) -> Self {
        Self { backend, ..self }
    }

    /// The default is [`Kernel::best`]. Naming one keeps [`BackendKind::Auto`] on the CPU.
    pub fn kernel(self, kernel: Kernel) -> Self {
        Self { kernel: Some(kernel), ..self }
    }

    /// Gives the engine this many threads of its own. By default it works on the rayon pool that a
    /// call is made from, or else on rayon's global one. Where the system allows fewer threads, it
    /// works on those that it gets, and [`Engine::threads`] counts them.
    pub fn threads(self, count: usize) -> Self {
        Self { threads: Some(count), pool: None, ..self }
    }

    /// Makes the engine work on the caller's pool. Only hashing a library, which happens under a
    /// lock, runs on as many short-lived threads instead.
    pub fn thread_pool(self, pool: Arc<ThreadPool>) -> Self {
        Self { threads: None, pool: Some(pool), ..self }
    }

    /// Sets a ceiling on each call's buffers. Without one they may take 192 MiB, and 32 MiB more for
    /// each thread, within the limits of the process and its container. A call that cannot keep to
    /// the ceiling fails, with [`Advice::MoreRam`](crate::reports::Advice::MoreRam).
    pub fn ram(self, bytes: u64) -> Self {
        Self { ram: Some(bytes), ..self }
    }

    /// Lets deliveries map a library's files and compute straight from the page cache. It is off by
    /// default, because on Linux it installs a handler for `SIGBUS`, so that a file which shrinks
    /// meanwhile gives an error. The handler passes on every signal that is not its own.
    pub fn map_files(self, allowed: bool) -> Self {
        Self { maps_files: allowed, ..self }
    }

    /// Picks a graphics adapter by its number in the list, from 1, or by a part of its name.
    pub fn adapter(self, selector: impl Into<String>) -> Self {
        Self { adapter: Some(selector.into()), ..self }
    }

    /// Has a second back end compute this share of the stripes too, from 0 (the default) to 1. Any
    /// difference fails the call. The CPU checks the others, and the reference checks the CPU.
    pub fn verify(self, share: f64) -> Self {
        Self { verify: share, ..self }
    }

    /// Draws keys from `fill` and not from the operating system. **This is for tests**: whoever can
    /// predict the bytes can read every demand.
    ///
    /// Each call fills one thing: a pack's identifier or a key's ticket (16 bytes), a pad (a byte
    /// for each slot, or one fewer with [`Demands::Files`](crate::Demands::Files); a pad of bits
    /// takes each byte's lowest), or a secret position (4 bytes, little-endian, taken modulo the
    /// number of possible demands).
    pub fn entropy(
        self,
        fill: impl Fn(&mut [u8]) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { entropy: Entropy::custom(fill), ..self }
    }

    /// Starts the threads, and opens the adapter for [`BackendKind::Gpu`].
    pub fn build(self) -> Result<Engine> {
        if !(0.0..=1.0).contains(&self.verify) {
            return Err(Error::invalid("the share of stripes to verify goes from 0 to 1, or 100%"));
        }
        let mut cpu = Cpu::new(self.kernel.unwrap_or_else(Kernel::best), self.start_threads()?);
        cpu.ram.ceiling = self.ram.map(|bytes| usize::try_from(bytes).unwrap_or(usize::MAX));
        let choice = match self.backend {
            BackendKind::Reference => Choice::Reference,
            BackendKind::Gpu => Choice::gpu(self.adapter.as_deref(), &cpu)?,
            BackendKind::Auto if self.kernel.is_none() => Choice::auto(self.adapter),
            BackendKind::Auto | BackendKind::Cpu => Choice::Cpu,
        };
        Ok(engine(Core {
            cpu,
            choice: choice.into(),
            maps_files: self.maps_files,
            verify: self.verify,
            entropy: self.entropy,
        }))
    }

    fn start_threads(&self) -> Result<Threads> {
        match self.threads {
            None => Ok(self.pool.clone().map_or(Threads::Ambient, Threads::Pool)),
            Some(1) => Ok(Threads::Caller),
            Some(count @ 2..=MOST_THREADS) => Ok(Threads::start(count)),
            Some(count) => {
                Err(Error::invalid(format!("threads go from 1 to {MOST_THREADS}, not {count}")))
            }
        }
    }
}

impl fmt::Debug for EngineBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EngineBuilder").field("backend", &self.backend).finish_non_exhaustive()
    }
}

fn engine(core: Core) -> Engine {
    Engine { core: Arc::new(core), progress: None, cancel: Cancel::new() }
}

pub(crate) fn default_engine() -> Engine {
    let cpu = Cpu::new(Kernel::best(), Threads::Ambient);
    let choice = Choice::auto(None).into();
    engine(Core { cpu, choice, maps_files: false, verify: 0.0, entropy: Entropy::default() })
}
