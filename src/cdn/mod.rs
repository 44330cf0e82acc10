//! The CDN prototype: an origin and its edges.

use crate::cli::demo::DemoArgs;
use crate::cli::{Failure, Outcome};

/// The commands that the prototype adds.
#[derive(clap::Subcommand)]
pub enum Command {
    /// Run the origin of a CDN
    Serve,
}

pub fn run(_command: Command) -> Outcome {
    Err(Failure::new("this build has no CDN"))
}

/// `veilcast demo --cdn`.
pub fn demo(_args: &DemoArgs) -> Outcome {
    Err(Failure::new("this build has no CDN"))
}
