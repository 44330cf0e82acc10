//! The disk space that edges take, as the file system counts it.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use super::Daemon;

const BETWEEN_WEIGHINGS: Duration = Duration::from_millis(15);

impl Daemon {
    /// An edge's state folder, as the edge itself sees it.
    pub fn state(&self) -> PathBuf {
        let line = fs::read_to_string(self.proc("cmdline")).unwrap();
        self.proc("cwd")
            .join(line.split('\0').skip_while(|&word| word != "--state").nth(1).unwrap())
    }

    /// Whether all its threads are stopped, or have ended.
    fn is_stopped(&self) -> bool {
        fs::read_dir(self.proc("task")).unwrap().flatten().all(|thread| {
            let status = fs::read_to_string(thread.path().join("stat")).unwrap_or_default();
            status.rsplit_once(") ").is_none_or(|(_, state)| state.starts_with(['T', 'Z', 'X']))
        })
    }

    /// That folder, and the files without names that the edge has on the same file system. The edge
    /// is stopped meanwhile, so that all is of one moment.
    fn disk_bytes(&self) -> u64 {
        let state = self.state();
        let device = fs::metadata(&state).unwrap().dev();
        self.signal(Signal::STOP);
        while !self.is_stopped() {
            thread::sleep(Duration::from_micros(200));
        }
        let named = walkdir::WalkDir::new(state).into_iter().flatten();
        let named = named.filter_map(|entry| entry.metadata().ok());
        let open = fs::read_dir(self.proc("fd")).unwrap().flatten();
        let open = open.filter_map(|entry| fs::metadata(entry.path()).ok());
        let nameless = open.filter(|file| file.dev() == device && file.nlink() == 0);
        let files: HashMap<u64, u64> =
            named.chain(nameless).map(|it| (it.ino(), it.blocks())).collect();
        self.signal(Signal::CONT);
        512 * files.values().sum::<u64>()
    }
}

/// Also returns the most that any of the edges was seen to take meanwhile.
pub fn peak_disk<T>(edges: &[Daemon], work: impl FnOnce() -> T) -> (T, u64) {
    thread::scope(|scope| {
        let (working, ended) = channel::<()>();
        let weigh = move || {
            let goes_on =
                |_: &_| ended.recv_timeout(BETWEEN_WEIGHINGS) == Err(RecvTimeoutError::Timeout);
            edges.iter().cycle().take_while(goes_on).map(Daemon::disk_bytes).max().unwrap_or(0)
        };
        let weighing = scope.spawn(weigh);
        let outcome = work();
        drop(working);
        (outcome, weighing.join().unwrap())
    })
}
