//! Format version 2: tiers, updates, and caches that have applied one. The files are in `editions/`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::cases::{self, CASES, USER, copy_files, files_under};
use crate::common::{Sandbox, not_run, random_bytes};
use crate::edition_cases::{EDITION_CASES, EditionCase, Files, library_after, library_before};
use crate::spec::catalog::Catalog;
use crate::spec::{self, filling};
use crate::{copy_of, decode};

fn stored(case: &EditionCase) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/editions").join(case.name)
}

fn write_library(sandbox: &Sandbox, folder: &str, files: &Files) {
    files.iter().for_each(|(name, bytes)| sandbox.write(format!("{folder}/{name}"), bytes));
}

fn decoded(sandbox: &Sandbox, cache: &str, broadcast: &str) -> Vec<u8> {
    let out = format!("{cache}-{broadcast}");
    sandbox.ok(&format!("decode {cache} {broadcast} --out {out}"));
    let path = sandbox.path(out);
    match path.is_dir() {
        true => {
            files_under(&path).iter().flat_map(|file| fs::read(path.join(file)).unwrap()).collect()
        }
        false => fs::read(path).unwrap(),
    }
}

#[test]
fn the_document_is_enough_to_read_them() {
    for case in EDITION_CASES {
        let (folder, [old, new]) = (
            stored(case),
            [library_before(), library_after()].map(|it| Vec::from_iter(it.into_values())),
        );
        let read = |name: &str| fs::read(folder.join(name)).unwrap();
        let [before, after] =
            ["before/catalog.json", "after/catalog.json"].map(|it| Catalog::parse(&read(it)));
        spec::update::check(&read("update"), [(&before, &old), (&after, &new)]);
        filling::check_digests(&after, USER as usize, &read("after/digests"), &new);
        assert!(folder.join("after/data-patch").exists());
        let [broadcast, request] = ["broadcast", "request"].map(|name| [folder.join(name)]);
        assert!(spec::decode(&folder.join("after"), &broadcast, &request) == case.expected());
    }
}

#[test]
fn they_open_and_go_on() {
    for case in EDITION_CASES {
        let sandbox = Sandbox::new();
        copy_files(&stored(case), &sandbox.path(""));
        for file in
            files_under(&sandbox.path("")).into_iter().chain(["before".into(), "after".into()])
        {
            veilcast::verify(sandbox.path(file)).unwrap();
        }
        assert!(decoded(&sandbox, "after", "broadcast") == case.expected());

        write_library(&sandbox, "old", &library_before());
        sandbox.write("first/catalog.json", &sandbox.read("before/catalog.json"));
        sandbox.ok(&format!("place old --out first {} --only {USER}", case.settings));
        assert!(sandbox.read(format!("first/user-{USER}/data")) == sandbox.read("before/data"));

        write_library(&sandbox, "lib", &library_after());
        sandbox.write("site/catalog.json", &sandbox.read("after/catalog.json"));
        sandbox.ok("deliver lib request --site site --out again");
        assert!(sandbox.read("again") == sandbox.read("broadcast"));
        sandbox.ok("import before pack");
        assert_eq!(sandbox.json("apply before update")["void_keys"] == 0, case.keeps_keys);
        assert!(sandbox.read("before/data-patch") == sandbox.read("after/data-patch"));
        sandbox.ok("feed lib --site site --out feed");
        filling::check_feed(&sandbox.read("feed"), &Vec::from_iter(library_after().into_values()));
        sandbox.ok(&format!("fill before feed --keys {}", u8::from(!case.keeps_keys)));
        sandbox.ok(&format!("request before {} --out new", case.wanted));
        sandbox.ok("deliver lib new --site site --out answer");
        assert!(decoded(&sandbox, "before", "answer") == case.expected());
    }
}

/// Their keys have pads of bytes, whatever the demands.
#[test]
fn sites_caches_and_keys_of_version_1_take_updates() {
    for case in CASES {
        let (sandbox, cache) = (copy_of(case), format!("site/user-{USER}"));
        if ["lib", "old"].iter().any(|folder| case.write_library(&sandbox.path(folder)).is_err()) {
            return not_run("updates of the golden sites, since file names here must be UTF-8");
        }
        let new = random_bytes(1, 250 * case.scale);
        sandbox.write("lib/b.bin", &random_bytes(2, 690 * case.scale));
        ["lib/new-1", "lib/new-2", "lib/new-3"].iter().for_each(|name| sandbox.write(name, &new));
        let update = "update lib --site site --old old --out update";
        if case.settings.contains("virtual-users") {
            assert!(sandbox.fails(1, update).contains("virtual-users cannot be updated"));
            continue;
        }
        if sandbox.exists("pack") {
            sandbox.ok(&format!("import {cache} pack"));
        }
        assert!(sandbox.json(update)["new_slots"].as_u64() > Some(0), "{}", case.name);
        assert_eq!(sandbox.json(&format!("apply {cache} update"))["retired"], 1);
        for (name, expected) in [("new-3".as_ref(), new), (cases::name(6), case.contents(6))] {
            sandbox.ok(&format!("request {cache} {} --out asked", name.display()));
            sandbox.ok("deliver lib asked --site site --out answer");
            assert!(decode(&sandbox, USER, "answer") == expected, "{}", case.name);
        }
        assert_eq!(
            sandbox.json(&format!("place lib --out site {} --only 1", case.settings))["placed"][0],
            1
        );
    }
}

#[test]
#[ignore = "writes the files of new cases into the source tree"]
fn write_new_editions() {
    for case in EDITION_CASES.iter().filter(|case| !stored(case).exists()) {
        let (sandbox, folder) = (Sandbox::new(), stored(case));
        write_library(&sandbox, "old", &library_before());
        write_library(&sandbox, "lib", &library_after());
        sandbox.ok(&format!("place old --out site --only none {}", case.settings));
        sandbox.ok("feed old --site site --out feed");
        sandbox.ok(&format!("fill cache feed --user {USER}"));
        sandbox.ok(&format!("rekey old --site site --user {USER} --out pack"));
        let keep = |name: &str| {
            fs::remove_file(sandbox.path("cache/lock")).unwrap();
            copy_files(&sandbox.path("cache"), &folder.join(name));
        };
        keep("before");
        sandbox.ok(&format!(
            "update lib --site site --out update{}",
            if case.keeps_keys { " --old old" } else { "" }
        ));
        sandbox.ok("apply cache update");
        if !case.keeps_keys {
            sandbox.ok("feed lib --site site --out feed");
            sandbox.ok("fill cache feed");
        }
        sandbox.ok(&format!("request cache {} --out request", case.wanted));
        sandbox.ok("deliver lib request --site site --out broadcast");
        keep("after");
        for name in ["pack", "update", "request", "broadcast"] {
            sandbox.write(folder.join(name), &sandbox.read(name));
        }
    }
}
