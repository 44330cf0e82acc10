//! What every job on one adapter works with.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::device::Device;
use super::limits::Limits;
use super::shaders::{Methods, Shaders};
use crate::backend::cpu::Threads;

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) device: Arc<Device>,
    pub(crate) limits: Limits,
    pub(crate) methods: Methods,
    pub(crate) shaders: Arc<Shaders>,
    /// These fill staging memory.
    pub(crate) threads: Threads,
    pub(crate) counts: Arc<Counts>,
}

/// What the jobs have done so far. Unlike times, these are alike on any device with equal limits.
#[derive(Default)]
pub(crate) struct Counts {
    /// The bytes that stripes have read into host memory.
    pub(crate) read: Count,
    /// The bytes that the host has then copied again, in either direction.
    pub(crate) copied: Count,
    pub(crate) uploaded: Count,
    pub(crate) dispatches: Count,
    pub(crate) workgroups: Count,
}

#[derive(Default)]
pub(crate) struct Count(pub(crate) AtomicU64);

impl Count {
    pub(super) fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Ordering::Relaxed);
    }
}
