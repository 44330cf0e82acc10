//! `veilcast rekey` and `veilcast import`.

use std::io::{self, Read, Write};
use std::path::PathBuf;

use serde_json::json;
use veilcast::running::Guard;
use veilcast::{Imported, Site};
use zeroize::Zeroizing;

use super::options::Compute;
use crate::cli::process::secrets;
use crate::cli::process::streams::{self, Content, Output};
use crate::cli::report::{self, Format, bytes, count, progress};
use crate::cli::{Failure, Outcome};

#[derive(clap::Args)]
pub struct RekeyArgs {
    /// The folder of files that was placed, or a copy of it
    library: PathBuf,
    /// The folder that `place` made; only its catalog.json is needed
    #[arg(long)]
    site: PathBuf,
    /// Whose keys to make
    #[arg(long, value_name = "J")]
    user: u32,
    /// How many, for each tier; a request spends one
    #[arg(long, value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    keys: u32,
    /// Where to write the pack, or - for standard output; it must reach the user in secret
    #[arg(long, value_name = "KEYS")]
    out: PathBuf,
    #[command(flatten)]
    compute: Compute,
    #[command(flatten)]
    format: Format,
}

pub fn rekey(args: &RekeyArgs) -> Outcome {
    let RekeyArgs { user, keys, .. } = *args;
    let engine = progress::with_bars(&args.compute.engine()?);
    let site = Site::open(&args.library, &args.site)?;
    let mut output =
        Output::open(&args.out, Content::Secret, args.format, &Guard::new().site(&site))?;
    let work = match &output {
        Output::File(file) if file.is_seekable() => engine.rekey(&site, user, keys, file)?,
        // Keys are made side by side, so a stream gets them from a private file that has no name.
        _ => {
            let mut spool = tempfile::tempfile()
                .map_err(Failure::cannot("make a temporary file (set TMPDIR to choose where)"))?;
            let work = engine.rekey(&site, user, keys, &spool)?;
            copy_secret(&mut spool, output.writer()).map_err(Failure::cannot("write the keys"))?;
            work
        }
    };
    let key_bytes = site.catalog().tiers().key_bytes();
    let text = format!(
        "wrote {} of {} for user {user}, on {}",
        count(keys, "key"),
        bytes(key_bytes),
        report::work(&work)
    );
    output.finish(
        args.format,
        &json!({ "user": user, "keys": keys, "key_bytes": key_bytes, "work": work }),
        &text,
    )?;
    secrets::check_pack(&args.out);
    Ok(())
}

/// Unlike [`io::copy`], this wipes its buffer.
fn copy_secret(from: &mut impl Read, to: &mut dyn Write) -> io::Result<()> {
    let mut buffer = Zeroizing::new(vec![0; 256 << 10]);
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            len => to.write_all(&buffer[..len])?,
        }
    }
}

#[derive(clap::Args)]
pub struct ImportArgs {
    /// The user's cache, such as SITE/user-5
    cache: PathBuf,
    /// A pack from `veilcast rekey`, or - for standard input; delete it afterwards
    keys: PathBuf,
    #[command(flatten)]
    format: Format,
}

pub fn import(args: &ImportArgs) -> Outcome {
    let imported = secrets::open_cache(&args.cache)?.import(streams::input(&args.keys)?)?;
    secrets::check_pack(&args.keys);
    let Imported { added, freed, keys_left, .. } = imported;
    if added == 0 {
        report::warn(
            "this pack was already imported, so it adds nothing; `veilcast rekey` makes a new one",
        );
    }
    let text = format!(
        "added {} and freed {freed} spent; {} left",
        count(added, "key"),
        count(keys_left, "key")
    );
    streams::report_on_done_work(args.format, &json!(imported), &text);
    Ok(())
}
