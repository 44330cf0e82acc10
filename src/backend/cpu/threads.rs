//! The threads that work runs on. Where the system refuses some, it runs on those that it gets.

use std::error::Error as _;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::{self, JoinHandle};
use std::{io, panic};

use rayon::{ThreadBuilder, ThreadPool, ThreadPoolBuilder};
use rustix::process::{Resource, getrlimit};

use crate::Result;
use crate::sync::locked;

/// Where work runs.
#[derive(Clone)]
pub(crate) enum Threads {
    /// On the calling thread alone.
    Caller,
    /// On the rayon pool of the calling thread, which is the global one outside any other.
    Ambient,
    Pool(Arc<ThreadPool>),
    /// On the calling thread and new ones, up to this many in all.
    Fresh(usize),
}

impl Threads {
    /// A pool of `count` threads, or as many as the system allows.
    pub(crate) fn start(count: usize) -> Self {
        let mut started = Started::default();
        let builder = ThreadPoolBuilder::new().num_threads(count.min(affordable()));
        match builder.spawn_handler(|worker| started.add(worker)).build() {
            Ok(pool) => Self::Pool(Arc::new(pool)),
            Err(_) => started.give_back(),
        }
    }

    /// These threads, or their stand-in if they are rayon's global pool and that cannot start.
    fn usable(&self) -> &Self {
        static STAND_IN: OnceLock<Option<Threads>> = OnceLock::new();
        if !matches!(self, Self::Ambient) || rayon::current_thread_index().is_some() {
            return self;
        }
        STAND_IN.get_or_init(start_global_pool).as_ref().unwrap_or(self)
    }

    pub(crate) fn count(&self) -> usize {
        match self.usable() {
            Self::Caller => 1,
            Self::Fresh(count) => *count,
            Self::Ambient => rayon::current_num_threads(),
            Self::Pool(pool) => pool.current_num_threads(),
        }
    }

    /// Runs `task` for each item on up to `most` threads, until one fails. Each thread has a scratch
    /// value of its own. Items are taken one at a time and in order, so that may read a stream.
    pub(crate) fn for_each<I: Iterator + Send, S: Default>(
        &self,
        most: usize,
        items: I,
        task: impl Fn(I::Item, &mut S) -> Result<()> + Sync,
    ) -> Result<()> {
        let most = items.size_hint().1.map_or(most, |count| most.min(count));
        let waiting = Mutex::new(items);
        self.run(most, |failed| {
            let mut scratch = S::default();
            while !failed.load(Ordering::Relaxed) {
                let Some(item) = locked(&waiting).next() else { break };
                task(item, &mut scratch)?;
            }
            Ok(())
        })
    }

    /// Runs `worker` on up to `most` threads, and returns the first error. The flag that a worker
    /// gets is set once another has failed.
    ///
    /// It may run on as few as one, so workers take their work from a common queue.
    pub(crate) fn run(
        &self,
        most: usize,
        worker: impl Fn(&AtomicBool) -> Result<()> + Sync,
    ) -> Result<()> {
        let failed = AtomicBool::new(false);
        let first_error = OnceLock::new();
        let work = || {
            if let Err(error) = worker(&failed) {
                failed.store(true, Ordering::Relaxed);
                first_error.get_or_init(|| error);
            }
        };
        let count = most.min(self.count());
        let spread = || rayon::scope(|scope| (0..count).for_each(|_| scope.spawn(|_| work())));
        match self.usable() {
            Self::Pool(pool) => pool.install(spread),
            Self::Ambient if count > 1 => spread(),
            Self::Ambient | Self::Caller => work(),
            Self::Fresh(_) => thread::scope(|scope| {
                // The others do the share of a thread that cannot be started.
                for _ in 1..count {
                    let _ = thread::Builder::new().spawn_scoped(scope, work);
                }
                work();
            }),
        }
        first_error.into_inner().map_or(Ok(()), Err)
    }
}

/// How many threads leave room for the work under the limits on memory. Each has a stack of 2 MiB,
/// and glibc reserves 64 MiB of addresses for its heap.
fn affordable() -> usize {
    let within =
        |resource, each: u64| getrlimit(resource).current.map_or(u64::MAX, |all| all / each);
    let most = within(Resource::Data, 16 << 20);
    #[cfg(not(target_os = "openbsd"))]
    let most = most.min(within(Resource::As, 128 << 20));
    usize::try_from(most).unwrap_or(usize::MAX).max(1)
}

/// Returns a stand-in if the pool cannot start. Left to start by itself, it would panic instead.
fn start_global_pool() -> Option<Threads> {
    let mut started = Started::default();
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let most = affordable();
    // Zero leaves the number to rayon.
    let builder = ThreadPoolBuilder::new().num_threads(if most < cores { most } else { 0 });
    match builder.spawn_handler(|worker| started.add(worker)).build_global() {
        Ok(()) => None,
        Err(error) if error.source().is_some() => Some(started.give_back()),
        // The program around us has tried already, and only a panic tells that it failed.
        Err(_) => panic::catch_unwind(rayon::current_num_threads).err().map(|_| Threads::Caller),
    }
}

/// The threads of a pool that is starting.
#[derive(Default)]
struct Started(Vec<JoinHandle<()>>);

impl Started {
    fn add(&mut self, worker: ThreadBuilder) -> io::Result<()> {
        thread::Builder::new().spawn(|| worker.run()).map(|thread| self.0.push(thread))
    }

    /// After a failure. Threads are scarce, so they are taken only while there is work for them.
    fn give_back(self) -> Threads {
        Threads::Fresh(1 + self.0.into_iter().filter_map(|thread| thread.join().ok()).count())
    }
}
