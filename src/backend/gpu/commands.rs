//! One job's stream of commands, cut into short submissions that each have a receipt.

use std::collections::VecDeque;
use std::sync::Arc;

use wgpu::{Buffer, CommandEncoder};

use super::arguments::Dispatch;
use super::context::Context;
use super::device::{Submission, Work};
use super::receipts::{Receipts, STAMPS, Tally};
use crate::Result;

/// The submissions that a job may have outstanding. This bounds the driver's memory for commands,
/// and how long other jobs wait for their turn.
const IN_FLIGHT: usize = 8;

pub(super) struct Commands<'a> {
    pub(super) context: &'a Context,
    pub(super) receipts: Arc<Receipts>,
    tally: Tally,
    /// One for each submission in flight. The first is the next to be used.
    blank_receipts: VecDeque<Buffer>,
    encoder: Option<CommandEncoder>,
    /// The multiply-adds recorded in `encoder`.
    cost: u64,
    /// The stamps recorded in `encoder`.
    stamps: usize,
    in_flight: VecDeque<Submission>,
}

impl<'a> Commands<'a> {
    pub(super) fn new(context: &'a Context) -> Result<Self> {
        let blanks = (0..IN_FLIGHT).map(|_| Tally::blank_receipt(&context.device));
        Ok(Self {
            context,
            receipts: Arc::default(),
            tally: Tally::new(&context.device)?,
            blank_receipts: blanks.collect::<Result<_>>()?,
            encoder: None,
            cost: 0,
            stamps: 0,
            in_flight: VecDeque::new(),
        })
    }

    /// Where shaders count their workgroups.
    pub(super) fn tally(&self) -> &Buffer {
        &self.tally.buffer
    }

    /// Each run is an offset in `source`, an offset in `target`, and a length.
    pub(super) fn copy(
        &mut self,
        source: &Buffer,
        target: &Buffer,
        runs: impl Iterator<Item = [u64; 3]>,
    ) -> Result<()> {
        self.stamped(|encoder| {
            for [from, to, len] in runs {
                encoder.copy_buffer_to_buffer(source, from, target, to, len);
            }
        })
    }

    /// Zeroes the first `len` bytes, or all.
    pub(super) fn clear(&mut self, buffer: &Buffer, len: Option<u64>) -> Result<()> {
        self.stamped(|encoder| encoder.clear_buffer(buffer, 0, len))
    }

    fn stamped(&mut self, record: impl FnOnce(&mut CommandEncoder)) -> Result<()> {
        if self.stamps == STAMPS {
            self.flush()?;
        }
        self.stamps += 1;
        self.record(Work::Copy, |tally, encoder| {
            record(encoder);
            tally.stamp(encoder);
        });
        Ok(())
    }

    /// `cost` is in multiply-adds.
    pub(super) fn dispatch(
        &mut self,
        (pipeline, bindings): (&wgpu::ComputePipeline, &wgpu::BindGroup),
        arguments: &Dispatch,
        workgroups: u32,
        cost: u64,
    ) -> Result<()> {
        if self.cost + cost > self.context.limits.cost {
            self.flush()?;
        }
        self.cost += cost;
        self.context.counts.dispatches.add(1);
        self.context.counts.workgroups.add(workgroups as usize);
        self.record(Work::Dispatch, |tally, encoder| {
            let mut encoder = encoder.begin_compute_pass(&Default::default());
            encoder.set_pipeline(pipeline);
            encoder.set_bind_group(0, bindings, &[]);
            encoder.set_immediates(0, bytemuck::bytes_of(arguments));
            encoder.dispatch_workgroups(workgroups, 1, 1);
            tally.expect_workgroups(workgroups);
        });
        Ok(())
    }

    fn record(&mut self, work: Work, record: impl FnOnce(&mut Tally, &mut CommandEncoder)) {
        let device = &self.context.device;
        let encoder = self.encoder.get_or_insert_with(|| device.encoder());
        if device.is_to_fail(work) {
            return record(&mut self.tally, &mut device.encoder());
        }
        record(&mut self.tally, encoder);
    }

    /// Starts the device on whatever has been recorded.
    pub(super) fn flush(&mut self) -> Result<()> {
        if self.encoder.is_some() {
            self.submit()?;
        }
        Ok(())
    }

    pub(super) fn submit(&mut self) -> Result<Submission> {
        self.wait_until(IN_FLIGHT - 1)?;
        let device = &self.context.device;
        let encoder = self.encoder.take().unwrap_or_else(|| device.encoder());
        self.cost = 0;
        self.stamps = 0;
        let submission =
            self.tally.submit(device, encoder, &self.blank_receipts[0], &self.receipts)?;
        self.blank_receipts.rotate_left(1);
        self.in_flight.push_back(submission);
        Ok(submission)
    }

    /// Waits until the device has done everything recorded, and has shown it.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.flush()?;
        self.wait_until(0)
    }

    fn wait_until(&mut self, outstanding: usize) -> Result<()> {
        let done = self.in_flight.len().saturating_sub(outstanding);
        match self.in_flight.drain(..done).next_back() {
            Some(submission) => self.receipts.confirm(self.context, submission),
            None => Ok(()),
        }
    }
}
