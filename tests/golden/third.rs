//! Format version 3: an update that leaves out unchanged bytes, a catalog whose bundle takes two slots,
//! and a ledger that asks for a trusted catalog. The files are in `third/`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cases::{USER, copy_files, files_under};
use crate::common::{Sandbox, random_bytes};

const SETTINGS: &str = "--users 3 --active 3 --t 1 --demands files --bundle set";

fn stored() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/third")
}

fn library(is_updated: bool) -> Vec<(&'static str, Vec<u8>)> {
    let mut files = vec![("long", random_bytes(1, 20_000)), ("set/a", random_bytes(2, 12_000))];
    if is_updated {
        files[0].1[19_000] ^= 1;
        files.push(("set/b", random_bytes(3, 11_000)));
    }
    files
}

fn with_libraries() -> Sandbox {
    let sandbox = Sandbox::new();
    for (folder, is_updated) in [("old", false), ("lib", true)] {
        for (name, bytes) in library(is_updated) {
            sandbox.write(format!("{folder}/{name}"), &bytes);
        }
    }
    sandbox
}

#[test]
fn they_open_and_go_on() {
    let sandbox = with_libraries();
    copy_files(&stored(), &sandbox.path(""));
    for file in files_under(&stored()) {
        veilcast::verify(sandbox.path(file)).unwrap();
    }
    for file in ["update", "cache/ledger"] {
        assert_eq!(sandbox.read(file)[12..16], 3u32.to_le_bytes(), "{file}");
    }
    let catalog: serde_json::Value =
        serde_json::from_slice(&sandbox.read("site/catalog.json")).unwrap();
    assert_eq!(catalog["version"], 3);

    assert!(sandbox.fails(1, "apply cache update").contains("--catalog"));
    assert_eq!(sandbox.json("apply cache update --catalog site/catalog.json")["void_keys"], 0);
    for (demand, slots) in [("long", 1), ("set", 2)] {
        assert_eq!(sandbox.json(&format!("request cache {demand} --out request"))["slots"], slots);
        sandbox.ok("deliver lib request --site site --out broadcast");
        sandbox.ok(&format!("decode cache broadcast --out {demand}"));
    }
    for (name, bytes) in library(true) {
        assert!(sandbox.read(name) == bytes, "{name}");
    }
}

#[test]
#[ignore = "writes the files into the source tree, if they are not there"]
fn write_the_third_version() {
    if stored().exists() {
        return;
    }
    let sandbox = with_libraries();
    sandbox.ok(&format!("place old --out site --only none {SETTINGS}"));
    sandbox.ok("feed old --site site --out feed");
    sandbox.ok(&format!("fill cache feed --user {USER} --keys 3 --catalog site/catalog.json"));
    sandbox.ok("update lib --site site --old old --out update");
    fs::remove_file(sandbox.path("cache/lock")).unwrap();
    copy_files(&sandbox.path("cache"), &stored().join("cache"));
    for name in ["update", "site/catalog.json"] {
        sandbox.write(stored().join(name), &sandbox.read(name));
    }
}
