//! Proof that a device did what it was given.
//!
//! A driver may skip a command buffer, or stop in the middle of one, and still report success. So
//! all work leaves a mark in a *tally* on the device: each workgroup counts itself as it ends, and
//! each copy or clearing is followed by a stamp. Every submission ends by reading the tally back as
//! its *receipt*, which must equal the host's own tally.

use std::collections::VecDeque;
use std::sync::Mutex;

use wgpu::{Buffer, BufferUsages, CommandEncoder, MapMode};

use super::context::Context;
use super::device::{Device, Mapping, Submission};
use crate::Result;
use crate::sync::locked;

/// The stamps that a tally holds. Later ones overwrite earlier ones.
pub(super) const STAMPS: usize = 63;
/// Stamps cycle through these many values. It is a prime, so a stamp differs from those before it
/// in its place.
const SERIALS: usize = 251;

/// The workgroups that have ended, and then the stamps.
type Words = [u32; 1 + STAMPS];

pub(super) struct Tally {
    pub(super) buffer: Buffer,
    /// What `buffer` must hold after the commands so far.
    expected: Words,
    serials: Buffer,
    stamped: usize,
}

impl Tally {
    pub(super) fn new(device: &Device) -> Result<Self> {
        let numbers: Vec<u32> = (1..=SERIALS as u32).collect();
        let serials = device.upload_buffer(4 * SERIALS)?;
        let mut view = serials.get_mapped_range_mut(..).map_err(|it| device.fail(it))?;
        view.slice(..4 * SERIALS).copy_from_slice(bytemuck::cast_slice(&numbers));
        drop(view);
        serials.unmap();
        let buffer = device.storage(size_of::<Words>())?;
        Ok(Self { buffer, expected: [0; 1 + STAMPS], serials, stamped: 0 })
    }

    pub(super) fn expect_workgroups(&mut self, count: u32) {
        self.expected[0] = self.expected[0].wrapping_add(count);
    }

    /// Marks the copies just recorded. No dispatch lies between, so they share a command buffer.
    pub(super) fn stamp(&mut self, encoder: &mut CommandEncoder) {
        let serial = self.stamped % SERIALS;
        let place = 1 + self.stamped % STAMPS;
        let from = 4 * serial as u64;
        let to = 4 * place as u64;
        encoder.copy_buffer_to_buffer(&self.serials, from, &self.buffer, to, 4);
        self.expected[place] = serial as u32 + 1;
        self.stamped += 1;
    }

    /// A buffer for [`Self::submit`].
    pub(super) fn blank_receipt(device: &Device) -> Result<Buffer> {
        device.buffer(size_of::<Words>(), BufferUsages::MAP_READ | BufferUsages::COPY_DST)
    }

    /// Submits the commands, with a receipt in `blank` that `receipts` is to check.
    pub(super) fn submit(
        &self,
        device: &Device,
        mut encoder: CommandEncoder,
        blank: &Buffer,
        receipts: &Receipts,
    ) -> Result<Submission> {
        encoder.copy_buffer_to_buffer(&self.buffer, 0, blank, 0, None);
        let submission = device.submit(encoder)?;
        let mapping = Mapping::request(blank, MapMode::Read, submission);
        let receipt = Receipt { buffer: blank.clone(), mapping, expected: self.expected };
        locked(&receipts.0).push_back(receipt);
        Ok(submission)
    }
}

struct Receipt {
    buffer: Buffer,
    mapping: Mapping,
    expected: Words,
}

/// One job's unchecked receipts, oldest first.
#[derive(Default)]
pub(super) struct Receipts(Mutex<VecDeque<Receipt>>);

impl Receipts {
    /// Waits for a submission. Succeeds only if it and all before it were done in full.
    pub(super) fn confirm(&self, context: &Context, submission: Submission) -> Result<()> {
        let device = &context.device;
        let deadline = context.limits.deadline;
        device.wait(submission, deadline)?;
        // Held throughout, so that no thread goes on while another has yet to find a fault.
        let mut unchecked = locked(&self.0);
        let due = unchecked.partition_point(|receipt| receipt.mapping.after <= submission);
        for Receipt { buffer, mapping, expected } in unchecked.drain(..due) {
            device.wait_mapped(&mapping, deadline)?;
            let view = buffer.get_mapped_range(..).map_err(|it| device.fail(it))?;
            if *view != *bytemuck::cast_slice::<_, u8>(&expected) {
                return Err(device.fail("it dropped work without reporting an error"));
            }
            drop(view);
            buffer.unmap();
        }
        device.check()
    }
}
