//! Libraries to try things on.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use veilcast::running::Cancel;
use veilcast::storage::OutputFile;

use crate::cli::{Failure, Outcome, process};

const UNEQUAL_FILES: u64 = 24;
const CHUNK: u64 = 1 << 20;

/// A library of incompressible files.
pub struct Sample {
    /// About how large they are together.
    pub(super) bytes: u64,
    /// For each file, its share of that.
    weights: Vec<u64>,
}

impl Sample {
    pub fn equal(files: u64, bytes: u64) -> Self {
        Self { bytes, weights: vec![1; files as usize] }
    }

    /// Most files are nearly the largest, like the episodes of a series, and every fourth is small
    /// enough to share a slot.
    pub fn unequal(bytes: u64) -> Self {
        let weight =
            |index: u64| if index % 4 == 3 { 320 - index * 7 % 60 } else { 1000 - index * 37 % 80 };
        Self { bytes, weights: (0..UNEQUAL_FILES).map(weight).collect() }
    }

    /// Makes the folder `library` in `within`.
    pub(super) fn generate(&self, within: &Path, cancel: &Cancel) -> Outcome<PathBuf> {
        let folder = within.join("library");
        let total_weight = u128::from(self.weights.iter().sum::<u64>());
        let write = |&index: &usize, chunk: &mut Vec<u8>| {
            let size = u128::from(self.bytes) * u128::from(self.weights[index]) / total_weight;
            let path = folder.join(format!("file-{:04}.bin", index + 1));
            let mut file = OutputFile::create(path).map_err(io::Error::other)?;
            let mut bytes =
                blake3::Hasher::new().update(&index.to_le_bytes()).finalize_xof().take(size as u64);
            while !cancel.is_cancelled() && (&mut bytes).take(CHUNK).read_to_end(chunk)? > 0 {
                file.write_all(chunk)?;
                chunk.clear();
            }
            file.commit().map_err(io::Error::other)
        };
        let files: Vec<usize> = (0..self.weights.len()).collect();
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let written =
            fs::create_dir(&folder).and_then(|()| process::in_parallel(threads, &files, write));
        written.map_err(Failure::cannot("generate a library (set TMPDIR to choose where)"))?;
        Ok(folder)
    }
}
