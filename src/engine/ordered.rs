//! Hands on stripes in order, while threads finish them in any order.

use std::collections::BTreeMap;
use std::io::{self, IoSlice, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::backend::cpu::Ram;
use crate::sync::locked;
use crate::{Error, Result};

/// Takes each stripe's bytes in turn. Slices that had to wait come joined into one.
type Sink<'a> = &'a mut (dyn FnMut(&[&[u8]]) -> Result<()> + Send);

pub(crate) struct Ordered<'a> {
    sink: Mutex<Sink<'a>>,
    queue: Mutex<Queue>,
    moved: Condvar,
    /// Stripes that finish early are copied aside up to this size. Past it their threads wait, as they
    /// do for a stripe of more than half of it, which takes as long to copy as to wait for.
    most_backlog: usize,
}

#[derive(Default)]
struct Queue {
    /// The stripe that is being written, or is awaited.
    turn: u64,
    early: BTreeMap<u64, Vec<u8>>,
    backlog: usize,
    spare: Vec<Vec<u8>>,
    /// The first stripe that will never come. Those after it are dropped.
    abandoned: Option<u64>,
}

impl Queue {
    fn gave_up_before(&self, stripe: u64) -> bool {
        self.abandoned.is_some_and(|abandoned| abandoned < stripe)
    }
}

/// A stripe's place in the stream. Dropping it unwritten frees the threads that wait behind it.
pub(crate) struct Turn<'a, 'w> {
    ordered: &'a Ordered<'w>,
    stripe: u64,
    written: bool,
}

impl Turn<'_, '_> {
    pub(crate) fn write(mut self, slices: &[&[u8]]) -> Result<()> {
        self.ordered.write(self.stripe, slices)?;
        self.written = true;
        Ok(())
    }
}

impl Drop for Turn<'_, '_> {
    fn drop(&mut self) {
        if !self.written {
            let abandoned = &mut locked(&self.ordered.queue).abandoned;
            *abandoned = Some(abandoned.map_or(self.stripe, |other| other.min(self.stripe)));
            self.ordered.moved.notify_all();
        }
    }
}

impl<'a> Ordered<'a> {
    pub(crate) fn new(sink: Sink<'a>, first: u64, ram: Ram) -> Self {
        let queue = Mutex::new(Queue { turn: first, ..Queue::default() });
        Self {
            sink: Mutex::new(sink),
            queue,
            moved: Condvar::new(),
            most_backlog: ram.for_backlog(),
        }
    }

    pub(crate) fn turn(&self, stripe: u64) -> Turn<'_, 'a> {
        Turn { ordered: self, stripe, written: false }
    }

    /// Takes a stripe's bytes. Whoever has the turn writes without a copy, and then also writes the
    /// early stripes that follow, so no thread waits while there is room.
    fn write(&self, stripe: u64, slices: &[&[u8]]) -> Result<()> {
        let len: usize = slices.iter().map(|slice| slice.len()).sum();
        let must_wait = |queue: &mut Queue| {
            !queue.gave_up_before(stripe)
                && queue.turn != stripe
                && (queue.backlog + len > self.most_backlog || len > self.most_backlog / 2)
        };
        let queue = self.moved.wait_while(locked(&self.queue), must_wait);
        let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
        if queue.gave_up_before(stripe) {
            // The thread that failed reports why.
            return Ok(());
        }
        if queue.turn == stripe {
            drop(queue);
            locked(&self.sink)(slices)?;
            queue = locked(&self.queue);
            queue.turn += 1;
        } else {
            queue.backlog += len;
            let mut copy = queue.spare.pop().unwrap_or_default();
            drop(queue);
            copy.clear();
            copy.reserve_exact(len);
            for slice in slices {
                copy.extend_from_slice(slice);
            }
            queue = locked(&self.queue);
            queue.early.insert(stripe, copy);
        }
        self.drain(queue)
    }

    fn drain<'s>(&'s self, mut queue: MutexGuard<'s, Queue>) -> Result<()> {
        loop {
            self.moved.notify_all();
            let turn = queue.turn;
            let Some(bytes) = queue.early.remove(&turn) else { return Ok(()) };
            drop(queue);
            locked(&self.sink)(&[&bytes])?;
            queue = locked(&self.queue);
            queue.turn += 1;
            queue.backlog -= bytes.len();
            queue.spare.push(bytes);
        }
    }
}

/// A sink for a stream, which errors call `role`.
pub(crate) fn write_all(stream: &mut dyn Write, role: &str, slices: &[&[u8]]) -> Result<()> {
    let mut slices: Vec<IoSlice> = slices.iter().map(|slice| IoSlice::new(slice)).collect();
    let mut rest = &mut slices[..];
    IoSlice::advance_slices(&mut rest, 0);
    while !rest.is_empty() {
        match stream.write_vectored(rest) {
            Ok(0) => return Err(Error::io("write", role, io::ErrorKind::WriteZero.into())),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(Error::io("write", role, cause)),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn stripes_come_out_in_order_whether_they_wait_or_not() {
        for len in [3, Ram::default().for_backlog() / 2] {
            let mut written = Vec::new();
            let mut sink = |slices: &[&[u8]]| write_all(&mut written, "test", slices);
            let ordered = &Ordered::new(&mut sink, 2, Ram::default());
            thread::scope(|scope| {
                for stripe in [6, 4, 5, 3, 2] {
                    scope.spawn(move || {
                        ordered.write(stripe.into(), &[&vec![stripe; len], &[], &[0]]).unwrap()
                    });
                }
            });
            let expected: Vec<_> =
                (2..=6).map(|stripe| [vec![stripe; len], vec![0]].concat()).collect();
            assert!(written == expected.concat());
        }
    }

    #[test]
    fn abandoning_frees_a_waiting_thread() {
        let mut written = Vec::new();
        let mut sink = |slices: &[&[u8]]| write_all(&mut written, "test", slices);
        let ordered = Ordered::new(&mut sink, 0, Ram::default());
        thread::scope(|scope| {
            scope
                .spawn(|| ordered.write(1, &[&vec![1; Ram::default().for_backlog() + 1]]).unwrap());
            drop(ordered.turn(0));
        });
        assert!(written.is_empty());
    }
}
