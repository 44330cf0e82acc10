//! The process and its surroundings: signals, limits, memory, inputs, outputs and file modes.

pub mod memory;
pub mod secrets;
pub mod streams;

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::{io, thread};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;
use veilcast::Cancel;

const WANTED_OPEN_FILES: u64 = 10_240;

/// Runs before any thread is started. The steps are conveniences, so their failure is ignored.
pub fn prepare() {
    // Mesa's device chooser looks for a desktop, and prints "error:" lines on a server.
    #[cfg(feature = "gpu")]
    #[allow(unsafe_code, reason = "the driver takes this setting only from the environment")]
    if std::env::var_os("XDG_RUNTIME_DIR").is_none() {
        // SAFETY: the process has no other thread yet that could read the environment.
        unsafe { std::env::set_var("NODEVICE_SELECT", "1") };
    }

    memory::exit_when_exhausted();

    // A limit on file size then fails the write, with a message, and does not kill the process.
    let _ = flag::register(SIGXFSZ, Arc::default());

    // The engine reopens a library's files for each stripe when it cannot keep them all open.
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(WANTED_OPEN_FILES);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
    // Once there are threads, Linux stops them all for milliseconds each time that it doubles the
    // table of open files. A high descriptor has it grow now.
    let _ = rustix::io::fcntl_dupfd_cloexec(io::stderr(), (wanted / 2) as i32);
}

/// For commands with folders to clear away: the first Ctrl-C or `kill` cancels the work, and the
/// second ends the process at once.
pub fn cancel_on_signal() -> Cancel {
    let cancelled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        let _ = flag::register_conditional_default(signal, Arc::clone(&cancelled));
        let _ = flag::register(signal, Arc::clone(&cancelled));
    }
    cancelled.into()
}

/// Works through `items` on up to `threads` threads, and on fewer if the system refuses some. Each
/// thread lends its calls a buffer.
pub fn in_parallel<T: Sync>(
    threads: usize,
    items: &[T],
    work: impl Fn(&T, &mut Vec<u8>) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let next = AtomicUsize::new(0);
    let failure = OnceLock::new();
    let worker = || {
        let mut buffer = Vec::new();
        while failure.get().is_none()
            && let Some(item) = items.get(next.fetch_add(1, Ordering::Relaxed))
        {
            if let Err(error) = work(item, &mut buffer) {
                let _ = failure.set(error);
            }
        }
    };
    thread::scope(|scope| {
        for _ in 1..threads {
            let _ = thread::Builder::new().spawn_scoped(scope, worker);
        }
        worker();
    });
    match failure.into_inner() {
        Some(error) => Err(error),
        None => Ok(()),
    }
}
