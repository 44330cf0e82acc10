//! What people expect of a Unix command.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::support::{CACHE, PLACE, failure, stderr};

#[test]
fn a_listing_ends_quietly_when_its_reader_has_gone() {
    let sandbox = Sandbox::placed(&[100; 2], "--only 1");
    for line in [
        "inspect site",
        "verify site --json",
        "plan --users 3 --active 2 --slots 2",
        "completions bash",
        "request site/user-1 f0 --out request",
        "--help",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = succeeded(sandbox.command(line).stdout(writer).output().unwrap());
        assert_eq!(stderr(&output), "", "{line}");
    }
    if sandbox.can("test -c /dev/full", "a report to a full device") {
        assert_mentions(&failure(sandbox.shell("\"$0\" inspect site > /dev/full")), &["No space"]);
    }
}

#[test]
fn a_dash_is_standard_input_for_any_single_file() {
    let sandbox = Sandbox::placed(&[100_000; 2], "--only 1");
    sandbox.ask("f0");
    sandbox.rekey(2);
    for file in ["request", "broadcast", "pack", "site/catalog.json", "site/user-1/data"] {
        for command in ["inspect", "verify"] {
            let expected = sandbox.ok(&format!("{command} {file} --json"));
            for script in ["\"$0\" COMMAND - < FILE", "cat FILE | \"$0\" COMMAND /dev/stdin"] {
                let script = script.replace("COMMAND", command).replace("FILE", file);
                let output = succeeded(sandbox.shell(&format!("{script} --json")));
                assert_eq!(output.stdout, expected.as_bytes(), "{script}");
            }
        }
        let error = failure(sandbox.shell(&format!("head -c 90 {file} | \"$0\" verify -")));
        assert_mentions(&error, &["standard input is not usable"]);
    }
    assert_mentions(&sandbox.fails(1, "request - f0 --out out"), &["a folder is needed"]);
}

/// Node.js and ssh leave the streams that they share with a child so.
#[test]
fn standard_streams_may_be_non_blocking() {
    let sandbox = Sandbox::placed(&[1_000_000; 2], "--only 1");
    sandbox.ask("f0");
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    theirs.set_nonblocking(true).unwrap();
    let end = || OwnedFd::from(theirs.try_clone().unwrap());
    let mut command = sandbox.command(&format!("decode {CACHE} - --out -"));
    let mut child =
        command.stdin(end()).stdout(end()).stderr(std::process::Stdio::null()).spawn().unwrap();
    drop((command, theirs));
    let (mut feeder, mut decoded) = (ours.try_clone().unwrap(), Vec::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(std::time::Duration::from_millis(100));
            feeder.write_all(&sandbox.read("broadcast")).unwrap();
            feeder.shutdown(std::net::Shutdown::Write).unwrap();
        });
        ours.read_to_end(&mut decoded).unwrap();
    });
    assert!(child.wait().unwrap().success() && decoded == sandbox.read("lib/f0"));
}

#[test]
fn a_path_that_is_one_level_off_gets_the_likely_fix() {
    let sandbox = Sandbox::with_library(&[100; 2]);
    sandbox.write("lib/sub/f2", b"deep");
    sandbox.ok(&format!("{PLACE} --only 1"));
    sandbox.ask("f0");
    let settings = "--out site --users 3 --active 2 --t 1";
    for (line, fix) in [
        ("request site f0 --out out", "did you mean site/user-1?"),
        ("request site/user-2 f0 --out out", "there is no folder site/user-2"),
        ("import site/user-1/keys request", "did you mean site/user-1?"),
        ("decode site/user-1/data broadcast --out out", "did you mean site/user-1?"),
        ("verify site/user-1/keys", "did you mean site/user-1?"),
        ("inspect .", "did you mean ./site?"),
        ("deliver lib request --site . --out out", "did you mean ./site?"),
        ("rekey lib --user 1 --site site/catalog.json --out out", "did you mean site?"),
        ("deliver . request --site site --out out", "did you mean ./lib?"),
        ("rekey lib/sub --user 1 --site site --out out", "did you mean lib?"),
        (&format!("place lib/sub {settings}"), "did you mean lib?"),
        (&format!("place lib/f0 {settings}"), "give the folder that holds the files"),
        ("deliver site request --site lib --out out", "swapped"),
        ("deliver site/user-1/keys request --site site --out out", "is it the right folder?"),
        ("deliver lib lib --site site --out out", "name a file, such as lib/NAME"),
        ("decode site/user-1 broadcast --out lib", "name a file, such as lib/NAME"),
        ("decode site/user-1 broadcast --out a/b/c", "there is no folder a"),
        ("decode site/user-1 broadcast --out=~/out", "$HOME"),
    ] {
        assert_mentions(&sandbox.fails(1, line), &[fix]);
    }
}

#[test]
fn a_request_does_not_go_through_the_whole_stock_of_keys() {
    let sandbox = Sandbox::placed(&[100; 3], "--only 1 --keys 50");
    if !sandbox.can_inject("the system calls of a request") {
        return;
    }
    // The first request after a change to the stock lists it, if the clock has ticked since.
    std::thread::sleep(std::time::Duration::from_millis(20));
    sandbox.fetch("f0");
    let request = format!("strace -y -o trace \"$0\" request {CACHE} f1 --out request");
    succeeded(sandbox.shell(&request));
    let trace = String::from_utf8(sandbox.read("trace")).unwrap();
    let on_keys: Vec<_> = trace.lines().filter(|call| call.contains("user-1/keys")).collect();
    assert!((1..25).contains(&on_keys.len()), "{on_keys:#?}");
    assert!(!on_keys.iter().any(|call| call.starts_with("getdents")), "{on_keys:#?}");
}
