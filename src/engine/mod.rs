//! Streams stripes between files and a back end: place, request, deliver and decode.

mod algebra;
mod broadcast;
mod builder;
mod cache;
mod checked;
mod decode;
mod deliver;
mod entropy;
mod file_names;
mod folders;
mod guard;
mod inspect;
mod job;
mod library;
mod ordered;
mod place;
mod progress;
mod resident;
mod site;

use std::fmt;
use std::sync::{Arc, Mutex, OnceLock};

pub use algebra::MdsCode;
pub use broadcast::Broadcast;
pub use builder::{BackendKind, EngineBuilder};
pub use cache::{Cache, CacheStatus, Demand, Imported, OpenRequest};
pub use decode::Decoded;
pub use deliver::Delivered;
pub use guard::Guard;
pub use inspect::{Description, inspect, verify};
pub use library::{Library, Plan, Skipped};
pub use progress::{Cancel, Phase, Progress};
pub use resident::Resident;
pub use site::{Placed, Site};

use self::entropy::Entropy;
use crate::Result;
use crate::backend::cpu::{Cpu, Threads};
use crate::backend::reference::Reference;
use crate::backend::verify::Verified;
use crate::backend::{Backend, Job};
use crate::program::Program;
use crate::sync::locked;

/// `auto` looks for a graphics card only for a job of this many multiply-adds, about a second's
/// work for one core. A smaller one would not repay opening and measuring the card.
const WORTH_A_CARD: u64 = 128 << 30;

/// Runs placements, deliveries and decodings on one back end.
///
/// An engine is `Send + Sync`, and any number of calls may run on it at once. Clones are cheap and
/// share its threads and its device. All back ends give the same bytes.
#[derive(Clone)]
pub struct Engine {
    core: Arc<Core>,
    progress: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    cancel: Cancel,
}

struct Core {
    cpu: Cpu,
    choice: Choice,
    /// The share of stripes that a second back end checks.
    verify: f64,
    entropy: Entropy,
}

enum Choice {
    Reference,
    Cpu,
    Gpu(Box<dyn Backend>),
    /// A card is looked for when the first large job comes.
    Auto {
        adapter: Option<String>,
        card: OnceLock<Option<Box<dyn Backend>>>,
    },
}

/// What a back end did for one call.
#[derive(Clone, PartialEq, Eq, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Work {
    /// The back end, with its kernel or adapter, such as `cpu (avx2)`.
    pub backend: String,
    /// The stripes that it computed.
    pub stripes: u64,
    /// How many of those a second back end computed too; see [`EngineBuilder::verify`].
    pub verified_stripes: u64,
    /// The bytes of input that those stripes had, padding included.
    pub input_bytes: u64,
}

impl Engine {
    /// An engine on the best kernel and all cores, which moves large jobs to a graphics card if
    /// there is one that measures faster.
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

    /// The back end that is in use, with its kernel or adapter.
    pub fn backend(&self) -> String {
        self.backend_for(0).describe()
    }

    /// How many threads the CPU's share of the work runs on.
    pub fn threads(&self) -> usize {
        self.core.cpu.threads.count()
    }

    /// The graphics adapter for a job of this many multiply-adds, if it is to run on one.
    fn card_for(&self, cost: u64) -> Option<&dyn Backend> {
        match &self.core.choice {
            Choice::Reference | Choice::Cpu => None,
            Choice::Gpu(card) => Some(&**card),
            Choice::Auto { card, .. } if cost < WORTH_A_CARD => card.get()?.as_deref(),
            Choice::Auto { adapter, card } => card
                .get_or_init(|| builder::faster_card(adapter.as_deref(), &self.core.cpu))
                .as_deref(),
        }
    }

    fn backend_for(&self, cost: u64) -> &dyn Backend {
        match self.core.choice {
            Choice::Reference => &Reference,
            _ => self.card_for(cost).unwrap_or(&self.core.cpu),
        }
    }

    /// Runs a job, with the checks that were asked for, and adds it to `work`.
    fn run(&self, program: &Program, job: &dyn Job, work: &mut Work) -> Result<()> {
        let columns = job.stripes().saturating_mul(job.block_len() as u64);
        let cost = program.cost().saturating_mul(columns);
        let backend = self.backend_for(cost);
        work.backend = backend.describe();
        work.stripes += job.stripes();
        if self.core.verify == 0.0 {
            return backend.run(program, job);
        }
        // The check must not share its arithmetic with what it checks.
        let cpu = Cpu { threads: Threads::Caller, ..self.core.cpu };
        let on_cpu =
            self.card_for(cost).is_none() && !matches!(self.core.choice, Choice::Reference);
        let checker: &dyn Backend = if on_cpu { &Reference } else { &cpu };
        let job =
            Verified { job, program, checker, share: self.core.verify, counts: Mutex::default() };
        backend.run(program, &job)?;
        work.verified_stripes += locked(&job.counts).1;
        Ok(())
    }

    fn no_work(&self) -> Work {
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
