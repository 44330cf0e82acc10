//! The library, through its public API alone.

#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/catalog.rs"]
mod catalog;
#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/container.rs"]
mod container;
#[allow(dead_code, reason = "shared with the tests of real folders")]
#[path = "../real/forge.rs"]
mod forge;

mod algebra;
#[path = "../common/mod.rs"]
mod common;
mod cycles;
mod embedding;
mod feeds;
mod fixture;
mod histories;
mod in_place;
mod machine;
mod rounds;
mod serving;
mod shards;
mod tiers;
mod trust;
mod updates;
