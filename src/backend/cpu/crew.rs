//! Lets the threads that have no stripe of their own take tasks from those that have.
//!
//! A *leader* takes stripes from the job. Where its work falls into independent tasks it offers
//! them, and starts on them itself. So it never waits for a thread that has yet to start, and a job
//! finishes on however few threads the pool gives it.

#![allow(unsafe_code, reason = "helpers call a closure that lives on a leader's stack")]

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread::{self, ThreadId};

use crate::sync::locked;
use crate::{Error, Result};

/// It gets the task's number, and the scratch of the thread that runs it.
type Task<'a, S> = dyn Fn(usize, &mut S) -> Result<()> + Sync + 'a;

pub(super) struct Crew<S: 'static> {
    size: usize,
    board: Mutex<Board<S>>,
    /// There is an offer, or no leader is left.
    posted: Condvar,
    /// A helper has left an offer.
    left: Condvar,
}

struct Board<S: 'static> {
    members: Vec<ThreadId>,
    leaders: usize,
    idle: usize,
    offers: Vec<Arc<Offer<S>>>,
}

struct Offer<S: 'static> {
    /// It is valid only while the offer is on the board or has helpers.
    task: *const Task<'static, S>,
    count: usize,
    next: AtomicUsize,
    /// It changes only under the board's lock.
    helpers: AtomicUsize,
    error: OnceLock<Error>,
}

// SAFETY: the pointer is to a closure that is `Sync`, and no `S` is stored.
unsafe impl<S> Send for Offer<S> {}
// SAFETY: as for `Send`.
unsafe impl<S> Sync for Offer<S> {}

impl<S> Offer<S> {
    fn is_open(&self) -> bool {
        self.next.load(Ordering::Relaxed) < self.count
    }

    fn work_through(&self, task: &Task<S>, scratch: &mut S) {
        loop {
            let index = self.next.fetch_add(1, Ordering::Relaxed);
            if index >= self.count {
                return;
            }
            if let Err(error) = task(index, scratch) {
                self.fail(error);
            }
        }
    }

    fn fail(&self, error: Error) {
        self.next.store(self.count, Ordering::Relaxed);
        self.error.get_or_init(|| error);
    }
}

impl<S> Crew<S> {
    pub(super) fn new(size: usize) -> Self {
        let board = Board { members: Vec::new(), leaders: 0, idle: 0, offers: Vec::new() };
        Self { size, board: Mutex::new(board), posted: Condvar::new(), left: Condvar::new() }
    }

    /// Runs `lead` on this thread, and then helps until no leader is left.
    pub(super) fn join(
        &self,
        scratch: &mut S,
        lead: impl FnOnce(&mut S) -> Result<()>,
    ) -> Result<()> {
        let mut board = locked(&self.board);
        // A pool may start a worker within another's call, where it would wait for itself.
        if board.members.contains(&thread::current().id()) {
            return Ok(());
        }
        board.members.push(thread::current().id());
        board.leaders += 1;
        drop(board);
        let leading = Leading(self);
        lead(scratch)?;
        drop(leading);
        self.help(scratch);
        Ok(())
    }

    /// How many threads a leader can now expect on its tasks, itself included.
    pub(super) fn threads_for_each(&self) -> usize {
        self.size.div_ceil(locked(&self.board).leaders.max(1))
    }

    /// Runs `count` tasks, on this thread and on any that are free, until one fails.
    pub(super) fn share(&self, count: usize, scratch: &mut S, task: &Task<S>) -> Result<()> {
        if count <= 1 || self.size == 1 {
            return (0..count).try_for_each(|index| task(index, scratch));
        }
        // SAFETY: this changes only the lifetime. `Posted` keeps the closure from being called after
        // this function has returned or unwound.
        let erased = unsafe { std::mem::transmute::<&Task<S>, *const Task<'static, S>>(task) };
        let offer = Arc::new(Offer {
            task: erased,
            count,
            next: 0.into(),
            helpers: 0.into(),
            error: OnceLock::new(),
        });
        let posted = Posted::new(self, &offer);
        offer.work_through(task, scratch);
        drop(posted);
        let offer = Arc::into_inner(offer).expect("the last helper has let go");
        offer.error.into_inner().map_or(Ok(()), Err)
    }

    fn help(&self, scratch: &mut S) {
        let mut board = locked(&self.board);
        while board.leaders > 0 {
            let open = board.offers.iter().filter(|offer| offer.is_open());
            let Some(offer) = open.min_by_key(|offer| offer.helpers.load(Ordering::Relaxed)) else {
                board.idle += 1;
                board = self.posted.wait(board).unwrap_or_else(PoisonError::into_inner);
                board.idle -= 1;
                continue;
            };
            offer.helpers.fetch_add(1, Ordering::Relaxed);
            let helping = Helping { crew: self, offer: Some(Arc::clone(offer)) };
            drop(board);
            if let Some(offer) = &helping.offer {
                // SAFETY: the offer has a helper until `helping` is dropped.
                offer.work_through(unsafe { &*offer.task }, scratch);
            }
            drop(helping);
            board = locked(&self.board);
        }
    }
}

/// Counts a leader out, even after a panic.
struct Leading<'a, S: 'static>(&'a Crew<S>);

impl<S> Drop for Leading<'_, S> {
    fn drop(&mut self) {
        let mut board = locked(&self.0.board);
        board.leaders -= 1;
        if board.leaders == 0 {
            self.0.posted.notify_all();
        }
    }
}

/// An offer on the board. Dropping it waits for the offer's helpers.
struct Posted<'a, S: 'static> {
    crew: &'a Crew<S>,
    offer: &'a Arc<Offer<S>>,
}

impl<'a, S> Posted<'a, S> {
    fn new(crew: &'a Crew<S>, offer: &'a Arc<Offer<S>>) -> Self {
        let mut board = locked(&crew.board);
        board.offers.push(Arc::clone(offer));
        let wanted = board.idle.min(offer.count - 1);
        drop(board);
        for _ in 0..wanted {
            crew.posted.notify_one();
        }
        Self { crew, offer }
    }
}

impl<S> Drop for Posted<'_, S> {
    fn drop(&mut self) {
        let mut board = locked(&self.crew.board);
        board.offers.retain(|offer| !Arc::ptr_eq(offer, self.offer));
        let has_helpers = |_: &mut Board<S>| self.offer.helpers.load(Ordering::Relaxed) > 0;
        drop(self.crew.left.wait_while(board, has_helpers));
    }
}

/// Counts a helper out. A task that panics fails its offer, so that no half-made result is used.
struct Helping<'a, S: 'static> {
    crew: &'a Crew<S>,
    offer: Option<Arc<Offer<S>>>,
}

impl<S> Drop for Helping<'_, S> {
    fn drop(&mut self) {
        let board = locked(&self.crew.board);
        if let Some(offer) = self.offer.take() {
            if thread::panicking() {
                offer.fail(Error::backend("a thread panicked"));
            }
            offer.helpers.fetch_sub(1, Ordering::Relaxed);
        }
        drop(board);
        self.crew.left.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    /// One thread shares four tasks, and each task waits until all four threads have one.
    fn share_among_four(task: impl Fn(usize) -> Result<()> + Sync) -> Result<()> {
        let crew = Crew::<()>::new(4);
        let all_have_one = Barrier::new(4);
        thread::scope(|scope| {
            crew.join(&mut (), |scratch| {
                for _ in 0..3 {
                    scope.spawn(|| crew.join(&mut (), |()| Ok(())));
                }
                crew.share(4, scratch, &|index, ()| {
                    all_have_one.wait();
                    task(index)
                })
            })
        })
    }

    #[test]
    fn free_threads_take_tasks_and_each_runs_once() {
        let ran = Mutex::new(Vec::new());
        let note = |index| {
            locked(&ran).push(index);
            Ok(())
        };
        share_among_four(note).unwrap();
        locked(&ran).sort_unstable();
        assert_eq!(*locked(&ran), [0, 1, 2, 3]);
    }

    #[test]
    fn the_leader_gets_the_error_of_any_task() {
        for failing in 0..4 {
            let task = |index| if index == failing { Err(Error::Cancelled) } else { Ok(()) };
            assert!(matches!(share_among_four(task), Err(Error::Cancelled)));
        }
    }

    #[test]
    fn a_leader_needs_no_helper_and_never_waits_for_itself() {
        let crew = Crew::new(8);
        let mut sum = 0;
        let add = |index, sum: &mut usize| {
            *sum += index;
            crew.join(&mut 0, |_| unreachable!("this thread is a member already"))
        };
        crew.join(&mut sum, |sum| crew.share(5, sum, &add)).unwrap();
        assert_eq!(sum, 10);
    }
}
