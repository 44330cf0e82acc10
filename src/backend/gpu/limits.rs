//! What work is cut to fit, and how much of it keeps a device busy.

use std::time::Duration;

use wgpu::DeviceType;

use super::arguments::VECTOR;

const MIB: usize = 1 << 20;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// The bytes of one buffer. The next three are no larger.
    pub(crate) buffer: usize,
    /// The bytes of one transfer, unless one stripe needs more.
    pub(crate) transfer: usize,
    /// The bytes of the workspaces of a batch of several stripes.
    pub(crate) workspace: usize,
    /// The bytes of a group of several slots, with their lanes.
    pub(crate) group: usize,
    /// The workgroups that a dispatch needs to occupy the whole device.
    pub(crate) filling: u64,
    /// The most workgroups of one dispatch.
    pub(crate) workgroups: u32,
    /// The multiply-adds of one dispatch, and about those of one submission. Watchdogs allow a
    /// submission two seconds or more, which asks a card for only 2 billion a second.
    pub(crate) cost: u64,
    /// How long one submission may take, behind those of other jobs.
    pub(crate) deadline: Duration,
    /// The bytes of the device's memory, if its driver tells.
    pub(crate) memory: Option<u64>,
}

impl Limits {
    pub(crate) fn new(stated: &wgpu::Limits, kind: DeviceType, memory: Option<u64>) -> Self {
        // Larger buffers would gain nothing, and are harder to allocate.
        let buffer = stated.max_storage_buffer_binding_size.min(stated.max_buffer_size);
        let buffer = buffer.min(256 << 20) as usize / VECTOR * VECTOR;
        // wgpu does not tell a device's cores. The largest cards run about a thousand workgroups at
        // once. Every other kind of device takes its buffers from the host's memory, and a
        // software adapter's compiler has taken over 100 MiB of that already.
        let (room, filling, cost) = match kind {
            DeviceType::DiscreteGpu => (128 * MIB, 1024, 1 << 32),
            DeviceType::Cpu => (16 * MIB, 64, 1 << 29),
            _ => (32 * MIB, 256, 1 << 32),
        };
        let room = memory.map_or(room, |memory| (memory / 8).min(room as u64) as usize).min(buffer);
        Self {
            buffer,
            transfer: (room / 4).min(8 * MIB) / VECTOR * VECTOR,
            workspace: room,
            group: room,
            filling,
            workgroups: stated.max_compute_workgroups_per_dimension.min(1 << 20),
            cost,
            deadline: Duration::from_secs(60),
            memory,
        }
    }

    /// About the most that one job takes of the device's memory.
    pub(super) fn job_bytes(&self) -> u64 {
        (self.workspace + self.group + 6 * self.transfer) as u64
    }
}
