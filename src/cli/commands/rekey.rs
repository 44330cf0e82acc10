//! `veilcast rekey`.

use std::fmt::{self, Display, Formatter};
use std::io::{self, Read, Write};
use std::path::PathBuf;

use serde::Serialize;
use veilcast::running::Guard;
use veilcast::{Site, Work};
use zeroize::Zeroizing;

use super::options::Compute;
use crate::cli::process::secrets;
use crate::cli::process::streams::{Content, Output};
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

pub fn run(args: &RekeyArgs) -> Outcome {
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
    report::warn_of_fallback(&work);
    output.commit(args.format, &RekeyReport { user, keys, key_bytes, work })?;
    secrets::check_pack(&args.out);
    Ok(())
}

#[derive(Serialize)]
struct RekeyReport {
    user: u32,
    keys: u32,
    key_bytes: u64,
    work: Work,
}

impl Display for RekeyReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let keys = count(self.keys, "key");
        let size = bytes(self.key_bytes);
        let backend = report::backend(&self.work);
        write!(f, "wrote {keys} of {size} for user {}, on {backend}", self.user)
    }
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
