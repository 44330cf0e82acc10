//! The speed of merely reading a library.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use veilcast::Library;

use crate::cli::commands::cycle::Timing;
use crate::cli::{Failure, Outcome, process};

/// What a thread takes of a file at a time.
const SHARE_BYTES: u64 = 16 << 20;
const CALL_BYTES: usize = 128 << 10;

struct Share {
    path: PathBuf,
    range: Range<u64>,
}

/// Reads the library in `folder` once.
pub fn read(folder: &Path, library: &Library, threads: usize) -> Outcome<Timing> {
    let mut shares = Vec::new();
    let mut total = 0;
    for (name, size) in library.files() {
        for start in (0..size).step_by(SHARE_BYTES as usize) {
            let range = start..size.min(start + SHARE_BYTES);
            shares.push(Share { path: folder.join(Path::new(name)), range });
        }
        total += size;
    }
    let start = Instant::now();
    process::in_parallel(threads, &shares, read_share)
        .map_err(Failure::cannot("read the library"))?;
    Ok(Timing::since(start, total))
}

fn read_share(share: &Share, buffer: &mut Vec<u8>) -> io::Result<()> {
    buffer.resize(CALL_BYTES, 0);
    let file = File::open(&share.path)?;
    for offset in share.range.clone().step_by(CALL_BYTES) {
        let len = CALL_BYTES.min((share.range.end - offset) as usize);
        file.read_exact_at(&mut buffer[..len], offset)?;
    }
    Ok(())
}
