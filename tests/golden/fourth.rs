//! A planned pool: its catalog of version 4, a cache with a padded request, the broadcast that answers
//! that, and a feed of version 3 for its one tier. The files are in `fourth/`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cases::{USER, copy_files, files_under};
use crate::common::Sandbox;

const SETTINGS: &str =
    "--users 3 --cache 84KB --tiers auto --slot-size 3000 --min-crowd 3 --t 0 --keys 6 --pin f6";
/// `f0` makes up the crowd of the two long ones.
const SIZES: [usize; 7] = [3000, 8700, 7500, 2900, 2800, 2700, 10];

fn stored() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/fourth")
}

#[test]
fn they_open_and_go_on() {
    let sandbox = Sandbox::with_library(&SIZES);
    copy_files(&stored(), &sandbox.path(""));
    for file in files_under(&stored()) {
        veilcast::verify(sandbox.path(file)).unwrap();
    }
    assert_eq!(sandbox.read("key-feed")[12..16], 3u32.to_le_bytes());
    let catalog: serde_json::Value =
        serde_json::from_slice(&sandbox.read("site/catalog.json")).unwrap();
    assert_eq!((&catalog["version"], &catalog["raised"][0][1]), (&4.into(), &3.into()));

    sandbox.ok("deliver lib request --site site --out again");
    assert!(sandbox.read("again") == sandbox.read("broadcast"));
    sandbox.ok("decode cache broadcast --out file");
    assert!(sandbox.read("file") == sandbox.read("lib/f0"));
    assert_eq!(sandbox.json("fill cache key-feed")["added"], 3);
    assert_eq!(sandbox.json("place lib --out site --only 1")["keys"], 6);
}

#[test]
#[ignore = "writes the files into the source tree, if they are not there"]
fn write_the_fourth_version() {
    if stored().exists() {
        return;
    }
    let sandbox = Sandbox::with_library(&SIZES);
    sandbox.ok(&format!("place lib --out site --only none {SETTINGS}"));
    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("feed lib --site site --for-keys --tier 1 --out key-feed");
    sandbox.ok(&format!("fill cache feed --user {USER}"));
    sandbox.ok("request cache f0 --out request");
    sandbox.ok("deliver lib request --site site --out broadcast");
    fs::remove_file(sandbox.path("cache/lock")).unwrap();
    copy_files(&sandbox.path("cache"), &stored().join("cache"));
    for name in ["site/catalog.json", "key-feed", "request", "broadcast"] {
        sandbox.write(stored().join(name), &sandbox.read(name));
    }
}
