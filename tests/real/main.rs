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
mod forge;
mod heap;
mod scene;
mod support;

mod crashes;
mod faults;
mod folders;
mod integrity;
mod keys;
mod mutations;
mod packing;
mod races;
mod secrets;
mod untrusted;
