//! Private coded caching.

mod backend;
mod error;
mod field;
mod program;
#[cfg(test)]
mod testing;

pub use backend::cpu::kernel::Kernel;
#[cfg(feature = "gpu")]
pub use backend::gpu::Adapter;
pub use error::{Error, Result};
