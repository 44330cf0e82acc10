//! The benchmark's command line.

use std::path::PathBuf;
use std::sync::LazyLock;

use clap::Parser;

pub static OPTIONS: LazyLock<Options> = LazyLock::new(Options::parse);

#[derive(Parser)]
pub struct Options {
    /// The scenarios to run, or all of them
    pub scenarios: Vec<String>,
    /// Another release's binary, which the `older-*` scenarios compare with
    #[arg(long, value_name = "BINARY")]
    pub older: Option<PathBuf>,
    /// In the scenarios from `rounds` on, only make the libraries and requests for later runs
    #[arg(long)]
    pub prepare: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}
