//! The library, through its public API alone.

mod algebra;
#[path = "../common/mod.rs"]
mod common;
mod cycles;
mod embedding;
mod fixture;
mod rounds;
mod shards;
