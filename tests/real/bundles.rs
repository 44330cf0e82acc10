//! Bundles and pinned files, through the real binary.

use std::fs;
use std::os::unix::fs::symlink;

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::forge;
use crate::support::{CACHE, PLACE};

const SHOW: [&str; 4] = ["index.m3u8", "seg2", "seg10", "extras/notes"];

/// A site whose user has asked for the bundle `show`, and has its broadcast.
fn asked() -> Sandbox {
    let sandbox = Sandbox::with_library(&[9000]);
    for (name, seed) in SHOW.iter().zip(10..) {
        sandbox.write(format!("lib/show/{name}"), &random_bytes(seed, 2000));
    }
    sandbox.ok(&format!("{PLACE} --only 1 --bundle show --pin *.m3u8"));
    sandbox.ask("show");
    sandbox
}

#[test]
fn a_bundle_comes_as_a_folder_or_file_by_file() {
    let sandbox = asked();
    sandbox.ok(&format!("decode {CACHE} broadcast --out got"));
    for name in SHOW {
        let original = sandbox.read(format!("lib/show/{name}"));
        sandbox.ok(&format!("decode {CACHE} broadcast --name show/{name} --out one"));
        assert!(sandbox.read(format!("got/{name}")) == original && sandbox.read("one") == original);
    }
    sandbox.ok(&format!("decode {CACHE} --name show/index.m3u8 --out pinned"));
    assert!(sandbox.read("pinned") == sandbox.read("lib/show/index.m3u8"));
    assert_mentions(
        &sandbox.fails(2, &format!("decode {CACHE} --name f0 --out x")),
        &["not pinned"],
    );
}

#[test]
fn a_bundle_is_never_written_outside_its_folder() {
    let sandbox = asked();
    sandbox.write("outside/seg2", b"untouched");
    fs::create_dir(sandbox.path("trap")).unwrap();
    symlink("../outside", sandbox.path("trap/extras")).unwrap();
    let (before, catalog) = (sandbox.snapshot("outside"), format!("{CACHE}/catalog.json"));
    for out in ["trap", "outside", "trap/extras"] {
        let error = sandbox.fails(1, &format!("decode {CACHE} broadcast --out {out}"));
        assert_mentions(&error, &["replaces nothing"]);
    }
    let text = String::from_utf8(sandbox.read(&catalog)).unwrap();
    let forged = serde_json::from_str(&text.replace("show/extras/notes", "show/../outside/seg2"));
    sandbox.write(&catalog, &forge::rehash(forged.unwrap()).0);
    let error = sandbox.fails(1, &format!("decode {CACHE} broadcast --out got"));
    assert_mentions(&error, &["plain relative path"]);
    assert!(sandbox.snapshot("outside") == before && !sandbox.exists("got"));
    assert!(sandbox.temporaries().is_empty());
}
