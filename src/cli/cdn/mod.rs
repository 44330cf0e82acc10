//! The CDN's commands, which run [`veilcast::net`] as processes.

mod credentials;
mod daemon;
pub mod demo;
mod edge;
mod enroll;
mod failure;
mod fetch;
mod options;
mod serve;

use super::failure::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// CDN: make the credentials of an origin and its edges
    Enroll(enroll::EnrollArgs),
    /// CDN: run the origin, which fills the edges' caches and answers them with broadcasts
    Serve(serve::ServeArgs),
    /// CDN: run an edge, which holds one cache and serves the files over HTTP
    Edge(edge::EdgeArgs),
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Enroll(args) => enroll::run(&args),
        Command::Serve(args) => serve::run(&args),
        Command::Edge(args) => edge::run(&args),
    }
}
