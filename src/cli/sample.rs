//! Libraries to try things on.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use tempfile::TempDir;
use veilcast::Cancel;

use super::{Failure, Outcome};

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
    let write = |(index, &size): (usize, &u64)| {
        let mut file = File::create(folder.join(format!("file-{:04}.bin", index + 1)))?;
        let mut bytes =
            blake3::Hasher::new().update(&index.to_le_bytes()).finalize_xof().take(size);
        let mut chunk = Vec::new();
        while !cancel.is_cancelled() && (&mut bytes).take(CHUNK).read_to_end(&mut chunk)? > 0 {
            io::Write::write_all(&mut file, &chunk)?;
            chunk.clear();
        }
        file.sync_all()
    };
    let written =
        fs::create_dir(&folder).and_then(|()| sizes.par_iter().enumerate().try_for_each(write));
    written.map_err(Failure::cannot("generate a library (set TMPDIR to choose where)"))?;
    Ok(folder)
}
