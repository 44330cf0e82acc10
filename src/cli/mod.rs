//! The command line. It parses arguments, calls the library, and prints what came of it.

mod commands;
mod process;
mod report;
mod standard;

use std::process::ExitCode;

use clap::Parser;
use report::failure::{Failure, Outcome};

pub fn main() -> ExitCode {
    let command = commands::Cli::parse().command;
    process::prepare();
    match commands::run(command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.exit(),
    }
}
