//! Private coded caching on real files.
//!
//! A server fills K users' caches off-peak. Later any K' of them each ask for a file, and one short
//! broadcast serves them all, while nobody learns what the others asked for.
//!
//! | step | who | call |
//! |---|---|---|
//! | fill the caches | the server | [`Engine::prepare`] and [`Engine::place`], or [`Engine::place_folder`] |
//! | ask, spending a key | a user | [`Cache::request`] |
//! | answer all requests at once | the server | [`Engine::deliver`] |
//! | recover the file | a user | [`Engine::decode`] |
//! | renew keys | both | [`Engine::rekey`] and [`Cache::import`] |
//!
//! ```
#![doc = include_str!("../examples/cycle.rs")]
//! ```
//!
//! The same calls work on folders, and on a caller's own storage through [`ReadAt`] and
//! [`WriteAt`]. [`Library::plan`] and [`curves`] help to choose the [`Settings`]. [`MdsCode`],
//! [`Engine::bilinear`] and [`Kernel::multiply`] are the arithmetic by itself.
//!
//! The features `gpu`, `cli` and `cdn` are on by default. Without them this is a small library for
//! the CPU.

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
mod sync;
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
