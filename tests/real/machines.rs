//! Limits on a process, file systems that differ from ext4, and root among other users' files.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::inject::STRANGER;
use crate::support::{CACHE, PLACE, failure, stderr};

const DELIVER: &str = "deliver lib request --site site --out broadcast";
const DECODE: &str = "decode site/user-1 broadcast --out decoded";
const REKEY: &str = "rekey lib --site site --user 1 --out pack";
const IMPORT: &str = "import site/user-1 pack";
const FEED: &str = "feed lib --site site --out feed";
const FILL: &str = "fill site/user-1 feed";
const FILL_NEW: &str = "fill cache feed --user 2";
const REQUEST: &str = "request site/user-1 f0 --out request";

#[test]
fn every_command_runs_on_the_threads_that_it_can_get() {
    let sandbox = Sandbox::with_library(&[1_000_000; 3]);
    if !sandbox.can_inject("a limit on threads") {
        return;
    }
    let small = "--size 2MiB --users 3 --active 2";
    for (from, flags) in [(1, ""), (2, ""), (3, "--threads 8")] {
        let fault = format!("clone,?clone3:error=EAGAIN:when={from}+");
        let run = |line: &str| {
            let script = format!(
                "RAYON_NUM_THREADS=4 strace -o trace -e 'inject={fault}' \"$0\" {line} {flags} && \
                 grep -q INJECTED trace"
            );
            assert!(!stderr(&succeeded(sandbox.shell(&script))).contains("panicked"));
        };
        let _ = fs::remove_dir_all(sandbox.path("site"));
        run(PLACE);
        sandbox.ok(REQUEST);
        [DELIVER, DECODE, REKEY, FEED, FILL].into_iter().for_each(run);
        assert!(sandbox.read("decoded") == sandbox.read("lib/f0"));
        run(&format!("demo {small}"));
        run(&format!("bench {small} --backend cpu --runs 1"));
    }
}

#[test]
fn a_real_limit_on_processes_is_no_panic() {
    let sandbox = Sandbox::with_library(&[300_000; 3]);
    if sandbox.give_away("a real limit on processes") {
        sandbox.by_stranger("prlimit --nproc=2", PLACE);
        sandbox.fetch("f0");
    }
}

#[test]
fn running_out_of_memory_or_descriptors_names_the_limit() {
    let sandbox = Sandbox::placed(&[100; 2], "--only 1");
    let error = failure(sandbox.limited("-n 20", &format!("{PLACE} --keys 40")));
    assert_mentions(&error, &["Too many open files", "ulimit -n"]);

    // The catalog is read whole, and this one has just the largest size that is allowed.
    fs::File::create(sandbox.path("huge.json")).unwrap().set_len(512 << 20).unwrap();
    succeeded(sandbox.shell("printf '{\"format\": \"veilcast' 1<> huge.json"));
    if sandbox.can("ulimit -d 100000 && test $(uname) = Linux", "a limit on memory") {
        let error = failure(sandbox.limited("-d 100000", "inspect huge.json"));
        assert_mentions(&error, &["out of memory", "ulimit"]);
    }
}

#[test]
fn threads_leave_room_for_the_work_under_a_limit_on_memory() {
    let sandbox = Sandbox::placed(&[1_000_000; 2], "--only 1");
    sandbox.ok(REQUEST);
    for limit in ["-d 100000", "-v 500000"] {
        if sandbox.can(&format!("ulimit {limit}"), "a limit on memory") {
            succeeded(sandbox.limited(limit, &format!("{DELIVER} --threads 1000")));
        }
    }
}

#[test]
fn without_fsync_outputs_are_written_and_no_key_is_spent() {
    for code in ["EINVAL", "EOPNOTSUPP", "ENOSYS"] {
        let sandbox = Sandbox::with_library(&[300; 2]);
        if !sandbox.can_inject("a file system without fsync") {
            return;
        }
        let run = |line| sandbox.injecting(&[&format!("fsync,fdatasync:error={code}")], line);
        succeeded(run(PLACE));
        succeeded(run(REKEY));
        succeeded(run(FEED));
        for line in [REQUEST, IMPORT, FILL] {
            assert_mentions(&failure(run(line)), &["user-1/ledger", "durable", "local disk"]);
        }
        assert_eq!((sandbox.status(), sandbox.exists("request")), ((1, 0, 0), false));
        sandbox.ok(REQUEST);
        succeeded(run(DELIVER));
        assert_mentions(&stderr(&succeeded(run(DECODE))), &["still lists this request as pending"]);
        assert_eq!(sandbox.read("decoded"), sandbox.read("lib/f0"));
        succeeded(run("plan --users 3 --active 2 --slots 2 --svg plot.svg"));
    }
}

#[test]
fn a_flush_that_loses_bytes_is_still_an_error() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1");
    sandbox.ok(REQUEST);
    if sandbox.can_inject("a disk that fails") {
        let error = failure(sandbox.injecting(&["fsync:error=EIO"], DELIVER));
        assert_mentions(&error, &["broadcast", "Input/output error"]);
        assert!(!sandbox.exists("broadcast"));
    }
}

#[test]
fn without_locks_the_error_names_the_remedy_and_delivery_works() {
    for code in ["ENOLCK", "EOPNOTSUPP", "ENOSYS", "EINVAL", "EPERM"] {
        let sandbox = Sandbox::with_library(&[300; 2]);
        if !sandbox.can_inject("a file system without locks") {
            return;
        }
        let run = |line| sandbox.injecting(&[&format!("flock:error={code}")], line);
        let refused = |line| assert_mentions(&failure(run(line)), &["no working locks", "mount"]);
        refused(PLACE);
        assert!(!sandbox.exists("site"));
        sandbox.ok(&format!("{PLACE} --only 1"));
        sandbox.rekey(1);
        sandbox.ok(FEED);
        [REQUEST, IMPORT, FILL, FILL_NEW].into_iter().for_each(refused);
        sandbox.ask("f0");
        succeeded(sandbox.shell("touch lib/f0"));
        [DELIVER, DECODE].into_iter().for_each(|line| _ = succeeded(run(line)));
        assert!(
            sandbox.read("decoded") == sandbox.read("lib/f0") && sandbox.temporaries().is_empty()
        );
    }
}

#[test]
fn without_links_files_still_get_their_names_and_modes() {
    let sandbox = Sandbox::with_library(&[300; 2]);
    if !sandbox.can_inject("a file system without hard links") {
        return;
    }
    for line in [PLACE, REQUEST, DELIVER, DECODE, DECODE, REKEY, IMPORT, FEED, FILL_NEW] {
        succeeded(sandbox.injecting(&["linkat:error=EPERM"], line));
    }
    assert!(sandbox.read("decoded") == sandbox.read("lib/f0") && sandbox.temporaries().is_empty());
    assert_eq!(fs::metadata(sandbox.path("pack")).unwrap().mode() & 0o777, 0o600);
    sandbox.ok("verify site");
}

/// NFS renames such a file instead, so that its folder cannot be removed.
#[test]
fn no_file_is_removed_while_it_is_open() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1");
    if !sandbox.can_inject("NFS's way of removing open files") {
        return;
    }
    sandbox.fetch("f0");
    sandbox.rekey(1);
    sandbox.ok(FEED);
    for (line, fault) in [
        (FILL, ""),
        (FILL_NEW, ""),
        (PLACE, ""),
        (IMPORT, ""),
        (REQUEST, ""),
        ("place lib --out failed --users 3 --active 2 --t 1", "-e inject=pwrite64:error=ENOSPC"),
        ("demo --size 100KiB --users 3 --active 2", ""),
    ] {
        sandbox.write("site/.veilcast-0123456789abcdef.tmp/left", b"by a killed run");
        sandbox.write(".veilcast-0123456789abcdef.tmp", b"by a killed run");
        sandbox
            .shell(&format!("strace -f -y -o trace -e trace=close,pwrite64 {fault} \"$0\" {line}"));
        let trace = String::from_utf8(sandbox.read("trace")).unwrap();
        // strace marks a file that has no name. Those that never had one are called #INODE.
        let was_removed = |call: &&str| call.contains("(deleted)") && !call.contains("/#");
        assert!(trace.contains("close("));
        assert_eq!(trace.lines().find(was_removed), None, "{line}");
    }
    assert!(!sandbox.exists("failed"));
}

#[test]
fn root_leaves_every_file_with_its_owner() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1 --keys 2");
    sandbox.ask("f1");
    sandbox.decode();
    sandbox.rekey(1);
    sandbox.ok(FEED);
    succeeded(sandbox.shell("rm site/user-1/lock site/stamps site/.veilcast-site.lock"));
    if !sandbox.give_away("root among another user's files") {
        return;
    }
    for line in [
        REQUEST,
        DELIVER,
        DECODE,
        REKEY,
        IMPORT,
        FEED,
        FILL,
        FILL_NEW,
        &format!("{PLACE} --exclude x"),
    ] {
        sandbox.ok(line);
        for entry in walkdir::WalkDir::new(sandbox.path("")).into_iter().flatten() {
            let file = entry.metadata().unwrap();
            let kept = (file.uid(), file.gid()) == (STRANGER, STRANGER);
            assert!(kept || entry.file_name() == "veilcast", "`{line}` took {entry:?}");
        }
    }
    sandbox.by_stranger("", REQUEST);
    sandbox.by_stranger("", "verify site");
    sandbox.by_stranger("sh -c 'umask 177 && exec \"$@\"' -", "fill own feed --user 3");

    if sandbox.can_inject("a file system on which root cannot give files away") {
        let before = sandbox.snapshot(CACHE);
        let output = sandbox.injecting(&["fchown:error=EPERM"], "request site/user-2 f0 --out -");
        assert_mentions(&failure(output), &["locked out", "run as that user"]);
        succeeded(sandbox.injecting(&["fchown:error=EPERM"], DELIVER));
        assert_eq!(sandbox.snapshot(CACHE), before);
    }
}

#[test]
fn a_file_that_was_laid_in_a_common_folder_is_not_given_the_keys() {
    let sandbox = Sandbox::placed(&[300; 2], "--only none");
    let script = format!("mkdir -m 1777 tmp && : > tmp/pack && chown {STRANGER} tmp/pack");
    if sandbox.can(&script, "root among another user's files") {
        sandbox.ok("rekey lib --site site --user 1 --out tmp/pack");
        assert_eq!(fs::metadata(sandbox.path("tmp/pack")).unwrap().uid(), 0);
    }
}

#[test]
fn an_output_can_go_into_a_folder_that_cannot_be_listed() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1");
    succeeded(sandbox.shell("mkdir -m 300 drop"));
    if sandbox.give_away("a drop box") {
        sandbox.by_stranger("", "request site/user-1 f0 --out drop/request");
        sandbox.ok("verify drop/request");
    }
    succeeded(sandbox.shell("chmod 700 drop"));
}

#[test]
fn keys_that_others_can_read_get_a_warning_with_the_remedy() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1");
    sandbox.ask("f0");
    sandbox.rekey(1);
    let lines = [REQUEST, IMPORT, DECODE, "inspect site/user-1", "verify site/user-1"];
    succeeded(sandbox.shell("chmod -R a+rX site/user-1 pack"));
    for line in lines {
        assert_mentions(&sandbox.warnings(line), &["`chmod -R go= site/user-1`"]);
    }
    assert_mentions(&sandbox.warnings(IMPORT), &["`chmod 600 pack`"]);
    succeeded(sandbox.shell("chmod -R go= site/user-1 && chmod 600 pack"));
    sandbox.ask("f0");
    assert!(lines.iter().all(|line| !sandbox.warnings(line).contains("chmod")));
}
