//! One job's stream of commands, cut into short submissions.

use std::collections::VecDeque;

use super::context::Context;
use super::device::Submission;
use crate::Result;

/// The submissions that a job may have outstanding. This bounds the driver's memory for commands,
/// and how long other jobs wait for their turn.
const IN_FLIGHT: usize = 8;

pub(super) struct Commands<'a> {
    pub(super) context: &'a Context,
    encoder: Option<wgpu::CommandEncoder>,
    /// The multiply-adds recorded in `encoder`.
    cost: u64,
    in_flight: VecDeque<Submission>,
}

impl<'a> Commands<'a> {
    pub(super) fn new(context: &'a Context) -> Self {
        Self { context, encoder: None, cost: 0, in_flight: VecDeque::new() }
    }

    pub(super) fn encoder(&mut self) -> &mut wgpu::CommandEncoder {
        let encoder = self.take_encoder();
        self.encoder.insert(encoder)
    }

    fn take_encoder(&mut self) -> wgpu::CommandEncoder {
        let new = || self.context.device.raw.create_command_encoder(&Default::default());
        self.encoder.take().unwrap_or_else(new)
    }

    /// Makes room for a dispatch of `cost` multiply-adds.
    pub(super) fn reserve(&mut self, cost: u64) -> Result<()> {
        if self.cost + cost > self.context.limits.cost {
            self.flush()?;
        }
        self.cost += cost;
        Ok(())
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
        self.cost = 0;
        let submission = self.context.device.submit(self.take_encoder())?;
        self.in_flight.push_back(submission);
        Ok(submission)
    }

    /// Waits until the device has done everything recorded.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.flush()?;
        self.wait_until(0)
    }

    fn wait_until(&mut self, outstanding: usize) -> Result<()> {
        let done = self.in_flight.len().saturating_sub(outstanding);
        let mut oldest = self.in_flight.drain(..done);
        oldest.try_for_each(|submission| {
            self.context.device.wait(submission, self.context.limits.deadline)
        })
    }
}
