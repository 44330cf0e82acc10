//! What the golden files were made from. A case never changes once its files are committed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// The user whose cache is kept.
pub const USER: u32 = 2;

/// Names and sizes. They pack into four slots of 700 bytes.
pub const LIBRARY: [(&[u8], usize); 7] = [
    (b"a.bin", 700),
    (b"b.bin", 690),
    (b"c.bin", 650),
    (b"caf\xe9", 200),
    (b"empty", 0),
    (b"notes/d.txt", 450),
    ("日本".as_bytes(), 1),
];

pub struct Case {
    pub name: &'static str,
    pub settings: &'static str,
    /// Every file of the library is this many times its listed size.
    pub scale: usize,
    /// A block length short enough to give several stripes, in place of the preferred one.
    pub block_bytes: Option<usize>,
    /// Coefficients and files of [`LIBRARY`]. A single term is a request for the file itself.
    pub demand: &'static [(u8, usize)],
    /// Who else asks, each for `b.bin`.
    pub others: &'static [u32],
    pub shards: usize,
}

const fn case(
    name: &'static str,
    settings: &'static str,
    demand: &'static [(u8, usize)],
    others: &'static [u32],
) -> Case {
    Case { name, settings, scale: 1, block_bytes: Some(32), demand, others, shards: 1 }
}

pub const CASES: &[Case] = &[
    // Users 2 and 258 cannot share a round, and two leaders of five leave a message unsent.
    case("wedge", "--users 300 --active 5 --t 2", &[(1, 3)], &[7, 258]),
    case("combination", "--users 4 --active 3 --t 1 --one-per-slot", &[(3, 1), (7, 5)], &[1, 4]),
    case("no-privacy", "--users 4 --active 4 --t 1 --no-privacy", &[(1, 1)], &[1, 4]),
    case("mds", "--users 6 --active 5 --t 2 --scheme mds", &[(1, 5)], &[6]),
    case("single-message", "--users 5 --active 3 --scheme single-message", &[(1, 6)], &[1, 5]),
    case(
        "privacy-keys",
        "--users 5 --active 3 --t 2 --scheme privacy-keys --demands files",
        &[(1, 0)],
        &[4],
    ),
    case(
        "virtual-files",
        "--users 3 --active 2 --t 2 --scheme virtual-users --demands files",
        &[(1, 2)],
        &[1],
    ),
    case(
        "virtual-binary",
        "--users 3 --active 2 --t 1 --scheme virtual-users --demands binary",
        &[(1, 0), (1, 2)],
        &[1],
    ),
    case(
        "virtual-any",
        "--users 2 --active 1 --t 1 --scheme virtual-users --slot-size 1400",
        &[(1, 2)],
        &[],
    ),
    case("uncoded-sent", "--users 3 --active 2 --t 0 --scheme uncoded", &[(1, 5)], &[1]),
    case("uncoded-cached", "--users 3 --active 2 --t 1 --scheme uncoded", &[(1, 4)], &[1]),
    Case {
        shards: 3,
        ..case("shards", "--users 4 --active 2 --t 1 --slot-size 256", &[(1, 0)], &[4])
    },
    Case {
        scale: 8,
        block_bytes: None,
        ..case(
            "memory-sharing",
            "--users 4 --active 3 --cache 32KiB --scheme wedge",
            &[(1, 0)],
            &[1, 4],
        )
    },
];

pub fn name(file: usize) -> &'static OsStr {
    OsStr::from_bytes(LIBRARY[file].0)
}

impl Case {
    pub fn contents(&self, file: usize) -> Vec<u8> {
        let mut bytes = vec![0; LIBRARY[file].1 * self.scale];
        blake3::Hasher::new().update(LIBRARY[file].0).finalize_xof().fill(&mut bytes);
        bytes
    }

    /// It fails on a file system that takes only UTF-8 names.
    pub fn write_library(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder.join("notes"))?;
        (0..LIBRARY.len())
            .try_for_each(|file| fs::write(folder.join(name(file)), self.contents(file)))
    }

    /// What [`USER`] must decode.
    pub fn expected(&self) -> Vec<u8> {
        let mut sum = Vec::new();
        for &(coefficient, file) in self.demand {
            let mut term = self.contents(file);
            sum.resize(sum.len().max(term.len()), 0);
            for bit in 0..8 {
                for (sum, byte) in sum.iter_mut().zip(&mut term) {
                    *sum ^= *byte * (coefficient >> bit & 1);
                    *byte = (*byte << 1) ^ (0x1D * (*byte >> 7));
                }
            }
        }
        sum
    }

    pub fn requests(&self) -> Vec<String> {
        [&[USER], self.others].concat().iter().map(|user| format!("request-{user}")).collect()
    }

    pub fn broadcasts(&self) -> Vec<String> {
        (1..=self.shards).map(|shard| format!("broadcast-{shard}")).collect()
    }
}

/// Every file under `folder`, by its path from there, in order.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().map(Result::unwrap);
    let files = entries.filter(|entry| entry.file_type().is_file());
    files.map(|entry| entry.path().strip_prefix(folder).unwrap().to_owned()).collect()
}

/// Like git, this keeps neither modes nor empty folders.
pub fn copy_files(from: &Path, to: &Path) {
    for file in files_under(from) {
        fs::create_dir_all(to.join(&file).parent().unwrap()).unwrap();
        fs::write(to.join(&file), fs::read(from.join(&file)).unwrap()).unwrap();
    }
}
