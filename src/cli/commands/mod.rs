//! A file or a folder for each command, and what several of them share.

mod abandon;
mod apply;
mod backends;
mod bench;
#[cfg(feature = "cdn")]
mod cdn;
mod cycle;
mod decode;
mod deliver;
mod demo;
mod feed;
mod fill;
mod import;
mod inspect;
mod log;
mod model;
mod options;
mod place;
mod plan;
mod rekey;
mod request;
mod update;

use clap::{CommandFactory, Parser, Subcommand};

use crate::cli::report::{self, Format};
use crate::cli::{Failure, Outcome};

/// Private coded caching: fill caches off-peak, then serve many users with one short broadcast,
/// while nobody learns what the others asked for.
#[derive(Parser)]
#[command(name = "veilcast", version, max_term_width = 100)]
#[command(
    after_help = "Start with `veilcast demo`. Exit status: 0 done, 2 wrong usage, 1 anything else."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the whole cycle in a temporary folder, and report on it
    Demo(demo::DemoArgs),
    /// Compare the schemes, and find the best one for a cache size
    Plan(plan::PlanArgs),
    /// Server: fill the users' caches from a library
    Place(place::PlaceArgs),
    /// Server: write the library as one public stream, from which users make caches and keys
    Feed(feed::FeedArgs),
    /// User: make a cache from a feed, or add keys to one, with secrets that stay on this machine
    Fill(fill::FillArgs),
    /// User: ask for a file, spending a key
    Request(request::RequestArgs),
    /// Server: answer requests with one broadcast
    Deliver(deliver::DeliverArgs),
    /// User: recover the file from a broadcast
    Decode(decode::DecodeArgs),
    /// User: give up a pending request, and retire its key
    Abandon(abandon::AbandonArgs),
    /// Server: bring a site to what its library now holds, and write one update for all users
    Update(update::UpdateArgs),
    /// User: bring a cache and its unspent keys up to date
    Apply(apply::ApplyArgs),
    /// Server: make more keys for a user who trusts the server
    Rekey(rekey::RekeyArgs),
    /// User: add keys to a cache, and free those whose requests have been decoded
    Import(import::ImportArgs),
    /// Describe a site, a cache, or any file that veilcast writes
    Inspect(inspect::PathArgs),
    /// Check every checksum of a site, a cache, or any file that veilcast writes
    Verify(inspect::PathArgs),
    /// List this machine's CPU kernels and graphics adapters
    Backends(Format),
    /// Measure each phase on each back end of this machine
    Bench(bench::BenchArgs),
    #[cfg(feature = "cdn")]
    #[command(flatten)]
    Cdn(cdn::Command),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

pub fn run(command: Command) -> Outcome {
    // These commands take the model's parameters, so a contradiction there is wrong usage.
    match command {
        #[cfg(feature = "cdn")]
        Command::Demo(args) if args.cdn => cdn::demo::run(&args).map_err(Failure::of_arguments),
        Command::Demo(args) => demo::run(&args).map_err(Failure::of_arguments),
        Command::Plan(args) => plan::run(&args).map_err(Failure::of_arguments),
        Command::Place(args) => place::run(&args).map_err(Failure::of_arguments),
        Command::Bench(args) => bench::run(&args).map_err(Failure::of_arguments),
        Command::Feed(args) => feed::run(&args),
        Command::Fill(args) => fill::run(&args).map_err(Failure::of_arguments),
        Command::Request(args) => request::run(&args),
        Command::Deliver(args) => deliver::run(&args),
        Command::Decode(args) => decode::run(&args),
        Command::Abandon(args) => abandon::run(&args),
        Command::Update(args) => update::run(&args),
        Command::Apply(args) => apply::run(&args),
        Command::Rekey(args) => rekey::run(&args),
        Command::Import(args) => import::run(&args),
        Command::Inspect(args) => inspect::inspect(&args),
        Command::Verify(args) => inspect::verify(&args),
        Command::Backends(format) => backends::run(format),
        #[cfg(feature = "cdn")]
        Command::Cdn(command) => cdn::run(command),
        Command::Completions { shell } => completions(shell),
    }
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "veilcast", &mut script);
    report::print(String::from_utf8_lossy(&script).trim_end())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_arguments_are_consistent() {
        Cli::command().debug_assert();
    }
}
