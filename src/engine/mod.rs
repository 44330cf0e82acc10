//! How work runs: the choice of a back end, jobs of stripes, progress and cancellation. Users and
//! servers add their calls to the [`Engine`] in their own folders.

mod algebra;
mod builder;
pub(crate) mod choice;
pub(crate) mod entropy;
pub(crate) mod job;
pub(crate) mod ordered;
pub(crate) mod progress;

use std::fmt;
use std::sync::Arc;

pub use algebra::MdsCode;
pub use builder::{BackendKind, EngineBuilder};
pub use choice::Work;
pub use progress::{Cancel, Phase, Progress};

use self::choice::Choice;
use self::entropy::Entropy;
use crate::Result;
use crate::backend::Job;
use crate::backend::cpu::{Cpu, Threads};
use crate::program::Program;

/// Runs placements, deliveries and decodings on one back end.
///
/// An engine is `Send + Sync`, and any number of calls may run on it at once. Clones are cheap and
/// share its threads and its device. All back ends give the same bytes.
#[derive(Clone)]
pub struct Engine {
    pub(crate) core: Arc<Core>,
    progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    cancel: Cancel,
}

#[derive(Clone)]
pub(crate) struct Core {
    pub(crate) cpu: Cpu,
    pub(crate) choice: Arc<Choice>,
    pub(crate) maps_files: bool,
    /// The share of stripes that a second back end checks.
    verify: f64,
    pub(crate) entropy: Entropy,
}

impl Engine {
    /// An engine on the best kernel and all cores, which moves a job to a graphics card if there
    /// is one that should finish it sooner.
    pub fn new() -> Self {
        builder::default_engine()
    }

    /// Starts choosing a back end, threads and checks.
    pub fn builder() -> EngineBuilder {
        EngineBuilder::default()
    }

    /// A clone that reports its calls' progress. The callback runs on the worker threads, one call
    /// at a time, so it should be quick.
    #[must_use]
    pub fn with_progress(&self, callback: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Some(Arc::new(callback)), ..self.clone() }
    }

    /// A clone whose calls end with [`Error::Cancelled`](crate::Error::Cancelled) soon after
    /// `cancel` is triggered.
    #[must_use]
    pub fn with_cancel(&self, cancel: &Cancel) -> Self {
        Self { cancel: cancel.clone(), ..self.clone() }
    }

    /// A clone whose calls each run on the calling thread and on short-lived ones, as many in all
    /// as this engine has. Such a call leaves the pool free, however long it takes or waits for
    /// its input, and it has the priority of the thread that makes it.
    #[must_use]
    pub fn with_own_threads(&self) -> Self {
        self.on(self.core.cpu.on(Threads::Fresh(self.threads())))
    }

    /// See [`Cpu::for_many_jobs`].
    pub(crate) fn for_many_jobs(&self, set_aside: usize) -> Self {
        self.on(self.core.cpu.for_many_jobs(set_aside))
    }

    fn on(&self, cpu: Cpu) -> Self {
        Self { core: Arc::new(Core { cpu, ..Core::clone(&self.core) }), ..self.clone() }
    }

    /// What one call's buffers may take.
    pub(crate) fn ram(&self) -> usize {
        self.core.cpu.ram.total(self.threads())
    }

    /// The back end that is in use, with its kernel or adapter. Under [`BackendKind::Auto`] it is
    /// that of the latest job.
    pub fn backend(&self) -> String {
        self.core.choice.current(&self.core.cpu).describe()
    }

    /// How many threads the CPU's share of the work runs on.
    pub fn threads(&self) -> usize {
        self.core.cpu.threads.count()
    }

    /// Runs a job, with the checks that were asked for, and adds it to `work`.
    pub(crate) fn run(&self, program: &Program, job: &dyn Job, work: &mut Work) -> Result<()> {
        self.core.choice.run(&self.core.cpu, self.core.verify, program, job, work)
    }

    pub(crate) fn no_work(&self) -> Work {
        Work { backend: self.backend(), ..Work::default() }
    }
}

impl Default for Engine {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("backend", &self.backend()).finish_non_exhaustive()
    }
}
