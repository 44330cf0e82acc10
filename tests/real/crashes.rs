//! Every step that changes the disk is, in turn, the one where the process dies or the disk is full.
//! strace stops the real binary at that system call.

use std::os::unix::process::ExitStatusExt;

use crate::cases::copy_files;
use crate::common::Sandbox;
use crate::support::{CACHE, PLACE, keys_used_once, stderr};
use crate::updates::UPDATE;

/// The `?` is for the calls that some architectures lack.
const STEPS: [&str; 8] = [
    "write",
    "writev",
    "pwrite64",
    "fsync",
    "linkat",
    "?rename,?renameat,?renameat2",
    "?mkdir,mkdirat",
    "?unlink,unlinkat",
];

/// Runs `line` once for each step and fault, each time in a new copy of `start`, and then `check`,
/// which is told whether the command succeeded, failed (`Some`) or was killed (`None`).
fn at_every_step(start: &Sandbox, line: &str, check: impl Fn(&Sandbox, Option<bool>)) {
    if !start.can_inject(&format!("faults at every step of `{line}`")) {
        return;
    }
    let mut faults = 0;
    for fault in ["signal=KILL", "error=ENOSPC"] {
        for calls in STEPS {
            for nth in 1.. {
                let sandbox = Sandbox::new();
                copy_files(&start.path(""), &sandbox.path(""));
                let output = sandbox.shell(&format!(
                    "exec strace -o trace -e 'trace={calls}' -e 'inject={calls}:{fault}:when={nth}' \"$0\" {line}"
                ));
                let killed = output.status.signal() == Some(9);
                assert!(
                    killed || matches!(output.status.code(), Some(0 | 1)),
                    "{}",
                    stderr(&output)
                );
                if !killed
                    && !String::from_utf8(sandbox.read("trace")).unwrap().contains("INJECTED")
                {
                    assert!(output.status.success(), "{}", stderr(&output));
                    break;
                }
                println!("{fault} at {calls} number {nth}: {}", stderr(&output));
                check(&sandbox, (!killed).then(|| output.status.success()));
                faults += 1;
            }
        }
    }
    assert!(faults >= 6, "only {faults} faults were injected");
}

fn assert_sound(sandbox: &Sandbox) {
    veilcast::verify(sandbox.path("site")).unwrap();
}

#[test]
fn a_request_is_on_record_before_it_exists() {
    let start = Sandbox::placed(&[300; 3], "--only 1 --keys 2");
    at_every_step(&start, &format!("request {CACHE} f0 --out first"), |sandbox, succeeded| {
        assert_sound(sandbox);
        assert!(succeeded != Some(true) || sandbox.exists("first"));
        assert!(succeeded != Some(false) || !sandbox.exists("first"));
        sandbox.ok(&format!("request {CACHE} f1 --out second"));
        sandbox.ok(&format!("request {CACHE} f0 --out again"));
        let made = ["first", "second", "again"].into_iter().filter(|name| sandbox.exists(name));
        assert_eq!(keys_used_once(&made.map(|name| sandbox.read(name)).collect::<Vec<_>>()), 2);
        assert!(sandbox.temporaries().is_empty());
    });
}

#[test]
fn an_import_adds_all_its_keys_or_none() {
    let start = Sandbox::placed(&[300; 3], "--only 1");
    start.fetch("f0");
    start.rekey(2);
    at_every_step(&start, &format!("import {CACHE} pack"), |sandbox, succeeded| {
        assert_sound(sandbox);
        let status = sandbox.status();
        assert!(
            status == (2, 0, 0) || (status == (0, 0, 1) && succeeded != Some(true)),
            "{status:?}"
        );
        sandbox.ok(&format!("import {CACHE} pack"));
        assert_eq!((sandbox.status(), sandbox.key_files().len()), ((2, 0, 0), 2));
        assert!(sandbox.temporaries().is_empty());
    });
}

#[test]
fn a_fill_adds_all_its_keys_or_none() {
    let start = Sandbox::placed(&[300; 3], "--only 1");
    start.fetch("f0");
    start.ok("feed lib --site site --for-keys --out feed");
    let fill = format!("fill {CACHE} feed --keys 2 --threads 1");
    at_every_step(&start, &fill, |sandbox, succeeded| {
        assert_sound(sandbox);
        let status = sandbox.status();
        assert!(
            status == (2, 0, 0) || (status == (0, 0, 1) && succeeded != Some(true)),
            "{status:?}"
        );
        sandbox.ok(&fill);
        assert_eq!(sandbox.key_files().len() as u64, status.0 as u64 + 2);
        assert!(sandbox.temporaries().is_empty());
        sandbox.fetch("f1");
    });
}

#[test]
fn a_fill_makes_a_whole_cache_or_none() {
    let start = Sandbox::fed(&[300; 3]);
    let fill = format!("fill {CACHE} feed --user 1 --threads 1");
    at_every_step(&start, &fill, |sandbox, succeeded| {
        assert!(sandbox.exists(CACHE) || succeeded != Some(true));
        assert_sound(sandbox);
        sandbox.ok(&fill);
        sandbox.ok("feed lib --site site --out site/feed");
        assert!(sandbox.temporaries().is_empty());
        sandbox.fetch("f1");
    });
}

#[test]
fn a_site_never_moves_on_without_its_update() {
    let start = Sandbox::placed(&[300; 3], "--only 1");
    start.replace("f0", 200);
    let update = format!("{UPDATE} --out u --threads 1");
    at_every_step(&start, &update, |sandbox, succeeded| {
        assert_sound(sandbox);
        match sandbox.edition("site") {
            0 => assert!(succeeded != Some(true)),
            _ => _ = sandbox.ok("verify u"),
        }
        sandbox.ok(&update);
        sandbox.ok(&format!("apply {CACHE} u"));
        sandbox.fetch("f0");
    });
}

#[test]
fn a_cache_is_wholly_in_one_edition_or_the_next() {
    // The first of these takes a patch, and the second new data.
    for (files, line) in [(40, "apply {} u"), (3, "apply {} u"), (3, "fill {} feed --keys 2")] {
        let start = Sandbox::fed(&vec![3000; files]);
        start.ok(&format!("fill {CACHE} feed --user 1 --keys 3"));
        start.ok(&format!("request {CACHE} f1 --out request"));
        start.replace("f0", 200);
        start.ok(&format!("{UPDATE} --out u"));
        start.ok("feed lib --site site --out feed");
        let line = format!("{} --threads 1", line.replace("{}", CACHE));
        at_every_step(&start, &line, |sandbox, succeeded| {
            assert_sound(sandbox);
            let state = (sandbox.edition(CACHE), sandbox.status());
            assert!(
                state == (1, (2, 0, 0)) || (state == (0, (2, 1, 0)) && succeeded != Some(true)),
                "{state:?}"
            );
            sandbox.ok(&format!("apply {CACHE} u"));
            assert!(
                sandbox.key_files().len() == 2 && !sandbox.exists(format!("{CACHE}/next-edition"))
            );
            sandbox.fetch("f0");
        });
    }
}

#[test]
fn a_request_stays_pending_until_its_file_is_on_disk() {
    let start = Sandbox::placed(&[300; 3], "--only 1");
    start.ask("f0");
    start.write("decoded", b"old");
    at_every_step(
        &start,
        &format!("decode {CACHE} broadcast --out decoded --threads 1"),
        |sandbox, succeeded| {
            assert_sound(sandbox);
            if sandbox.read("decoded") == b"old" {
                assert!(sandbox.status() == (0, 1, 0) && succeeded != Some(true));
            } else {
                assert_eq!(sandbox.read("decoded"), sandbox.read("lib/f0"));
            }
            assert_eq!(sandbox.decode(), sandbox.read("lib/f0"));
            assert!(sandbox.temporaries().is_empty());
        },
    );
}

#[test]
fn a_broadcast_and_a_pack_appear_whole_or_not_at_all() {
    let start = Sandbox::placed(&[300; 3], "--only 1");
    start.ok(&format!("request {CACHE} f0 --out request"));
    for line in ["deliver lib request", "rekey lib --user 1"] {
        at_every_step(
            &start,
            &format!("{line} --site site --out out --threads 1"),
            |sandbox, succeeded| {
                assert_sound(sandbox);
                assert!(succeeded.is_none_or(|succeeded| succeeded == sandbox.exists("out")));
                assert!(!sandbox.exists("out") || veilcast::verify(sandbox.path("out")).is_ok());
            },
        );
    }
}

#[test]
fn a_placement_leaves_no_site_or_one_that_the_next_completes() {
    let start = Sandbox::with_library(&[300; 3]);
    let place = format!("{PLACE} --only 1 --threads 1");
    at_every_step(&start, &place, |sandbox, succeeded| {
        // Once a cache has its name someone may be using it, so even a failure leaves it.
        if sandbox.exists(CACHE) {
            assert_sound(sandbox);
        } else {
            assert!(succeeded.is_none() || (succeeded == Some(false) && !sandbox.exists("site")));
        }
        sandbox.ok(&place);
        assert_sound(sandbox);
        assert!(sandbox.status() == (1, 0, 0) && sandbox.temporaries().is_empty());
    });
}
