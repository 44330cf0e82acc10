//! Libraries to try things on.

use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use veilcast::{Cancel, OutputFile};

use crate::cli::{Failure, Outcome, process};

/// A temporary folder, under `TMPDIR`, that goes when it is dropped.
pub fn scratch_folder() -> Outcome<TempDir> {
    let folder = tempfile::Builder::new().prefix("veilcast-").tempdir();
    folder.map_err(Failure::cannot("make a temporary folder (set TMPDIR to choose where)"))
}

/// `count` unequal sizes that add up to about `total`. Most are nearly the largest, like the
/// episodes of a series, and every fourth is small enough to share a slot.
pub fn unequal_sizes(count: u64, total: u64) -> Vec<u64> {
    let weight =
        |index: u64| if index % 4 == 3 { 320 - index * 7 % 60 } else { 1000 - index * 37 % 80 };
    let sum: u64 = (0..count).map(weight).sum();
    (0..count)
        .map(|index| (u128::from(total) * u128::from(weight(index)) / u128::from(sum)) as u64)
        .collect()
}

/// Makes the folder `library` in `within`, with incompressible files of these sizes.
pub fn generate(within: &Path, sizes: &[u64], cancel: &Cancel) -> Outcome<PathBuf> {
    const CHUNK: u64 = 1 << 20;
    let folder = within.join("library");
    let write = |&(index, size): &(usize, u64), chunk: &mut Vec<u8>| {
        let path = folder.join(format!("file-{:04}.bin", index + 1));
        let mut file = OutputFile::create(path).map_err(io::Error::other)?;
        let mut bytes =
            blake3::Hasher::new().update(&index.to_le_bytes()).finalize_xof().take(size);
        while !cancel.is_cancelled() && (&mut bytes).take(CHUNK).read_to_end(chunk)? > 0 {
            io::Write::write_all(&mut file, chunk)?;
            chunk.clear();
        }
        file.commit().map_err(io::Error::other)
    };
    let files: Vec<_> = sizes.iter().copied().enumerate().collect();
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let written =
        fs::create_dir(&folder).and_then(|()| process::in_parallel(threads, &files, write));
    written.map_err(Failure::cannot("generate a library (set TMPDIR to choose where)"))?;
    Ok(folder)
}
