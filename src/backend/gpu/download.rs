//! Brings results back through a ring of staging buffers.
//!
//! A thread of their own receives them, so the job goes on reading while its output is written.

use std::ops::Range;
use std::sync::{Arc, mpsc};
use std::{io, panic, thread};

use wgpu::{Buffer, BufferUsages, MapMode};

use super::commands::Commands;
use super::context::Context;
use super::device::Mapping;
use super::layout::{Batch, Region};
use super::receipts::Receipts;
use super::transfer::{Scratch, Transfer, ring_len};
use crate::advice::Advice;
use crate::{Error, Result};

/// Takes the packed blocks of each of some stripes.
pub(super) type Receiver<'a> = Box<dyn FnOnce(Vec<&[u8]>) -> Result<()> + Send + 'a>;

struct Download<'a> {
    staging: Buffer,
    mapping: Mapping,
    transfer: Transfer,
    /// Given with the last slice.
    receiver: Option<Receiver<'a>>,
}

impl Drop for Download<'_> {
    fn drop(&mut self) {
        self.staging.unmap();
    }
}

pub(super) struct Downloads<'a> {
    capacity: usize,
    ring: Vec<Buffer>,
    requested: mpsc::Sender<Download<'a>>,
    emptied: mpsc::Receiver<Buffer>,
}

impl<'a> Downloads<'a> {
    /// Runs `requests`, and returns when all that it asked for is received, in that order.
    /// `capacity` must hold one slice of one stripe of any region.
    pub(super) fn during(
        commands: &mut Commands,
        capacity: usize,
        requests: impl FnOnce(&mut Commands, &mut Self) -> Result<()>,
    ) -> Result<()> {
        let context = commands.context;
        let receipts = Arc::clone(&commands.receipts);
        let (requested, queue) = mpsc::channel();
        let (returned, emptied) = mpsc::channel();
        let receive_all = move || {
            let mut scratch = Scratch::default();
            queue.into_iter().try_for_each(|download: Download| {
                let staging = download.staging.clone();
                download.receive(context, &receipts, &mut scratch)?;
                _ = returned.send(staging);
                Ok(())
            })
        };
        thread::scope(|scope| {
            let receiving =
                thread::Builder::new().spawn_scoped(scope, receive_all).map_err(no_thread)?;
            let mut downloads = Self { capacity, ring: Vec::new(), requested, emptied };
            let asked = requests(commands, &mut downloads);
            let Self { ring, requested, .. } = downloads;
            drop(requested);
            let received = receiving.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
            let wiped = ring.iter().try_for_each(|staging| commands.clear(staging, None));
            received.and(asked).and(wiped)
        })
    }

    /// Asks for `region`, as it is after the commands so far. `receiver` is called for each run of
    /// stripes that will arrive together. Even an empty region arrives, in its turn.
    pub(super) fn request(
        &mut self,
        commands: &mut Commands,
        (batch, region): (Batch, Region),
        receiver: impl Fn(Range<usize>) -> Receiver<'a>,
    ) -> Result<()> {
        for transfer in Transfer::all(batch, region.blocks, self.capacity) {
            let staging = self.acquire(commands)?;
            let runs = transfer.runs(region).map(|[to, from, len]| [from, to, len]);
            commands.copy(&region.buffers[transfer.slice], &staging, runs)?;
            let mapping = Mapping::request(&staging, MapMode::Read, commands.submit()?);
            let receiver = transfer.is_last_slice().then(|| receiver(transfer.stripes.clone()));
            let download = Download { staging, mapping, transfer, receiver };
            self.requested.send(download).map_err(receiving_failed)?;
        }
        Ok(())
    }

    fn acquire(&mut self, commands: &mut Commands) -> Result<Buffer> {
        let Context { device, limits, .. } = commands.context;
        if self.ring.len() < ring_len(limits, self.capacity) {
            let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
            let staging = device.buffer(self.capacity, usage)?;
            self.ring.push(staging.clone());
            return Ok(staging);
        }
        // The device is not to idle while the host waits.
        commands.flush()?;
        self.emptied.recv().map_err(receiving_failed)
    }
}

pub(super) fn no_thread(cause: io::Error) -> Error {
    Error::backend(format!("the GPU back end cannot start a thread: {cause}"))
        .advising(Advice::UseCpu)
}

/// Only stops the requests: [`Downloads::during`] returns the receiving thread's own error.
fn receiving_failed<E>(_: E) -> Error {
    Error::Cancelled
}

impl Download<'_> {
    fn receive(
        mut self,
        context: &Context,
        receipts: &Receipts,
        scratch: &mut Scratch,
    ) -> Result<()> {
        receipts.confirm(context, self.mapping.after)?;
        context.device.wait_mapped(&self.mapping, context.limits.deadline)?;
        let view = self.staging.get_mapped_range(..).map_err(|it| context.device.fail(it))?;

        let transfer = &self.transfer;
        let bytes = self.transfer.staged_bytes();
        let staged = (0..transfer.stripes.len()).map(|stripe| &view[stripe * bytes..][..bytes]);
        let mut stripes: Vec<&[u8]> = staged.collect();
        if !transfer.is_packed() {
            let packed = scratch.shares(stripes.len(), transfer.packed_bytes());
            for (stripe, packed) in stripes.iter_mut().zip(packed) {
                for (span, at) in transfer.spans() {
                    context.counts.copied.add(span.len());
                    packed[span.clone()].copy_from_slice(&stripe[at..at + span.len()]);
                }
                *stripe = packed;
            }
        }
        match self.receiver.take() {
            Some(receiver) => receiver(stripes),
            None => Ok(()),
        }
    }
}
