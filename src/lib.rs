//! Private coded caching on real files.
//!
//! A server fills K users' caches off-peak. Later any K' of them each ask for a file, and one short
//! broadcast serves them all, while nobody learns what the others asked for.
//!
//! | step | who | call |
//! |---|---|---|
//! | make a site and its catalog | the server | [`Engine::place_folder`] |
//! | send the library, once for all | the server | [`Engine::feed`] |
//! | make a cache, and draw keys | a user | [`Engine::fill_folder`] |
//! | draw more keys | a user | [`Engine::fill`] |
//! | ask, spending a key | a user | [`Cache::request`] |
//! | answer all requests at once | the server | [`Engine::deliver`] |
//! | recover the file | a user | [`Engine::decode`] |
//! | publish a change | the server | [`Engine::update_site`] |
//! | follow it | a user | [`Engine::apply`] |
//!
//! The calls on folders have forms that need none, which this example uses:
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
//! | [`transports`] | carrying feeds and broadcasts over a network of your own |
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
mod catalog;
mod check;
mod engine;
mod error;
mod field;
mod folders;
mod format;
mod inspect;
mod library;
mod limits;
#[cfg(feature = "net")]
pub mod net;
mod packing;
mod plan;
mod program;
mod scheme;
mod server;
pub mod storage;
mod sync;
#[cfg(test)]
mod testing;
mod text;
mod user;

pub use catalog::Catalog;
pub use engine::Engine;
pub use error::{Error, Result};
pub use format::request::Request;
pub use library::Library;
#[cfg(feature = "logs")]
pub use plan::logs;
pub use plan::{Memory, Settings};
pub use server::Site;
pub use user::{Broadcast, Cache, Demand, Feed, Update};

/// Choosing a scheme, a cache size and a packing, and what they will cost.
pub mod planning {
    pub use crate::catalog::globs::Globs;
    pub use crate::catalog::guarantees::Guarantees;
    pub use crate::catalog::layout::{Layout, Part};
    pub use crate::catalog::site_plan::SitePlan;
    pub use crate::catalog::tiers::Tiers;
    pub use crate::packing::{Packing, Size, Survey};
    pub use crate::plan::{
        Alternative, Caveat, Costs, Forecast, Plan, Planner, Popularity, Recommendation, Savings,
        SlotRemedy, SmallerRounds, TierSurvey, Tiering, Traffic, Workload, curves,
    };
    pub use crate::scheme::{Demands, Scheme};
}

/// How an [`Engine`] runs: its back end and threads, progress, cancellation, shards, and a guard
/// for its outputs.
pub mod running {
    #[cfg(feature = "gpu")]
    pub use crate::backend::gpu::Adapter;
    pub use crate::engine::{BackendKind, Cancel, EngineBuilder, Phase, Progress};
    pub use crate::folders::Guard;
    pub use crate::format::broadcast::Shard;
    pub use crate::format::feed::FeedKind;
    pub use crate::server::{FeedReader, Resident, UpdateOptions};
    pub use crate::user::UpdateQueue;
}

/// What calls did, what stored files hold, and what would help after an error.
pub mod reports {
    pub use crate::advice::Advice;
    pub use crate::catalog::PlacementId;
    pub use crate::catalog::crowds::{Crowd, CrowdChanges};
    pub use crate::catalog::name::Name;
    pub use crate::catalog::{Bundle, CatalogFile};
    pub use crate::engine::Work;
    pub use crate::inspect::{Description, inspect, verify};
    pub use crate::library::Skipped;
    pub use crate::server::{Delivered, Fed, Placed, Updated};
    pub use crate::user::{Applied, CacheStatus, Decoded, Filled, Imported, KeyStock, OpenRequest};
}

#[doc = include_str!("../docs/transports.md")]
pub mod transports {}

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
