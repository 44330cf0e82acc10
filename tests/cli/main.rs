//! The command line that scripts rely on, with the real binary.

#![cfg(feature = "cli")]

mod advice;
#[path = "../common/mod.rs"]
mod common;
mod cycle;
mod reports;
mod tiny;
