//! Real folders, renewable keys, faults and untrusted files, mostly through the real binary.

#![cfg(feature = "cli")]

#[path = "../common/mod.rs"]
mod common;

#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/cases.rs"]
mod cases;
#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/catalog.rs"]
mod catalog;
#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/spec/container.rs"]
mod container;
#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "../golden/edition_cases.rs"]
mod edition_cases;
mod edition_trial;
mod feed_trial;
#[allow(dead_code, reason = "shared with the tests of the library")]
mod forge;
mod heap;
mod inject;
mod scene;
mod support;

mod bundles;
mod crashes;
mod exclusions;
mod faults;
mod feeds;
mod folders;
mod habits;
mod integrity;
mod keys;
mod machines;
mod metadata;
mod mutations;
mod outputs;
mod packing;
mod races;
mod secrets;
mod slips;
mod untrusted;
mod updates;
