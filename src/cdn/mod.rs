//! The CDN prototype: an origin and its edges, on the library's public API alone.
//!
//! One rule shapes it: nothing that leaves an edge, nor the moment when it leaves, may depend on
//! which file was asked for. `docs/cdn.md` has the protocol.

mod credentials;
mod demo;
mod edge;
mod enroll;
mod http;
mod metrics;
mod multicast;
mod options;
mod origin;
mod protocol;
mod runtime;
mod tls;

pub use demo::demo;

use crate::cli::Outcome;

/// The commands that the prototype adds.
#[derive(clap::Subcommand)]
pub enum Command {
    /// CDN: make the credentials of an origin and its edges
    Enroll(enroll::EnrollArgs),
    /// CDN: run the origin, which fills the edges' caches and answers them with broadcasts
    Serve(origin::ServeArgs),
    /// CDN: run an edge, which holds one cache and serves the files over HTTP
    Edge(edge::EdgeArgs),
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Enroll(args) => enroll::run(&args),
        Command::Serve(args) => origin::run(&args),
        Command::Edge(args) => edge::run(&args),
    }
}
