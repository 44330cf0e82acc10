//! The CDN, mostly with real processes and curl.
//!
//! All traffic stays on loopback, or within network namespaces that a test makes. A test that lacks
//! a tool or a privilege says `NOT RUN`, or fails if `VEILCAST_REQUIRE_NETWORK=1`.

#![cfg(all(feature = "cdn", target_os = "linux"))]

#[path = "../common/mod.rs"]
mod common;

mod access;
mod commands;
mod credentials;
mod files;
mod library;
mod machines;
mod multicast;
mod recovery;
mod resident;
mod rounds;
mod support;
