//! The CDN's commands, which run [`veilcast::net`] as processes.

mod credentials;
mod daemon;
pub mod demo;
mod edge;
mod enroll;
mod failure;
mod fetch;
mod isolation;
mod options;
mod serve;
pub mod sign;

use crate::cli::Outcome;

#[derive(clap::Subcommand)]
pub enum Command {
    /// CDN: make the credentials of an origin and its edges
    Enroll(enroll::EnrollArgs),
    /// CDN: run the origin, which fills the edges' caches and answers them with broadcasts
    Serve(serve::ServeArgs),
    /// CDN: run an edge, which holds one cache and serves the files over HTTP
    Edge(edge::EdgeArgs),
    /// CDN: make the key with which catalogs are signed, and print its public half
    Publisher(sign::PublisherArgs),
    /// CDN: sign a site's catalog, for edges that know the publisher's key
    Sign(sign::SignArgs),
    /// Succeed if this process can multicast within a network of its own
    #[command(hide = true)]
    ProbeNetwork,
}

pub fn run(command: Command) -> Outcome {
    match command {
        Command::Enroll(args) => enroll::run(&args),
        Command::Serve(args) => serve::run(&args),
        Command::Edge(args) => edge::run(&args),
        Command::Publisher(args) => sign::publisher(&args),
        Command::Sign(args) => sign::sign(&args),
        Command::ProbeNetwork => isolation::probe(),
    }
}
