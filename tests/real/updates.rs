//! `update`, `apply` and `abandon`, through the real binary.

use std::fs;

use crate::common::{Sandbox, assert_mentions, random_bytes, succeeded};
use crate::support::{CACHE, PLACE, failure, stderr, ticket_and_vector};

pub const UPDATE: &str = "update lib --site site --old old";

impl Sandbox {
    /// Gives a file of the library new contents, and keeps the old ones in `old`.
    pub fn replace(&self, name: &str, size: usize) {
        let (path, mut seed) = (format!("lib/{name}"), size as u64);
        fs::create_dir_all(self.path("old")).unwrap();
        if self.exists(&path) {
            self.write(format!("old/{name}"), &self.read(&path));
            seed +=
                self.read(&path).iter().take(8).fold(1, |sum, &byte| sum * 31 + u64::from(byte));
        }
        self.write(path, &random_bytes(seed, size));
    }

    pub fn edition(&self, path: &str) -> u64 {
        self.json(&format!("inspect {path}"))["edition"].as_u64().unwrap()
    }
}

#[test]
fn a_library_changes_and_its_users_follow() {
    let sandbox = Sandbox::placed(&[400_000; 40], "--only 1 --keys 4");
    sandbox.replace("f1", 300_000);
    sandbox.replace("new", 5000);
    fs::rename(sandbox.path("lib/f2"), sandbox.path("lib/moved")).unwrap();
    fs::rename(sandbox.path("lib/f3"), sandbox.path("old/f3")).unwrap();
    let updated = sandbox.json(&format!("{UPDATE} --out u10"));
    assert_eq!(
        ["edition", "added", "changed", "removed", "renamed", "new_slots"]
            .map(|it| updated[it].clone()),
        [1, 1, 1, 1, 1, 0]
    );
    assert_eq!(updated["bytes"], sandbox.size("u10"));
    assert_eq!(sandbox.json("verify u10")["placement"], sandbox.json("verify site")["placement"]);

    sandbox.ok(&format!("request {CACHE} f0 --out stale"));
    assert_mentions(
        &sandbox.fails(1, "deliver lib stale --site site --out b"),
        &["edition 0", "apply update 1", "veilcast apply"],
    );
    sandbox.replace("f1", 10);
    succeeded(sandbox.shell(&format!("\"$0\" {UPDATE} --out - > u2")));
    assert!(sandbox.read("u2") == sandbox.read("site/last-update"));
    assert_mentions(&sandbox.fails(1, &format!("apply {CACHE} u2")), &["u2", "apply update 1"]);

    let data = sandbox.read(format!("{CACHE}/data"));
    let applied = succeeded(
        sandbox.shell(&format!("cat u10 | \"$0\" apply {CACHE} u2 - --catalog site/catalog.json")),
    );
    assert_mentions(&stderr(&applied), &["1 pending request must be made again"]);
    assert!(sandbox.read(format!("{CACHE}/data")) == data, "a small update only writes a patch");
    assert_eq!(sandbox.json(&format!("verify {CACHE}/data-patch"))["kind"], "patch");
    ["f1", "new", "moved"].iter().for_each(|name| sandbox.fetch(name));
    assert_eq!(sandbox.json(&format!("apply {CACHE} u10 u2"))["repeated"], 2);

    // With nothing to do, the last update stays.
    assert_mentions(&sandbox.ok(&format!("{UPDATE} --out u2")), &["nothing has changed"]);
    assert!(sandbox.read("u2") == sandbox.read("site/last-update"));
    assert_eq!(sandbox.json(&format!("{PLACE} --only 1,2"))["placed"][0], 2);
    assert_eq!(sandbox.edition("site/user-2"), 2);
    assert_mentions(
        &sandbox.fails(1, "place lib --out site --users 4 --active 2 --t 1"),
        &["other settings"],
    );
}

#[test]
fn a_large_patch_is_folded_into_the_data() {
    let sandbox = Sandbox::placed(&[200_000; 20], "--only 1");
    let mut patched = Vec::new();
    for file in 0..4 {
        sandbox.replace(&format!("f{file}"), 200_000);
        sandbox.ok(&format!("{UPDATE} --out u"));
        sandbox.ok(&format!("apply {CACHE} u"));
        patched.push(sandbox.exists(format!("{CACHE}/data-patch")));
        if file == 2 {
            fs::create_dir(sandbox.path("spare")).unwrap();
            sandbox.write("spare/catalog.json", &sandbox.read("site/catalog.json"));
            sandbox.ok("place lib --out spare --users 3 --active 2 --t 1 --only 1");
            assert!(sandbox.read("spare/user-1/data") == sandbox.read(format!("{CACHE}/data")));
        }
    }
    assert_eq!(patched, [true, true, false, true]);
    sandbox.fetch("f3");
}

#[test]
fn without_the_old_bytes_both_commands_say_which_keys_are_void() {
    let sandbox = Sandbox::placed(&[3000; 3], "--only 1 --keys 2");
    sandbox.replace("f1", 2000);
    assert_mentions(
        &sandbox.warnings("update lib --site site --out u"),
        &["keys are void", "\"f1\"", "--old"],
    );
    assert_mentions(
        &sandbox.warnings(&format!("apply {CACHE} u")),
        &["2 unspent keys became void"],
    );
    assert!(sandbox.status() == (0, 0, 0) && sandbox.key_files().is_empty());
    sandbox.rekey(1);
    sandbox.ok(&format!("import {CACHE} pack"));
    sandbox.fetch("f1");
}

#[test]
fn it_warns_when_a_tier_is_left_with_a_small_crowd() {
    let sandbox = Sandbox::placed(&[[100; 16], [50_000; 16]].concat(), "--only 1 --tiers 2");
    fs::create_dir(sandbox.path("old")).unwrap();
    fs::rename(sandbox.path("lib/f20"), sandbox.path("old/f20")).unwrap();
    assert_mentions(
        &sandbox.warnings(&format!("{UPDATE} --out u")),
        &["tier 2 now hides among only 15 files"],
    );
    assert_eq!(sandbox.warnings("update lib --site site --out u"), "");
}

#[test]
fn a_cache_that_is_far_behind_starts_again_from_a_feed() {
    let sandbox = Sandbox::placed(&[3000; 3], "--only 1");
    sandbox.rekey(1);
    sandbox.ok("feed lib --site site --out old-feed");
    sandbox.replace("f1", 9000);
    assert_mentions(&sandbox.warnings(&format!("{UPDATE} --out u")), &["outgrew the slots"]);
    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("feed lib --site site --for-keys --out key-feed");
    assert_mentions(
        &sandbox.fails(1, &format!("fill {CACHE} key-feed")),
        &["apply update 1", "whole feed"],
    );
    assert_mentions(
        &sandbox.warnings(&format!("fill {CACHE} feed --keys 3")),
        &["started again at edition 1"],
    );
    assert_eq!((sandbox.status(), sandbox.key_files().len()), ((3, 0, 0), 3));
    for line in [format!("import {CACHE} pack"), format!("fill {CACHE} old-feed")] {
        assert_mentions(&sandbox.fails(1, &line), &["from edition 0"]);
    }
    sandbox.fetch("f1");
}

#[test]
fn a_refusal_names_its_cause_and_changes_nothing() {
    let sandbox = Sandbox::placed(&[3000; 3], "--only 1");
    sandbox.write("before.json", &sandbox.read("site/catalog.json"));
    sandbox.replace("f1", 2000);
    sandbox.ok(&format!("{UPDATE} --out good"));
    sandbox.write("short", &sandbox.read("good")[..1000]);
    sandbox.write("damaged", &sandbox.read("good"));
    sandbox.edit("damaged", |bytes| bytes[1000] ^= 1);
    sandbox.write("lib/f1", b"the old version in `old` is older still");
    sandbox.write("elsewhere/x", b"x");
    let before = sandbox.snapshot("");
    for (line, phrase) in [
        (
            "update lib --site site --old old --out u",
            "old/f1 does not belong here: it is not the version",
        ),
        ("update lib --site site --old nowhere --out u", "nowhere"),
        ("update lib --site site --old lib --out u", "the library itself"),
        ("update lib --site site --old old --out old/f1", "one of the old files"),
        ("update lib --site site --out lib/f0", "library's files"),
        ("update lib --site site --out lib/u", "outside the library"),
        ("update lib --site site --out site/catalog.json", "site's own files"),
        ("update lib --site site --out no/such/folder", "no/such"),
        ("update elsewhere --site site --out u", "none of the site's files"),
        ("update lib --site site/user-1 --out u", "a cache"),
        ("apply site/user-1 short", "cut short"),
        ("apply site/user-1 damaged", "damaged is not usable"),
        ("apply site/user-1 site/stamps", "not an update"),
        ("apply site/user-1 good --catalog before.json", "trusted catalog"),
        ("apply site good", "did you mean site/user-1"),
        ("abandon site/user-1 f0", "no request"),
    ] {
        assert_mentions(&sandbox.fails(1, line), &[phrase]);
        assert!(sandbox.snapshot("") == before && sandbox.temporaries().is_empty(), "{line}");
    }
    assert_mentions(
        &failure(sandbox.shell("cat short | \"$0\" apply site/user-1 -")),
        &["cut short"],
    );
}

#[test]
fn abandoning_a_request_deletes_its_key() {
    let sandbox = Sandbox::placed(&[3000; 3], "--only 1 --keys 4");
    (0..3).for_each(|file| _ = sandbox.ok(&format!("request {CACHE} f{file} --out r")));
    sandbox.ok(&format!("abandon {CACHE} f1"));
    assert_eq!((sandbox.status(), sandbox.key_files().len()), ((1, 2, 0), 3));
    assert_eq!(sandbox.json(&format!("abandon {CACHE} --all"))["abandoned"], 2);
    assert_eq!((sandbox.status(), sandbox.key_files().len()), ((1, 0, 0), 1));
}

/// A key keeps its pad and changes its ticket, so this looks at the pads.
#[test]
fn requests_imports_and_updates_at_once_spend_no_pad_twice() {
    for _ in 0..5 {
        let sandbox = Sandbox::placed(&[100_000; 12], "--only 1 --keys 12");
        sandbox.rekey(2);
        sandbox.replace("f0", 100_000);
        sandbox.ok(&format!("{UPDATE} --out u"));
        let names: Vec<String> = (0..12).map(|file| format!("f{file}")).collect();
        let mut lines: Vec<String> =
            names.iter().map(|name| format!("request {CACHE} {name} --out r-{name}")).collect();
        lines.insert(2, format!("apply {CACHE} u"));
        lines.insert(4, format!("import {CACHE} pack"));
        lines.insert(6, format!("apply {CACHE} u"));
        let children: Vec<_> = lines.iter().map(|line| sandbox.spawn(line)).collect();
        let mut keys = 12;
        for (child, line) in children.into_iter().zip(&lines) {
            let output = child.wait_with_output().unwrap();
            let was_overtaken =
                ["updated since", "from edition 0"].iter().any(|it| stderr(&output).contains(it));
            assert!(
                output.status.success() || (was_overtaken && !line.starts_with("apply")),
                "{line}: {}",
                stderr(&output)
            );
            keys += if output.status.success() && line.starts_with("import") { 2 } else { 0 };
        }

        let catalog: serde_json::Value =
            serde_json::from_slice(&sandbox.read("site/catalog.json")).unwrap();
        let mut pads = Vec::new();
        for file in catalog["files"].as_array().unwrap() {
            let request = format!("r-{}", file["name"].as_str().unwrap());
            if sandbox.exists(&request) {
                pads.push(ticket_and_vector(&sandbox.read(request)).1);
                pads.last_mut().unwrap()[file["pieces"][0][0].as_u64().unwrap() as usize] ^= 1;
            }
        }
        let (unspent, pending, _) = sandbox.status();
        assert_eq!((pads.len() + unspent, sandbox.edition(CACHE)), (keys, 1));
        sandbox.ok(&format!("abandon {CACHE} --all"));
        assert_eq!(sandbox.key_files().len(), unspent, "{pending} were pending");
        pads.extend(sandbox.key_files().iter().map(|key| ticket_and_vector(&sandbox.read(key)).1));
        pads.sort_unstable();
        pads.dedup();
        assert_eq!(pads.len(), keys);
        sandbox.ok(&format!("verify {CACHE}"));
    }
}
