//! Takes work that blocks off the event loops.

use std::cell::OnceCell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::sync::oneshot;

use super::pool::Pool;
use crate::Engine;
use crate::net::system::locked;
use crate::reports::Work;
use crate::running::Cancel;

/// Whatever is stored is written atomically, so a job that takes longer can be left behind.
const CLOSING: Duration = Duration::from_secs(2);

/// It leaves such a thread a tenth of a busy core, so that it still gets done.
#[cfg(target_os = "linux")]
const BACKGROUND_NICENESS: i32 = 10;

thread_local! {
    static CURRENT: OnceCell<Pools> = const { OnceCell::new() };
}

/// The pools of one service. There are two so that, however few threads it gets, an edge's request
/// never waits behind a decoding, whose length depends on the file.
#[derive(Clone)]
pub struct Pools {
    blocking: Arc<Pool>,
    computing: Arc<Pool>,
}

impl Pools {
    pub fn start() -> io::Result<Self> {
        let blocking = Pool::start("veilcast-io")?;
        let computing =
            Pool::start("veilcast-engine").inspect_err(|_| blocking.close(Instant::now()))?;
        Ok(Self { blocking, computing })
    }

    /// Makes these the pools of the event loop that runs on this thread.
    pub fn enter(self) {
        CURRENT.with(|current| _ = current.set(self));
    }

    pub fn current() -> Self {
        CURRENT.with(|current| current.get().cloned()).expect("every event loop enters its pools")
    }

    pub fn close(&self) {
        let deadline = Instant::now() + CLOSING;
        self.blocking.close(deadline);
        self.computing.close(deadline);
    }
}

/// Runs work that blocks on another thread.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    run_on(Pools::current().blocking, Box::new(work)).await
}

/// Runs an engine's call on threads of its own, so that it holds up no other call, and cancels it if
/// the future is dropped.
pub async fn computing<T: Send + 'static>(
    engine: &Engine,
    work: impl FnOnce(&Engine) -> T + Send + 'static,
) -> T {
    let cancel = CancelOnDrop(Cancel::new());
    let engine = engine.with_cancel(&cancel.0);
    run_on(Pools::current().computing, Box::new(move || work(&engine.with_own_threads()))).await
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

async fn run_on<T: Send + 'static>(pool: Arc<Pool>, work: Box<dyn FnOnce() -> T + Send>) -> T {
    let (done, result) = oneshot::channel();
    pool.submit(Box::new(move || _ = done.send(catch_unwind(AssertUnwindSafe(work)))));
    match result.await {
        Ok(result) => result.unwrap_or_else(|panic| resume_unwind(panic)),
        // The service is ending, and is about to drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
