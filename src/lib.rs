//! Private coded caching on real files.
//!
//! A server fills K users' caches off-peak. Later any K' of them each ask for a file, and one short
//! broadcast serves them all, while nobody learns what the others asked for.
//!
//! | step | who | call |
//! |---|---|---|
//! | make the catalog | the server | [`Engine::prepare`], or [`Engine::place_folder`] |
//! | send the library, once for all | the server | [`Engine::feed`] |
//! | make a cache, and draw keys | a user | [`Engine::fill_folder`], and later [`Engine::fill`] |
//! | ask, spending a key | a user | [`Cache::request`] |
//! | answer all requests at once | the server | [`Engine::deliver`] |
//! | recover the file | a user | [`Engine::decode`] |
//! | follow a library that changes | both | [`Engine::update`] and [`Engine::apply`] |
//!
//! A user who trusts the server can take its cache and keys from [`Engine::place`] and
//! [`Engine::rekey`] instead.
//!
//! ```
#![doc = include_str!("../examples/cycle.rs")]
//! ```
//!
//! This page has the types of that cycle. The modules hold the rest:
//!
//! | module | for |
//! |---|---|
//! | [`planning`] | choosing the [`Settings`], and seeing what they cost |
//! | [`storage`] | running the cycle on files, streams, or storage of your own |
//! | [`running`] | back ends, threads, progress, cancellation and shards |
//! | [`reports`] | what calls return, and what stored files hold |
//! | [`arithmetic`] | the kernels and the erasure code by themselves |
#![cfg_attr(
    feature = "logs",
    doc = "| [`logs`] | replaying a web server's access log, beside LRU caches |"
)]
#![cfg_attr(feature = "net", doc = "| [`net`] | a CDN: an origin, its edges, and multicast |")]
//!
//! The features `gpu`, `net`, `logs`, `cli` and `cdn` are on by default. Without them this is a small
//! library for the CPU.

#[cfg(not(unix))]
compile_error!("veilcast relies on Unix file locks, permissions and positioned I/O");

mod advice;
mod backend;
mod engine;
mod error;
mod field;
mod format;
mod limits;
#[cfg(feature = "logs")]
pub mod logs;
#[cfg(feature = "net")]
pub mod net;
mod program;
mod scheme;
pub mod storage;
mod sync;
#[cfg(test)]
mod testing;
mod text;
mod tradeoff;

pub use engine::{Broadcast, Cache, Demand, Engine, Feed, Library, Site, Update};
pub use error::{Error, Result};
pub use format::catalog::Catalog;
pub use format::request::Request;
pub use tradeoff::{Memory, Settings};

/// Choosing a scheme, a cache size and a packing, and what they will cost.
pub mod planning {
    pub use crate::format::globs::Globs;
    pub use crate::format::layout::{Layout, Part};
    pub use crate::format::tiers::Tiers;
    pub use crate::scheme::{Demands, Scheme};
    pub use crate::tradeoff::{
        Costs, Packing, Plan, Popularity, Size, Survey, TierSurvey, Tiering, Traffic, curves,
    };
}

/// How an [`Engine`] runs: its back end and threads, progress, cancellation, shards, and a guard
/// for its outputs.
pub mod running {
    #[cfg(feature = "gpu")]
    pub use crate::backend::gpu::Adapter;
    pub use crate::engine::{
        BackendKind, Cancel, EngineBuilder, FeedReader, Guard, Phase, Progress, Resident,
    };
    pub use crate::format::broadcast::Shard;
    pub use crate::format::feed::FeedKind;
}

/// What calls did, what stored files hold, and what would help after an error.
pub mod reports {
    pub use crate::advice::Advice;
    pub use crate::engine::{
        Applied, CacheStatus, Decoded, Delivered, Description, Fed, Filled, Imported, KeyStock,
        OpenRequest, Placed, Skipped, Updated, Work, inspect, verify,
    };
    pub use crate::format::PlacementId;
    pub use crate::format::catalog::{Bundle, CatalogFile};
    pub use crate::format::name::Name;
}

/// GF(2^8) arithmetic by itself: the SIMD kernels and an MDS erasure code. The paper's bilinear
/// product is [`Engine::bilinear`].
pub mod arithmetic {
    pub use crate::backend::cpu::kernel::Kernel;
    pub use crate::engine::MdsCode;
}

use advice::Advice;
use planning::Globs;
// Programs may name these at the root too. The reference shows each once, in its module.
#[cfg(feature = "gpu")]
#[doc(hidden)]
pub use running::Adapter;
#[doc(hidden)]
pub use {
    arithmetic::{Kernel, MdsCode},
    planning::{Demands, Layout, Packing, Part, Plan, Scheme, Size, Survey, curves},
    reports::{
        CacheStatus, CatalogFile, Decoded, Delivered, Description, Imported, Name, OpenRequest,
        Placed, PlacementId, Skipped, Work, inspect, verify,
    },
    running::{BackendKind, Cancel, EngineBuilder, Phase, Progress, Resident, Shard},
    storage::{Appender, OutputFile, ReadAt, Source, WriteAt},
};
