//! `veilcast import`.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use serde::Serialize;
use veilcast::reports::Imported;

use crate::cli::Outcome;
use crate::cli::process::{secrets, streams};
use crate::cli::report::{self, Format, count};

#[derive(clap::Args)]
pub struct ImportArgs {
    /// The user's cache, such as SITE/user-5
    cache: PathBuf,
    /// A pack from `veilcast rekey`, or - for standard input; delete it afterwards
    keys: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &ImportArgs) -> Outcome {
    let imported = secrets::open_cache(&args.cache)?.import(streams::input(&args.keys)?)?;
    secrets::check_pack(&args.keys);
    if imported.added == 0 {
        report::warn(
            "this pack was already imported, so it adds nothing; `veilcast rekey` makes a new one",
        );
    }
    args.format.print_done(&ImportReport(imported));
    Ok(())
}

#[derive(Serialize)]
struct ImportReport(Imported);

impl Display for ImportReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let added = count(self.0.added, "key");
        let left = count(self.0.keys_left, "key");
        write!(f, "added {added} and freed {} spent; {left} left", self.0.freed)
    }
}
