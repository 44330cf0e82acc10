//! Private coded caching.

#[cfg(not(unix))]
compile_error!("veilcast relies on Unix file locks, permissions and positioned I/O");

mod backend;
mod engine;
mod error;
mod field;
mod format;
mod limits;
mod program;
mod scheme;
mod storage;
#[cfg(test)]
mod testing;
mod text;
mod tradeoff;

pub use backend::cpu::kernel::Kernel;
#[cfg(feature = "gpu")]
pub use backend::gpu::Adapter;
pub use engine::{
    BackendKind, Broadcast, Cache, CacheStatus, Cancel, Decoded, Delivered, Demand, Description,
    Engine, EngineBuilder, Imported, Library, MdsCode, OpenRequest, Phase, Placed, Plan, Progress,
    Resident, Site, Skipped, Work, inspect, verify,
};
pub use error::{Error, Result};
pub use format::PlacementId;
pub use format::broadcast::Shard;
pub use format::catalog::{Catalog, CatalogFile};
pub use format::layout::{Layout, Part};
pub use format::name::Name;
pub use format::request::Request;
pub use scheme::{Demands, Scheme};
pub use storage::{Appender, OutputFile, ReadAt, Source, WriteAt};
pub use tradeoff::{Memory, Packing, Settings, Size, Survey, curves};
