//! A content delivery network: an origin, its edges, and the multicast between them.
//!
//! An [`Origin`] has the library. Each [`Edge`] holds one user's cache, and serves the library's
//! files to ordinary HTTP clients. When edges lack files, the origin answers several of them with
//! one broadcast. They know each other by [`OriginCredentials`] and [`EdgeCredentials`]. An edge
//! that draws its own keys, and knows the catalog's [`Publisher`], need not trust the origin.
//!
//! ```
#![doc = include_str!("../../examples/cdn.rs")]
//! ```
//!
//! An origin or an edge runs on threads of its own, so the caller needs no asynchronous runtime.
//! It logs through the `tracing` crate, and neither prints nor handles signals. `docs/cdn.md` has
//! the protocol, the limits, and what an observer can still see.

// Two rules shape this module. Nothing that leaves an edge, nor the moment when it leaves, may
// depend on which file was asked for. And it codes and decodes through the engine's public API
// alone.

mod credentials;
mod edge;
mod enrollment;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod http;
mod metrics;
mod multicast;
mod origin;
mod protocol;
mod publisher;
mod retry;

mod secret_file;
mod service;
mod system;
mod threads;
mod tls;

pub use credentials::{EdgeCredentials, OriginCredentials};
pub use edge::{Edge, EdgeConfig, KeySource, OriginAddress};
pub use enrollment::{Enrolled, Enrollment};
pub use error::{Error, Result};
pub use multicast::Multicast;
pub use origin::{Origin, OriginConfig, Traffic};
pub use publisher::{Publisher, PublisherKey};
