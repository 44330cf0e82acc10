//! A wgpu device whose every failure is an [`Error`], and whose every wait ends.

use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use wgpu::{Buffer, BufferUsages};

use super::arguments::VECTOR;
use crate::advice::Advice;
use crate::sync::locked;
use crate::{Error, Result};

pub(super) const FEATURES: wgpu::Features = wgpu::Features::IMMEDIATES;

pub(crate) struct Device {
    pub(crate) raw: wgpu::Device,
    queue: wgpu::Queue,
    /// The first failure. No result is trusted after it.
    fault: Arc<Fault>,
    stalled: AtomicBool,
    /// For each kind of [`Work`], how much of it is done before one is made to fail.
    #[cfg(test)]
    pub(super) countdowns: [std::sync::atomic::AtomicUsize; 4],
}

#[derive(Default)]
struct Fault(Mutex<Option<String>>);

impl Fault {
    /// Records `cause` unless there is an earlier one, and returns whichever stands.
    fn first(&self, cause: impl Display) -> String {
        locked(&self.0).get_or_insert_with(|| cause.to_string()).clone()
    }
}

/// What tests can make a device fail at. All but an allocation are dropped without a word.
#[derive(Clone, Copy, Debug)]
pub(super) enum Work {
    Allocation,
    Copy,
    Dispatch,
    Submission,
}

/// The place of a submission in the queue.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct Submission(pub(super) u64);

/// A buffer that the host may use once a submission is done.
pub(super) struct Mapping {
    pub(super) after: Submission,
    outcome: Arc<Outcome>,
}

#[derive(Default)]
struct Outcome {
    result: Mutex<Option<Result<(), wgpu::BufferAsyncError>>>,
    arrived: Condvar,
}

impl Device {
    pub(super) fn open(adapter: &wgpu::Adapter) -> Result<Self> {
        let descriptor = wgpu::DeviceDescriptor {
            required_features: FEATURES,
            required_limits: adapter.limits(),
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (raw, queue) = pollster::block_on(adapter.request_device(&descriptor))
            .map_err(|cause| failure("could not be opened", cause))?;

        let fault = Arc::new(Fault::default());
        let on_error = Arc::clone(&fault);
        let on_loss = Arc::clone(&fault);
        raw.on_uncaptured_error(Arc::new(move |error: wgpu::Error| {
            on_error.first(error);
        }));
        raw.set_device_lost_callback(move |_, message| {
            on_loss.first(format!("the device was lost {message}"));
        });
        Ok(Self {
            raw,
            queue,
            fault,
            stalled: AtomicBool::new(false),
            #[cfg(test)]
            countdowns: [usize::MAX; 4].map(Into::into),
        })
    }

    /// Fails if the device has ever failed.
    pub(crate) fn check(&self) -> Result<()> {
        match locked(&self.fault.0).as_ref() {
            Some(cause) => Err(failure("failed", cause)),
            None => Ok(()),
        }
    }

    /// Records that the device is not to be trusted, and returns the first reason for that.
    pub(super) fn fail(&self, cause: impl Display) -> Error {
        failure("failed", self.fault.first(cause))
    }

    /// A buffer of zeros for shaders.
    pub(crate) fn storage(&self, bytes: usize) -> Result<Buffer> {
        self.buffer(bytes, BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST)
    }

    /// A buffer that the host writes. It starts mapped.
    pub(super) fn upload_buffer(&self, bytes: usize) -> Result<Buffer> {
        self.buffer(bytes, BufferUsages::MAP_WRITE | BufferUsages::COPY_SRC)
    }

    /// A failure here harms no other job.
    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Result<Buffer> {
        let size = bytes.next_multiple_of(VECTOR).max(VECTOR) as u64;
        let size = if self.is_to_fail(Work::Allocation) { 1 << 60 } else { size };
        let mapped_at_creation = usage.contains(BufferUsages::MAP_WRITE);
        let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation };

        let memory = self.raw.push_error_scope(wgpu::ErrorFilter::OutOfMemory);
        let validation = self.raw.push_error_scope(wgpu::ErrorFilter::Validation);
        let buffer = self.raw.create_buffer(&descriptor);
        match pollster::block_on(validation.pop()).or(pollster::block_on(memory.pop())) {
            Some(cause) => Err(failure(&format!("could not allocate {bytes} bytes"), cause)),
            None => self.check().map(|()| buffer),
        }
    }

    pub(crate) fn encoder(&self) -> wgpu::CommandEncoder {
        self.raw.create_command_encoder(&Default::default())
    }

    // `wgpu::Device::poll` panics when the device is lost. The layer beneath returns the error, so
    // `submit` and `wait` use that.
    pub(crate) fn submit(&self, encoder: wgpu::CommandEncoder) -> Result<Submission> {
        let commands =
            if self.is_to_fail(Work::Submission) { self.encoder() } else { encoder }.finish();
        let core = self.queue.as_core().zip(commands.as_core());
        let index = core.and_then(|(queue, commands)| queue.submit(&[commands]));
        self.check()?;
        index.map(Submission).ok_or_else(|| self.fail("it refused a submission"))
    }

    pub(crate) fn wait(&self, submission: Submission, deadline: Duration) -> Result<()> {
        self.check()?;
        let core = self.raw.as_core().ok_or_else(|| self.fail("it is not a native device"))?;
        let submission_index = Some(submission.0);
        let timeout = Some(deadline);
        match core.poll(wgpu::wgt::PollType::Wait { submission_index, timeout }) {
            Ok(_) => self.check(),
            Err(wgpu::wgc::device::WaitIdleError::Timeout) => Err(self.stall(deadline)),
            Err(cause) => Err(self.fail(cause)),
        }
    }

    pub(super) fn wait_mapped(&self, mapping: &Mapping, deadline: Duration) -> Result<()> {
        self.wait(mapping.after, deadline)?;
        // Another thread's wait may have taken the callback, and not have run it yet.
        let Mapping { outcome, .. } = mapping;
        let waited =
            outcome.arrived.wait_timeout_while(outcome.lock(), deadline, |it| it.is_none());
        match waited.unwrap_or_else(PoisonError::into_inner).0.take() {
            Some(Ok(())) => self.check(),
            Some(Err(cause)) => Err(self.fail(cause)),
            None => Err(self.stall(deadline)),
        }
    }

    #[cfg(not(test))]
    pub(super) fn is_to_fail(&self, _work: Work) -> bool {
        false
    }

    #[cfg(test)]
    pub(super) fn is_to_fail(&self, work: Work) -> bool {
        self.countdowns[work as usize].fetch_sub(1, Ordering::Relaxed) == 0
    }

    /// Lets a test go on with a device that it has only pretended to break.
    #[cfg(test)]
    pub(super) fn forget_fault(&self) {
        *locked(&self.fault.0) = None;
    }

    fn stall(&self, deadline: Duration) -> Error {
        self.stalled.store(true, Ordering::Relaxed);
        self.fail(format!("it did not answer within {deadline:?}"))
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // Dropping a queue waits for it, with no deadline.
        if *self.stalled.get_mut() {
            std::mem::forget((self.raw.clone(), self.queue.clone()));
        }
    }
}

impl Mapping {
    pub(super) fn request(buffer: &Buffer, mode: wgpu::MapMode, after: Submission) -> Self {
        let mapping = Self::unanswered(after);
        let outcome = Arc::clone(&mapping.outcome);
        buffer.map_async(mode, .., move |result| {
            *outcome.lock() = Some(result);
            outcome.arrived.notify_one();
        });
        mapping
    }

    pub(super) fn unanswered(after: Submission) -> Self {
        Self { after, outcome: Arc::default() }
    }
}

impl Outcome {
    fn lock(&self) -> MutexGuard<'_, Option<Result<(), wgpu::BufferAsyncError>>> {
        locked(&self.result)
    }
}

fn failure(what: &str, cause: impl Display) -> Error {
    let cause = cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    Error::backend(format!("the GPU {what} ({cause})")).advising(Advice::UseCpu)
}
