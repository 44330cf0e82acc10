//! The CDN, mostly with real processes and curl.
//!
//! All traffic stays on loopback, or within network namespaces that a test makes. A test that lacks
//! a tool or a privilege says `NOT RUN`, or fails if `VEILCAST_REQUIRE_NETWORK=1`.

#![cfg(all(feature = "cdn", target_os = "linux"))]

#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/catalog.rs"]
mod catalog;
#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/container.rs"]
mod container;
#[allow(dead_code, reason = "only resealing is needed here")]
#[path = "../real/forge.rs"]
mod forge;
#[path = "../common/generated.rs"]
mod generated;

mod access;
mod budget;
mod clients;
mod commands;
mod credentials;
mod feeds;
mod files;
mod first_release;
mod forgery;
mod hostile;
mod library;
mod machines;
mod multicast;
mod operating;
mod planned;
mod recovery;
mod resident;
mod rounds;
mod slots;
mod streaming;
mod support;
mod traffic;
mod trust;
mod updates;
mod web;
