//! Progress reports and cancellation.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use super::Engine;
use crate::sync::locked;
use crate::{Error, Result};

/// What an engine is busy with.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Phase {
    /// Hashing library files: all for a new catalog, and later those that may have changed.
    Hash,
    /// Making caches or keys.
    Place,
    /// Making a broadcast.
    Deliver,
    /// Decoding a broadcast.
    Decode,
    /// Copying a library to a device, or into memory.
    Upload,
    /// Writing a feed.
    Feed,
    /// Checking a feed, and making a cache or keys from it.
    Fill,
    /// Writing an update.
    Update,
    /// Bringing a cache and its keys to the next edition.
    Apply,
}

/// How far a phase has come. Each phase reports `done == 0` first, and `done == total` last.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The phase.
    pub phase: Phase,
    /// Bytes so far: of the result when decoding, and otherwise of the library.
    pub done: u64,
    /// Bytes in all.
    pub total: u64,
}

/// Stops an engine's calls from any thread. Clones share the one switch.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<AtomicBool>);

impl Cancel {
    /// A switch that is not yet triggered.
    pub fn new() -> Self {
        Self::default()
    }

    /// Triggers it, for good.
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    /// Whether it has been triggered.
    pub fn is_cancelled(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// A flag that something else sets, such as a signal handler.
impl From<Arc<AtomicBool>> for Cancel {
    fn from(flag: Arc<AtomicBool>) -> Self {
        Self(flag)
    }
}

/// One phase of one call.
pub(crate) struct Monitor<'a> {
    engine: &'a Engine,
    progress: Mutex<Progress>,
    finished_stripes: AtomicU64,
}

impl<'a> Monitor<'a> {
    pub(crate) fn start(engine: &'a Engine, phase: Phase, total: u64) -> Result<Self> {
        let progress = Mutex::new(Progress { phase, done: 0, total });
        let monitor = Self { engine, progress, finished_stripes: 0.into() };
        monitor.advance(0)?;
        Ok(monitor)
    }

    pub(crate) fn check(&self) -> Result<()> {
        if self.engine.cancel.is_cancelled() { Err(Error::Cancelled) } else { Ok(()) }
    }

    pub(crate) fn advance(&self, bytes: u64) -> Result<()> {
        let mut progress = locked(&self.progress);
        progress.done = progress.done.saturating_add(bytes);
        if let Some(callback) = &self.engine.progress {
            callback(*progress);
        }
        self.check()
    }

    /// Counts a stripe, and the bytes of progress that it stands for.
    pub(crate) fn finish_stripe(&self, bytes: u64) -> Result<()> {
        self.finished_stripes.fetch_add(1, Ordering::Relaxed);
        self.advance(bytes)
    }

    pub(crate) fn finished_stripes(&self) -> u64 {
        self.finished_stripes.load(Ordering::Relaxed)
    }
}
