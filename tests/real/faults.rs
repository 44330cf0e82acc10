//! Full disks, closed pipes, and libraries that change while they are read.

use std::fs::{self, File};
use std::io::Read;

use veilcast::{Engine, Error, Memory, Phase, Settings};

use crate::common::{Sandbox, assert_mentions, not_run, succeeded};
use crate::support::{CACHE, PLACE, failure, stderr};

/// Each lacks only its `--out`, and writes half a megabyte or more.
const WRITERS: [&str; 3] = [
    "deliver lib request --site site",
    "decode site/user-1 broadcast",
    "rekey lib --site site --user 1",
];

fn with_a_broadcast() -> Sandbox {
    let sandbox = Sandbox::placed(&[1_000_000; 2], "--only 1 --keys 2");
    sandbox.ask("f0");
    sandbox.rekey(1);
    sandbox
}

#[test]
fn a_limit_on_file_size_damages_nothing() {
    let sandbox = with_a_broadcast();
    sandbox.write("old", b"old");
    let before = sandbox.snapshot("");
    for line in WRITERS {
        for out in ["new", "old"] {
            let error = failure(sandbox.limited("-f 100", &format!("{line} --out {out}")));
            assert_mentions(&error, &[out, "File too large"]);
        }
    }
    for line in
        [&format!("import {CACHE} pack"), PLACE, "place lib --out a/b --users 3 --active 2 --t 1"]
    {
        assert_mentions(&failure(sandbox.limited("-f 100", line)), &["File too large"]);
    }
    assert_mentions(
        &failure(sandbox.limited("-f 0", &format!("request {CACHE} f1 --out -"))),
        &["ledger"],
    );
    assert_eq!(sandbox.snapshot(""), before);
    assert!(!sandbox.exists("a") && sandbox.temporaries().is_empty());
}

#[test]
fn a_full_device_is_an_error_and_costs_no_key() {
    let sandbox = with_a_broadcast();
    if !sandbox.can("test -c /dev/full", "a full device") {
        return;
    }
    let request = format!("request {CACHE} f1");
    for line in WRITERS.into_iter().chain([&*request]) {
        for out in ["/dev/full", "- > /dev/full"] {
            let error = failure(sandbox.shell(&format!("\"$0\" {line} --out {out}")));
            assert_mentions(&error, &["No space left"]);
        }
    }
    assert_eq!(sandbox.status(), (0, 2, 0));
    sandbox.fetch("f1");
}

#[test]
fn a_really_full_disk_damages_no_cache() {
    let sandbox = with_a_broadcast();
    let on_a_small_disk =
        "mkdir -p disk && unshare -rm sh -ec 'mount -t tmpfs -o size=3m none disk";
    if !sandbox.shell(&format!("{on_a_small_disk}'")).status.success() {
        return not_run("a really full disk, since this process cannot mount a small one");
    }
    let output = succeeded(sandbox.shell(&format!(
        "{on_a_small_disk}
         fails() {{ \"$0\" \"$@\" && exit 9 || test $? = 1; }}
         cp -r {CACHE} disk/cache
         fails place lib --out disk/site --users 3 --active 2 --t 1
         cat /dev/zero > disk/filler 2> /dev/null || true
         fails request disk/cache f1 --out -
         fails import disk/cache pack
         fails decode disk/cache broadcast --out disk/decoded
         diff -r {CACHE} disk/cache
         \"$0\" decode disk/cache broadcast --out decoded > /dev/null
         ls -A disk' \"$0\""
    )));
    assert_eq!(output.stdout, b"cache\nfiller\n");
    assert_eq!(stderr(&output).matches("No space left").count(), 4, "{}", stderr(&output));
    assert_mentions(&stderr(&output), &["still lists this request as pending"]);
    assert!(sandbox.read("decoded") == sandbox.read("lib/f0"));
}

#[test]
fn a_closed_pipe_is_an_error_and_leaves_the_request_pending() {
    let sandbox = with_a_broadcast();
    for line in WRITERS {
        let mut child = sandbox.spawn(&format!("{line} --out -"));
        child.stdout.take().unwrap().read_exact(&mut [0; 1000]).unwrap();
        assert_mentions(&failure(child.wait_with_output().unwrap()), &["Broken pipe"]);
    }
    let error = failure(
        sandbox.shell(&format!("head -c 300000 broadcast | \"$0\" decode {CACHE} - --out decoded")),
    );
    assert_mentions(&error, &["standard input", "cut short"]);
    assert_eq!((sandbox.status(), sandbox.exists("decoded")), ((1, 1, 0), false));
}

#[test]
fn standard_output_by_another_name_gets_no_report() {
    let sandbox = with_a_broadcast();
    let output =
        succeeded(sandbox.command(&format!("{} --out /dev/stdout", WRITERS[1])).output().unwrap());
    assert!(output.stdout == sandbox.read("lib/f0"));
    succeeded(sandbox.shell(&format!("\"$0\" {} --out /dev/null --json > /dev/null", WRITERS[1])));
}

#[test]
fn a_bad_output_path_costs_no_key() {
    let sandbox = Sandbox::placed(&[100], "--only 1");
    for out in ["missing/request", "lib", "new/"] {
        assert_mentions(&sandbox.fails(1, &format!("request {CACHE} f0 --out {out}")), &[out]);
    }
    assert_eq!(sandbox.status(), (1, 0, 0));
}

#[test]
fn a_file_that_shrinks_or_changes_during_a_delivery_fails_it() {
    for (script, change) in
        [(": > lib/f0", "shrank"), ("printf xx 1<> lib/f0", "written or touched")]
    {
        let sandbox = Sandbox::placed(&[8_000_000], "--only 1 --no-privacy");
        sandbox.ok(&format!("request {CACHE} f0 --out request"));
        // The full pipe holds it up until the file has changed.
        let mut child = sandbox.spawn("deliver lib request --site site --out - --threads 1");
        child.stdout.as_mut().unwrap().read_exact(&mut [0; 1000]).unwrap();
        succeeded(sandbox.shell(script));
        assert_mentions(&failure(child.wait_with_output().unwrap()), &["lib/f0", change]);
    }
}

#[test]
fn a_file_that_shrinks_during_a_placement_leaves_no_site() {
    for phase in [Phase::Hash, Phase::Place] {
        let sandbox = Sandbox::with_library(&[1_000_000]);
        let file = File::options().write(true).open(sandbox.path("lib/f0")).unwrap();
        let engine = Engine::new().with_progress(move |progress| {
            if progress.phase == phase {
                file.set_len(999_999).unwrap();
            }
        });
        let settings = Settings::new(3, 2, Memory::T(1));
        let error = engine
            .place_folder(sandbox.path("lib"), sandbox.path("site"), &settings, 1..=3)
            .unwrap_err();
        assert!(
            matches!(&error, Error::LibraryChanged { file, .. } if file.ends_with("lib/f0")),
            "{error}"
        );
        assert!(!sandbox.exists("site"));
    }
}

#[test]
fn a_pipe_in_place_of_a_stored_file_holds_nothing_up() {
    let sandbox = Sandbox::placed(&[100], "--only 1");
    let trap = ".veilcast-0123456789abcdef.tmp";
    succeeded(
        sandbox.shell(&format!("mkdir {trap} && rm site/stamps && mkfifo site/stamps {trap}/lock")),
    );
    sandbox.fetch("f0");
    for file in ["ledger", "data", "catalog.json"] {
        fs::remove_file(sandbox.path(format!("{CACHE}/{file}"))).unwrap();
        succeeded(sandbox.shell(&format!("mkfifo {CACHE}/{file}")));
        assert_mentions(
            &sandbox.fails(1, &format!("inspect {CACHE}")),
            &[file, "not a regular file"],
        );
    }
}
