//! Event loops, each on a thread of its own.

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use futures_util::future::BoxFuture;
use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

use super::work::Pools;
use crate::net::error::{Error, Result};

/// Another loop is started when each has this many connections.
const BUSY: usize = 2;

/// Runs `main` on a new event loop. The thread drops the loop's other tasks when `main` ends.
pub fn start(
    pools: Pools,
    main: BoxFuture<'static, Result<()>>,
) -> Result<(Handle, JoinHandle<Result<()>>)> {
    let (started, handle) = mpsc::sync_channel(1);
    // The loop is made on its own thread, since it may not be dropped within another.
    let run = move || {
        let runtime = Builder::new_current_thread().enable_io().enable_time().build();
        let runtime = runtime.map_err(Error::cannot("start an event loop"))?;
        let _ = started.send(runtime.handle().clone());
        pools.enter();
        runtime.block_on(main)
    };
    let thread = thread::Builder::new().name("veilcast-net".to_owned()).spawn(run);
    let thread = thread.map_err(|cause| Error::Threads { cause })?;
    match handle.recv() {
        Ok(handle) => Ok((handle, thread)),
        Err(_) => Err(join(thread).expect_err("only a failure ends the thread so early")),
    }
}

pub fn join(thread: JoinHandle<Result<()>>) -> Result<()> {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Spreads connections over further event loops, up to one for each core. The current loop takes
/// them only if no other can be started, so that no client delays a service's own tasks. Dropping
/// it ends the further loops.
pub struct EventLoops {
    /// Each connection holds a clone of its loop's handle, which counts them.
    handles: Vec<Arc<Handle>>,
    threads: Vec<JoinHandle<Result<()>>>,
    cores: usize,
    end: CancellationToken,
}

impl EventLoops {
    pub fn new() -> Self {
        Self {
            handles: Vec::new(),
            threads: Vec::new(),
            cores: thread::available_parallelism().map_or(1, usize::from),
            end: CancellationToken::new(),
        }
    }

    pub fn spawn(&mut self, connection: BoxFuture<'static, ()>) {
        let connections = |handle: &Arc<Handle>| Arc::strong_count(handle) - 1;
        let all_busy = self.handles.iter().all(|handle| connections(handle) >= BUSY);
        if all_busy && self.handles.len() < self.cores {
            self.try_to_add_one();
        }
        let handle = self.handles.iter().min_by_key(|handle| connections(handle));
        let Some(handle) = handle else { return drop(tokio::spawn(connection)) };
        let counted = Arc::clone(handle);
        handle.spawn(async move {
            connection.await;
            drop(counted);
        });
    }

    fn try_to_add_one(&mut self) {
        let end = self.end.clone();
        let until_the_end = Box::pin(async move {
            end.cancelled().await;
            Ok(())
        });
        if let Ok((handle, thread)) = start(Pools::current(), until_the_end) {
            self.handles.push(Arc::new(handle));
            self.threads.push(thread);
        }
    }
}

impl Drop for EventLoops {
    fn drop(&mut self) {
        self.end.cancel();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
