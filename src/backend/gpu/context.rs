//! What every job on one adapter works with.

use std::sync::Arc;

use super::device::{Device, Limits};
use super::shaders::{Method, Shaders};
use crate::backend::cpu::Threads;

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) device: Arc<Device>,
    pub(crate) limits: Limits,
    pub(crate) method: Method,
    pub(super) shaders: Arc<Shaders>,
    /// These fill and drain staging memory.
    pub(super) threads: Threads,
}
