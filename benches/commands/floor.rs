//! The least that a command's reading and writing can cost: positioned calls on as many threads.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rayon::prelude::*;

use crate::clock::seconds;

/// The bytes of one call. Larger ones leave the core's cache, and smaller ones cost more calls.
const CALL: usize = 128 << 10;
/// What a thread takes of a file at a time.
const SHARE: u64 = 16 << 20;

/// The seconds that it takes to read these files once.
pub fn read(files: &[PathBuf]) -> f64 {
    read_with(files, |_| {})
}

/// The seconds that it takes to read these files, and to hash what each call brings with BLAKE3.
pub fn read_and_hash(files: &[PathBuf]) -> f64 {
    read_with(files, |bytes| _ = std::hint::black_box(blake3::hash(bytes)))
}

fn read_with(files: &[PathBuf], also: impl Fn(&[u8]) + Sync) -> f64 {
    let shares_of =
        |path| shares(fs::metadata(path).unwrap().len()).map(move |share| (path, share));
    let shares: Vec<_> = files.iter().flat_map(shares_of).collect();
    seconds(|| {
        shares.par_iter().for_each_init(buffer, |buffer, (path, share)| {
            let file = File::open(path).unwrap();
            for (at, len) in calls(share) {
                file.read_exact_at(&mut buffer[..len], at).unwrap();
                also(&buffer[..len]);
            }
        })
    })
}

/// The seconds that it takes to write a new file. Threads may contend for it, so one alone also tries.
pub fn write(path: &Path, bytes: u64) -> f64 {
    let shares: Vec<_> = shares(bytes).collect();
    let buffer = buffer();
    let attempt = |least_for_a_thread: usize| {
        let _ = fs::remove_file(path);
        seconds(|| {
            let file = File::create(path).unwrap();
            shares.par_iter().with_min_len(least_for_a_thread).for_each(|share| {
                for (at, len) in calls(share) {
                    file.write_all_at(&buffer[..len], at).unwrap();
                }
            })
        })
    };
    attempt(1).min(attempt(shares.len().max(1)))
}

fn buffer() -> Vec<u8> {
    vec![1; CALL]
}

fn shares(bytes: u64) -> impl Iterator<Item = Range<u64>> {
    (0..bytes).step_by(SHARE as usize).map(move |start| start..bytes.min(start + SHARE))
}

/// The offset and length of each.
fn calls(share: &Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    share.clone().step_by(CALL).map(|at| (at, CALL.min((share.end - at) as usize)))
}
