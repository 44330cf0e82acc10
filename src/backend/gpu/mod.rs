//! The GPU back end.

use super::cpu::Cpu;
use super::{Backend, Job};
use crate::program::Program;
use crate::{Error, Result};

/// A graphics adapter that wgpu can reach.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Adapter {
    /// The driver's name for it.
    pub name: String,
    /// Whether it is emulated on the CPU, as lavapipe is.
    pub software: bool,
    /// The graphics interface, such as `vulkan`.
    pub api: String,
}

impl Adapter {
    /// This machine's adapters, best first.
    pub fn list() -> Vec<Self> {
        Vec::new()
    }
}

pub(crate) struct Gpu(());

impl Gpu {
    /// Opens the best adapter, or the one that `selector` picks: its number in [`Adapter::list`],
    /// counted from 1, or a part of its name.
    pub(crate) fn open(_selector: Option<&str>, _cpu: &Cpu) -> Result<Self> {
        Err(Error::backend("this build has no GPU back end"))
    }

    /// Opens a hardware adapter if one measures faster than `cpu`.
    pub(crate) fn open_if_faster(_selector: Option<&str>, _cpu: &Cpu) -> Option<Self> {
        None
    }
}

impl Backend for Gpu {
    fn describe(&self) -> String {
        "gpu".to_owned()
    }

    fn run(&self, _program: &Program, _job: &dyn Job) -> Result<()> {
        Err(Error::backend("this build has no GPU back end"))
    }
}
