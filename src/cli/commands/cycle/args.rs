//! The flags that `demo` and `bench` share.

use std::path::PathBuf;

use crate::cli::Outcome;
use veilcast::{Memory, Settings, Size};

use crate::cli::commands::options::{CacheSize, PlacementArgs};

const USERS: u32 = 30;
const ACTIVE: u32 = 8;
const T: u32 = 2;

/// The library and the system that `demo` and `bench` run on.
#[derive(clap::Args)]
pub struct CycleArgs {
    /// A folder of your own files, which is only read [default: a generated library]
    pub library: Option<PathBuf>,
    /// The size of the generated library
    #[arg(long, conflicts_with = "library")]
    pub size: Option<Size>,
    /// How many users there are [default: 30]
    #[arg(long, value_name = "K")]
    users: Option<u32>,
    /// How many of them are online [default: 8]
    #[arg(long, value_name = "K'")]
    active: Option<u32>,
    #[command(flatten)]
    cache: CacheSize,
    #[command(flatten)]
    placement: PlacementArgs,
}

impl CycleArgs {
    /// What the flags leave open comes from the defaults, as far as it fits what they say.
    pub fn settings(&self) -> Outcome<Settings> {
        let users = self.users.unwrap_or(USERS.max(self.active.unwrap_or(0)));
        let active = self.active.unwrap_or(ACTIVE.min(users));
        let memory = self.cache.memory(self.placement.scheme, active)?;
        self.placement.settings(users, active, memory.unwrap_or(Memory::T(T.min(active / 2))))
    }
}
