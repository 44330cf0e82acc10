//! Mistakes that would cost everyone's keys, and servers that overreach, through the real binary.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use veilcast::running::{Phase, UpdateOptions};
use veilcast::storage::Source;
use veilcast::{Engine, Error, Feed};

use crate::common::{Sandbox, assert_mentions, random_bytes, succeeded};
use crate::support::{CACHE, PLACE};
use crate::updates::UPDATE;
use crate::{forge, heap};

impl Sandbox {
    /// Six files in `lib`, two in `lib/sub`, and two on a disk that `lib/disk` leads to.
    fn with_folders() -> Self {
        let sandbox = Self::with_library(&[900; 6]);
        for (name, seed) in ["lib/sub/a", "lib/sub/b", "mnt/c", "mnt/d"].into_iter().zip(50..) {
            sandbox.write(name, &random_bytes(seed, 800));
        }
        symlink("../mnt", sandbox.path("lib/disk")).unwrap();
        sandbox.ok(&format!("{PLACE} --only 1 --keys 2"));
        sandbox
    }

    #[track_caller]
    fn refuses(&self, line: &str, phrases: &[&str]) {
        let before = self.snapshot("site");
        assert_mentions(&self.fails(1, &format!("{line} --site site --out u")), phrases);
        assert!(self.snapshot("site") == before && !self.exists("u"), "`{line}` changed something");
    }
}

#[test]
fn old_files_that_are_a_level_off_are_refused_with_the_right_folder() {
    let sandbox = Sandbox::with_folders();
    succeeded(sandbox.shell("mkdir old flat empty && cp -a lib old/ && cp lib/sub/a flat/"));
    sandbox.write("lib/sub/a", b"new");
    sandbox.refuses("update lib --old old", &["keys would be void", "did you mean old/lib?"]);
    sandbox.refuses("update lib --old old/lib/sub", &["did you mean old/lib?"]);
    sandbox.refuses("update lib --old flat", &["flat/a", "the name that it had"]);
    sandbox.refuses("update lib --old empty", &["right folder", "leave out --old"]);
    sandbox.refuses("update lib --keep-keys", &["\"sub/a\"", "--old"]);

    sandbox.ok("update lib --site site --old old/lib --keep-keys --out u");
    sandbox.ok(&format!("apply {CACHE} u"));
    sandbox.fetch("sub/a");
}

#[test]
fn removals_that_a_wrong_folder_or_a_missing_disk_explains_are_refused() {
    let sandbox = Sandbox::with_folders();
    sandbox.refuses(
        "update lib/sub",
        &["8 of the site's 10", "did you mean lib?", "--allow-removals"],
    );
    fs::rename(sandbox.path("mnt"), sandbox.path("away")).unwrap();
    sandbox.refuses("update lib", &["lib/disk", "leads nowhere", "mounted"]);
    fs::create_dir(sandbox.path("mnt")).unwrap();
    sandbox.refuses("update lib", &["lib/disk", "empty folder"]);
    assert_eq!(sandbox.json("update lib --site site --allow-removals --out u")["removed"], 2);

    // Removals that are meant need no flag, wherever the files went.
    succeeded(sandbox.shell("rm lib/sub/* && mv lib/f0 lib/f1 ."));
    let warnings = sandbox.warnings("update lib --site site --out u");
    assert_mentions(&warnings, &["keys are void"]);
    assert_eq!(sandbox.edition("site"), 2);
}

#[test]
fn a_dry_run_says_what_the_real_one_does_and_changes_nothing() {
    let sandbox = Sandbox::with_folders();
    sandbox.replace("f1", 700);
    let before = sandbox.snapshot("");
    assert_mentions(&sandbox.warnings("update lib --site site --dry-run"), &["would be void"]);
    let mut foretold = sandbox.json(&format!("{UPDATE} --dry-run --out u"));
    assert!(sandbox.snapshot("") == before);
    foretold["dry_run"] = false.into();
    assert_eq!(foretold, sandbox.json(&format!("{UPDATE} --out u")));
}

/// Updates while `meddle` runs at the start of a phase.
fn update_during(
    sandbox: &Sandbox,
    phase: Phase,
    meddle: fn(&std::path::Path),
) -> veilcast::Result<Vec<String>> {
    let path = sandbox.path("lib/upload.part");
    fs::write(&path, random_bytes(7, 500)).unwrap();
    let is_first = AtomicBool::new(true);
    let engine = Engine::new().with_progress(move |progress| {
        if progress.phase == phase && is_first.swap(false, Ordering::Relaxed) {
            meddle(&path);
        }
    });
    let updated =
        engine.update_site(sandbox.path("lib"), sandbox.path("site"), &UpdateOptions::default())?;
    assert_eq!(updated.added, 1);
    Ok(updated.skipped.into_iter().map(|entry| entry.path).collect())
}

#[test]
fn a_new_file_that_vanishes_is_skipped_and_one_that_grows_is_not() {
    let sandbox = Sandbox::with_folders();
    for (phase, name) in [(Phase::Hash, "one"), (Phase::Update, "two")] {
        sandbox.write(format!("lib/{name}"), name.as_bytes());
        let grown = update_during(&sandbox, phase, |path| fs::write(path, [1; 600]).unwrap());
        let error = grown.unwrap_err();
        assert!(matches!(error, Error::LibraryChanged { .. }));
        assert_mentions(&error.to_string(), &["upload.part", "try again"]);
        assert!(!error.to_string().contains("update the site"), "{error}");
        let skipped = update_during(&sandbox, phase, |path| fs::remove_file(path).unwrap());
        assert_eq!(skipped.unwrap(), ["upload.part"]);
    }
}

#[test]
fn the_error_for_a_missing_update_says_where_the_site_keeps_it() {
    let sandbox = Sandbox::placed(&[9000; 8], "--only 1");
    for name in ["f0", "f1"] {
        sandbox.replace(name, 100);
        sandbox.ok(&format!("{UPDATE} --out u"));
    }
    let error = sandbox.fails(1, &format!("apply {CACHE} u"));
    let kept = &error[error.find("updates/").unwrap()..][.."updates/".len() + 64];
    assert_eq!(sandbox.json(&format!("apply {CACHE} u site/{kept}"))["applied"], 2);
}

#[test]
fn a_stale_trusted_catalog_is_not_answered_with_the_same_command() {
    let sandbox = Sandbox::placed(&[900; 3], "--only none");
    sandbox.write("trusted.json", &sandbox.read("site/catalog.json"));
    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("fill cache feed --user 1 --catalog trusted.json");
    sandbox.replace("f0", 100);
    sandbox.ok(&format!("{UPDATE} --out u"));
    sandbox.ok("feed lib --site site --out feed");
    for line in ["fill cache feed", "apply cache u"] {
        for flag in ["", "--catalog trusted.json"] {
            let error = sandbox.fails(1, &format!("{line} {flag}"));
            assert_mentions(&error, &["the catalog of edition 1", "--catalog"]);
            assert!(!error.contains("veilcast"), "{error}");
        }
    }
    sandbox.ok("apply cache u --catalog site/catalog.json");
}

#[test]
fn the_servers_keys_can_be_discarded_and_spending_one_warns() {
    let sandbox = Sandbox::placed(&[900; 3], "--only 1,2");
    sandbox.ok("feed lib --site site --out feed");
    assert_mentions(&sandbox.warnings(&format!("fill {CACHE} feed --keys 0")), &["--discard-keys"]);
    let request = format!("request {CACHE} f0 --out request");
    assert_mentions(&sandbox.warnings(&request), &["drawn by the server"]);
    let servers = sandbox.key_files();

    assert_eq!(sandbox.json(&format!("fill {CACHE} feed --discard-keys"))["discarded"], 1);
    assert!(!sandbox.exists(&servers[0]));
    assert_eq!(sandbox.warnings(&request), "");
    sandbox.fetch("f0");
}

#[test]
fn a_short_feed_buys_little_memory_whatever_it_states() {
    let sandbox = Sandbox::placed(&[600_000], "--only none");
    sandbox.ok("feed lib --site site --out feed");
    let engine = Engine::builder().threads(1).build().unwrap();
    let fill = |slot_bytes: u64, block_bytes: u64| {
        let feed = forge::recatalog(&sandbox.read("feed"), |json| {
            json["parts"][0]["bytes"] = slot_bytes.into();
            json["parts"][0]["block_bytes"] = block_bytes.into();
        });
        let stream = Source::stream("pipe", std::io::Cursor::new(feed));
        heap::within(12 << 20, || {
            engine.fill_storage(Mutex::new(Vec::new()), Feed::open(stream)?, 1, 8).map(drop)
        })
    };
    assert_mentions(&fill(1 << 23, 1).unwrap_err().to_string(), &["blocks of 1 byte"]);
    assert_mentions(&fill(1 << 40, 57_280).unwrap_err().to_string(), &["cut short"]);
    fill(600_000, 57_280).unwrap();
}
