//! A pool of threads that grows with its work, as far as the system lets it.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::net::system::locked;

const MOST_THREADS: usize = 512;
/// A thread that has had no work for this long ends, unless it is the last.
const IDLE: Duration = Duration::from_secs(10);

/// It must not panic.
pub type Job = Box<dyn FnOnce() + Send>;

pub struct Pool {
    name: &'static str,
    state: Mutex<State>,
    job_queued: Condvar,
    thread_ended: Condvar,
}

#[derive(Default)]
struct State {
    jobs: VecDeque<Job>,
    threads: usize,
    idle: usize,
    closed: bool,
}

impl Pool {
    /// The pool keeps one thread until it is closed, so every job runs in the end.
    pub fn start(name: &'static str) -> io::Result<Arc<Self>> {
        let pool = Arc::new(Self {
            name,
            state: Mutex::default(),
            job_queued: Default::default(),
            thread_ended: Default::default(),
        });
        pool.add_thread(&mut locked(&pool.state))?;
        Ok(pool)
    }

    pub fn submit(self: &Arc<Self>, job: Job) {
        let mut state = locked(&self.state);
        state.jobs.push_back(job);
        if state.jobs.len() > state.idle && state.threads < MOST_THREADS {
            // Without a new thread, the job waits its turn.
            let _ = self.add_thread(&mut state);
        }
        self.job_queued.notify_one();
    }

    /// Drops the jobs that have not begun, and waits for the others until `deadline`.
    pub fn close(&self, deadline: Instant) {
        let mut state = locked(&self.state);
        state.closed = true;
        state.jobs.clear();
        self.job_queued.notify_all();
        let patience = deadline.saturating_duration_since(Instant::now());
        drop(self.thread_ended.wait_timeout_while(state, patience, |state| state.threads > 0));
    }

    fn add_thread(self: &Arc<Self>, state: &mut State) -> io::Result<()> {
        let pool = Arc::clone(self);
        thread::Builder::new().name(self.name.to_owned()).spawn(move || {
            while let Some(job) = pool.next_job() {
                job();
            }
        })?;
        state.threads += 1;
        Ok(())
    }

    /// `None` when the calling thread is to end.
    fn next_job(&self) -> Option<Job> {
        let mut state = locked(&self.state);
        loop {
            state.idle += 1;
            (state, _) = (self.job_queued)
                .wait_timeout_while(state, IDLE, |state| state.jobs.is_empty() && !state.closed)
                .unwrap_or_else(PoisonError::into_inner);
            state.idle -= 1;
            if let Some(job) = state.jobs.pop_front() {
                return Some(job);
            }
            if state.closed || state.threads > 1 {
                state.threads -= 1;
                self.thread_ended.notify_all();
                return None;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn jobs_that_wait_for_each_other_all_run_and_closing_ends_the_threads() {
        let pool = Pool::start("test").unwrap();
        let all_running = Arc::new(Barrier::new(5));
        for _ in 0..4 {
            let all_running = Arc::clone(&all_running);
            pool.submit(Box::new(move || _ = all_running.wait()));
        }
        all_running.wait();
        pool.close(Instant::now() + Duration::from_secs(60));
        assert_eq!(locked(&pool.state).threads, 0);
    }
}
