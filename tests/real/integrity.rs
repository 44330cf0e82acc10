//! Damaged files, changed libraries, and the commands that look at files.

use std::fs::{self, File};
use std::sync::{Arc, Mutex};

use serde_json::json;
use veilcast::{Engine, Phase, Request, Site, Source};

use crate::cases::{copy_files, files_under};
use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::container::Envelope;
use crate::forge;
use crate::support::{CACHE, PLACE};

const DELIVER: &str = "deliver lib request --site site --out out";
const DECODE: &str = "decode site/user-1 broadcast --out out";

#[test]
fn each_command_names_its_damaged_file_and_works_with_a_good_copy() {
    let sandbox = Sandbox::placed(&[3000; 3], "--only 1");
    sandbox.ask("f0");
    sandbox.rekey(1);
    let key = sandbox.key_files().remove(0);
    let faults: [fn(&mut Vec<u8>); 3] = [
        |bytes| *bytes.iter_mut().nth_back(20).unwrap() ^= 1,
        |bytes| bytes.truncate(bytes.len() - 2),
        |bytes| bytes.push(0),
    ];
    for (file, line) in [
        ("site/catalog.json", DELIVER),
        ("request", DELIVER),
        ("site/user-1/catalog.json", DECODE),
        ("site/user-1/data", DECODE),
        ("site/user-1/ledger", DECODE),
        (key.to_str().unwrap(), DECODE),
        ("broadcast", DECODE),
        ("pack", "import site/user-1 pack"),
        ("site/stamps", "verify site"),
    ] {
        let good = sandbox.read(file);
        for fault in faults {
            sandbox.edit(file, fault);
            assert_mentions(&sandbox.fails(1, line), &[file]);
            assert_mentions(&sandbox.fails(1, &format!("verify {file}")), &[file]);
            assert!(!sandbox.exists("out"));
            sandbox.write(file, &good);
        }
    }
    assert_eq!(sandbox.status(), (0, 1, 0));
    assert_eq!(sandbox.decode(), sandbox.read("lib/f0"));
}

#[test]
fn verify_sees_every_single_flipped_bit_of_a_binary_file() {
    let sandbox = Sandbox::placed(&[40; 2], "--only 1");
    sandbox.ask("f0");
    sandbox.rekey(2);
    let is_binary = |file: &std::path::PathBuf| sandbox.read(file).starts_with(b"VEILCAST");
    let files: Vec<_> = files_under(&sandbox.path("")).into_iter().filter(is_binary).collect();
    assert_eq!(files.len(), 7);
    for file in files {
        use std::os::unix::fs::FileExt;
        let handle = File::options().write(true).open(sandbox.path(&file)).unwrap();
        for (byte, at) in sandbox.read(&file).into_iter().zip(0..) {
            for bit in 0..8 {
                handle.write_all_at(&[byte ^ 1 << bit], at).unwrap();
                assert!(veilcast::verify(sandbox.path(&file)).is_err(), "{file:?}, byte {at}");
            }
            handle.write_all_at(&[byte], at).unwrap();
        }
    }
}

/// Otherwise a server could learn where the file lies, from which damage goes unseen.
#[test]
fn damage_is_seen_even_outside_the_wanted_file() {
    let sandbox = Sandbox::placed(&[2_000_000, 10], "--only 1 --one-per-slot");
    sandbox.ask("f1");
    sandbox.edit("broadcast", |bytes| *bytes.iter_mut().nth_back(20).unwrap() ^= 1);
    assert_mentions(&sandbox.fails(1, DECODE), &["broadcast", "checksum"]);
}

#[test]
fn wrong_bytes_behind_right_checksums_are_caught_by_the_hash_or_the_fingerprint() {
    for demand in ["f0", "--combine 3:f0 --combine 7:f1"] {
        let sandbox = Sandbox::placed(&[3000; 12], "--only 1");
        sandbox.ask(demand);
        for file in ["broadcast".into(), sandbox.key_files().remove(0)] {
            let good = sandbox.read(&file);
            sandbox.edit(&file, |bytes| {
                let body = Envelope::parse(bytes).unwrap().seal.end;
                bytes[body + 100] ^= 1;
                forge::reseal(bytes);
            });
            veilcast::verify(sandbox.path(&file)).unwrap();
            assert_mentions(&sandbox.fails(1, DECODE), &["verification failed", "broadcast"]);
            assert_eq!((sandbox.exists("out"), sandbox.status()), (false, (0, 1, 0)));
            sandbox.write(&file, &good);
        }
        sandbox.ok(DECODE);
    }
}

#[test]
fn a_changed_library_is_caught() {
    for (script, change) in [
        ("printf xx 1<> lib/f1", "other contents"),
        ("cp -p lib/f1 was && printf xx 1<> lib/f1 && touch -r was lib/f1", "other contents"),
        (
            "touch -r lib/f1 lib/f2 && mv lib/f1 was && mv lib/f2 lib/f1 && mv was lib/f2",
            "other contents",
        ),
        ("printf x >> lib/f1", "3001 bytes, not 3000"),
        ("rm lib/f1", "is missing"),
        ("rm lib/f1 && mkfifo lib/f1", "no longer a regular file"),
    ] {
        let sandbox = Sandbox::placed(&[3000; 3], "--only 1");
        sandbox.ask("f0");
        succeeded(sandbox.shell(script));
        for line in [DELIVER, DELIVER, "rekey lib --site site --user 1 --out out"] {
            assert_mentions(&sandbox.fails(1, line), &["library changed", "lib/f", change]);
        }
        assert_mentions(&sandbox.fails(1, PLACE), &["library changed"]);
        assert!(!sandbox.exists("out") && !sandbox.exists("site/user-2"));
    }
}

#[test]
fn only_files_that_look_different_are_hashed_again() {
    let sandbox = Sandbox::placed(&[3000, 2000, 1000], "--only 1");
    sandbox.ask("f0");
    let hashed_bytes = |library: &str| {
        let hashed = Arc::new(Mutex::new(0));
        let seen = Arc::clone(&hashed);
        let engine = Engine::new().with_progress(move |progress| {
            if progress.phase == Phase::Hash {
                *seen.lock().unwrap() = progress.done;
            }
        });
        let site = Site::open(sandbox.path(library), sandbox.path("site")).unwrap();
        let (request, mut sent) =
            (Request::read(Source::open(sandbox.path("request")).unwrap()), Vec::new());
        engine.deliver(&site, &[request.unwrap()], &mut sent).unwrap();
        assert_eq!(sent, sandbox.read("broadcast"));
        *hashed.lock().unwrap()
    };
    assert_eq!(hashed_bytes("lib"), 0);
    sandbox.write("lib/added", b"ignored");
    succeeded(sandbox.shell("touch lib/f1"));
    assert_eq!(["lib"; 2].map(hashed_bytes), [2000, 0]);
    copy_files(&sandbox.path("lib"), &sandbox.path("copy"));
    assert_eq!(["copy"; 2].map(hashed_bytes), [6000, 0]);
    for byte in [70, 0] {
        sandbox.edit("site/stamps", |stamps| stamps[byte] ^= 1);
        assert_eq!(["copy"; 2].map(hashed_bytes), [6000, 0]);
    }
    fs::remove_file(sandbox.path("site/stamps")).unwrap();
    sandbox.deliver();
    assert_eq!(hashed_bytes("lib"), 0);
}

#[test]
fn inspect_and_verify_know_every_file() {
    let sandbox = Sandbox::placed(&[300, 200, 100], "--keys 4");
    sandbox.fetch("f0");
    sandbox.ask("f2");
    sandbox.rekey(3);
    let key = sandbox.key_files().remove(0);
    let placement = sandbox.json("inspect site")["placement"].clone();
    for (path, kind, field, value) in [
        ("site", "site", "/users", json!([1, 2, 3])),
        ("site/catalog.json", "catalog", "/layout/slots", json!(2)),
        ("site/stamps", "stamps", "/user", json!(null)),
        (CACHE, "cache", "/keys_left", json!(2)),
        ("site/user-2/data", "cache-data", "/user", json!(2)),
        ("site/user-3/ledger", "ledger", "/user", json!(3)),
        (key.to_str().unwrap(), "key", "/user", json!(1)),
        ("request", "request", "/slots", json!(1)),
        ("broadcast", "broadcast", "/bytes", json!(sandbox.size("broadcast"))),
        ("pack", "key-pack", "/keys", json!(3)),
    ] {
        for command in ["inspect", "verify"] {
            let report = sandbox.json(&format!("{command} {path}"));
            assert_eq!((&report["kind"], &report["placement"]), (&json!(kind), &placement));
            assert_eq!(report.pointer(field), Some(&value), "{path}");
        }
    }
    let cache = sandbox.json(&format!("inspect {CACHE}"));
    assert_eq!(
        (&cache["pending"][0]["demand"], &cache["decoded"][0]["demand"]),
        (&json!("f2"), &json!("f0"))
    );
    assert_mentions(
        &sandbox.ok(&format!("inspect {CACHE}")),
        &["keys left", "pending", "200 B  f1"],
    );

    assert_mentions(&sandbox.fails(1, "inspect lib"), &["neither a site nor a cache"]);
    assert_mentions(&sandbox.fails(1, "verify lib/f0"), &["lib/f0", "veilcast"]);
    assert_mentions(&sandbox.fails(1, "request site f0 --out out"), &["not a cache"]);
    assert_mentions(
        &sandbox.fails(1, "decode site/user-1 request --out out"),
        &["a request, not a broadcast"],
    );
}
