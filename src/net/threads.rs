//! Which of tokio's threads runs what.
//!
//! A service has two runtimes, each with its own pool for work that blocks. The *main* one has the
//! service's own tasks, and so all of an edge's calls to its origin. The *serving* one has the
//! connections that the service accepts, and the engine's calls. How long those take depends on
//! the files that are wanted, so a request must never wait in one queue with them.

use std::any::Any;
use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;
use std::{io, thread};

use tokio::runtime::{Builder, Handle, Runtime};
use tokio_util::sync::CancellationToken;

use super::error::{Error, Result};
use super::system::locked;
use crate::Engine;
use crate::reports::Work;
use crate::running::Cancel;

/// Whatever is stored is written atomically, so a job that takes longer can be left behind.
const CLOSING: Duration = Duration::from_secs(2);

/// It leaves such a thread a tenth of a busy core, so that it still gets done.
#[cfg(target_os = "linux")]
const BACKGROUND_NICENESS: i32 = 10;

thread_local! {
    /// On a service's main thread alone.
    static SERVING: OnceCell<Handle> = const { OnceCell::new() };
    /// On every thread that runs a service's tasks.
    static SHORTAGE: OnceCell<Arc<Shortage>> = const { OnceCell::new() };
}

/// Stops a service that the system has refused a thread.
struct Shortage {
    stop: CancellationToken,
    cause: Mutex<Option<io::Error>>,
}

impl Shortage {
    fn enter(self: &Arc<Self>) {
        let _ = SHORTAGE.with(|current| current.set(Arc::clone(self)));
    }

    fn report(cause: io::Error) {
        if let Some(shortage) = SHORTAGE.with(|current| current.get().cloned()) {
            *locked(&shortage.cause) = Some(cause);
            shortage.stop.cancel();
        }
    }
}

pub struct Runtimes {
    main: Runtime,
    serving: Runtime,
    shortage: Arc<Shortage>,
}

impl Runtimes {
    pub fn start(stop: &CancellationToken) -> Result<Self> {
        let workers = thread::available_parallelism().map_or(1, usize::from);
        // Each pool needs a thread too.
        expect_threads(workers + 2).map_err(|cause| Error::Threads { cause })?;

        let failed = || Error::cannot("start an event loop");
        let shortage = Arc::new(Shortage { stop: stop.clone(), cause: Mutex::default() });
        let main = Builder::new_current_thread().thread_name("veilcast-io").enable_all().build();
        let main = main.map_err(failed())?;

        let shared = Arc::clone(&shortage);
        let mut serving = Builder::new_multi_thread();
        serving.worker_threads(workers).thread_name("veilcast-serve").enable_all();
        serving.on_thread_start(move || shared.enter());
        let serving = catch_unwind(AssertUnwindSafe(|| serving.build()))
            .map_err(|panic| Error::Threads { cause: cause_of(panic) })?
            .map_err(failed())?;
        Ok(Self { main, serving, shortage })
    }

    /// Runs `main` on the calling thread, and then drops every other task.
    pub fn run(self, main: impl Future<Output = Result<()>>) -> Result<()> {
        self.shortage.enter();
        let _ = SERVING.with(|serving| serving.set(self.serving.handle().clone()));
        let outcome = self.main.block_on(main);
        // Dropping the main tasks is what cancels the engine's calls, so they go first.
        self.main.shutdown_timeout(CLOSING);
        self.serving.shutdown_timeout(CLOSING);
        match locked(&self.shortage.cause).take() {
            Some(cause) => Err(Error::Threads { cause }),
            None => outcome,
        }
    }
}

/// Fails unless so many more threads can run at once. Tokio would only panic.
fn expect_threads(count: usize) -> io::Result<()> {
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let closed = gate.write();
        let mut threads = Vec::new();
        for _ in 0..count {
            threads.push(thread::Builder::new().spawn_scoped(scope, || drop(gate.read()))?);
        }
        drop(closed);
        for thread in threads {
            let _ = thread.join();
        }
        Ok(())
    })
}

/// What tokio said when it could not start a thread.
fn cause_of(panic: Box<dyn Any + Send>) -> io::Error {
    match panic.downcast::<String>() {
        Ok(message) => io::Error::other(*message),
        Err(_) => io::ErrorKind::WouldBlock.into(),
    }
}

/// The runtime for accepted connections and for the engine.
pub fn serving() -> Handle {
    SERVING.with(|serving| serving.get().cloned()).unwrap_or_else(Handle::current)
}

/// Runs work that blocks in the pool of the caller's runtime.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    run_on(Handle::current(), Box::new(work)).await
}

/// Runs an engine's call on threads of its own, so that it holds up no other call, and cancels it if
/// the future is dropped.
pub async fn computing<T: Send + 'static>(
    engine: &Engine,
    work: impl FnOnce(&Engine) -> T + Send + 'static,
) -> T {
    let cancel = CancelOnDrop(Cancel::new());
    let engine = engine.with_cancel(&cancel.0);
    run_on(serving(), Box::new(move || work(&engine.with_own_threads()))).await
}

/// [`computing`], on threads that yield the processor to all the others.
pub async fn in_background<T: Send + 'static>(
    engine: &Engine,
    work: impl FnOnce(&Engine) -> T + Send + 'static,
) -> T {
    computing(engine, |engine| {
        let work = Mutex::new(Some(work));
        let run = || locked(&work).take().expect("it runs in one place or the other")(engine);
        // A thread cannot take its priority back, so the pool's own thread keeps it and waits.
        let lowly = || {
            lower_priority();
            run()
        };
        thread::scope(|scope| match thread::Builder::new().spawn_scoped(scope, lowly) {
            Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
            Err(_) => run(),
        })
    })
    .await
}

/// Only Linux has a priority for each thread. The threads that this one starts inherit it.
fn lower_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(BACKGROUND_NICENESS);
}

/// Logs that a call's work left a graphics card, if it did.
pub fn warn_of_fallback(work: &Work) {
    if let Some(problem) = &work.fallback {
        tracing::warn!("{problem}; the CPU took over");
    }
}

async fn run_on<T: Send + 'static>(runtime: Handle, work: Box<dyn FnOnce() -> T + Send>) -> T {
    // Tokio panics if its pool has no thread and cannot get one.
    match catch_unwind(AssertUnwindSafe(|| runtime.spawn_blocking(work))).map_err(cause_of) {
        Ok(job) => match job.await {
            Ok(value) => return value,
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            Err(_) => {}
        },
        Err(cause) => Shortage::report(cause),
    }
    // The service is ending, and is about to drop the caller too.
    std::future::pending().await
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
