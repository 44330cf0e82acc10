//! Format version 2: feeds, and caches that have read one. The files are in `feeds/`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cases::{CASES, Case, LIBRARY, USER, copy_files};
use crate::common::{Sandbox, not_run};
use crate::spec::catalog::Catalog;
use crate::spec::filling;
use crate::{ask, copy_of, decode};

const STORED: [&str; 4] = ["wedge", "virtual-files", "shards", "memory-sharing"];

fn stored() -> impl Iterator<Item = (&'static Case, PathBuf)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/feeds");
    let cases = CASES.iter().filter(|case| STORED.contains(&case.name));
    cases.map(move |case| (case, folder.join(case.name)))
}

fn library(case: &Case) -> Vec<Vec<u8>> {
    (0..LIBRARY.len()).map(|file| case.contents(file)).collect()
}

/// The golden site of version 1 with its library, and its two feeds.
fn fed(case: &Case) -> Option<Sandbox> {
    let sandbox = copy_of(case);
    case.write_library(&sandbox.path("lib")).ok()?;
    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("feed lib --site site --for-keys --out key-feed");
    Some(sandbox)
}

fn check_by_the_document(case: &Case, folder: &Path) {
    let read = |name: &str| fs::read(folder.join(name)).unwrap();
    assert!(!filling::check_feed(&read("feed"), &library(case)));
    filling::check_feed(&read("key-feed"), &library(case));
    let cache = format!("site/user-{USER}");
    let catalog = Catalog::parse(&read(&format!("{cache}/catalog.json")));
    filling::check_digests(
        &catalog,
        USER as usize,
        &read(&format!("{cache}/digests")),
        &library(case),
    );
}

#[test]
fn sites_and_caches_of_version_1_take_feeds() {
    for case in CASES {
        let Some(sandbox) = fed(case) else {
            return not_run("feeds of the golden sites, since file names here must be UTF-8");
        };
        let cache = format!("site/user-{USER}");
        sandbox.ok(&format!("fill new feed --user {USER} --catalog site/catalog.json"));
        assert!(sandbox.read("new/data") == sandbox.read(format!("{cache}/data")), "{}", case.name);

        // The request that was pending before the feed still decodes, and so does a new one.
        let filled = sandbox.json(&format!("fill {cache} key-feed --keys 3"));
        assert_eq!(filled["added"], if sandbox.exists("pack") { 3 } else { 0 });
        check_by_the_document(case, &sandbox.path(""));
        assert!(decode(&sandbox, USER, &case.broadcasts().join(" ")) == case.expected());
        ask(&sandbox, case, "again");
        sandbox.ok("deliver lib again --site site --out answer");
        assert!(decode(&sandbox, USER, "answer") == case.expected(), "{}", case.name);
    }
}

#[test]
fn stored_feeds_and_their_caches_open() {
    for (case, folder) in stored() {
        check_by_the_document(case, &folder);
        let (sandbox, cache) = (Sandbox::new(), format!("site/user-{USER}"));
        copy_files(&folder, &sandbox.path(""));
        let paths = ["broadcast-1", "request"].map(|name| [folder.join(name)]);
        assert!(crate::spec::decode(&folder.join(&cache), &paths[0], &paths[1]) == case.expected());

        ["feed", "key-feed", &cache]
            .iter()
            .for_each(|path| _ = sandbox.ok(&format!("verify {path}")));
        let decoded = sandbox.json(&format!("decode {cache} broadcast-1 --out decoded"));
        assert!(
            decoded["verified_by_stripe"] == true && sandbox.read("decoded") == case.expected()
        );
        assert_eq!(sandbox.json(&format!("inspect {cache}"))["own_keys"], 1);
        for feed in ["feed", "key-feed"] {
            assert_eq!(sandbox.json(&format!("fill {cache} {feed}"))["added"], 1);
        }
    }
}

#[test]
#[ignore = "writes the files of new cases into the source tree"]
fn write_new_feeds() {
    for (case, folder) in stored().filter(|(_, folder)| !folder.exists()) {
        let (sandbox, cache) = (fed(case).unwrap(), format!("site/user-{USER}"));
        let slots = sandbox.json(&format!("inspect {cache}"))["pending"][0]["slots"].as_u64();
        fs::remove_dir_all(sandbox.path(&cache)).unwrap();
        sandbox.ok(&format!("fill {cache} feed --user {USER} --keys {}", slots.unwrap() + 1));
        ask(&sandbox, case, "request");
        sandbox.ok("deliver lib request --site site --out broadcast-1");
        fs::remove_file(sandbox.path(format!("{cache}/lock"))).unwrap();
        copy_files(&sandbox.path(&cache), &folder.join(&cache));
        for name in ["feed", "key-feed", "request", "broadcast-1"] {
            fs::copy(sandbox.path(name), folder.join(name)).unwrap();
        }
    }
}
