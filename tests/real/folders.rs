//! Folders as they are.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::os::unix::net::UnixListener;

use crate::common::{Sandbox, assert_mentions, random_bytes, succeeded};
use crate::support::{CACHE, PLACE, failure};

fn names(sandbox: &Sandbox, site: &str) -> Vec<String> {
    let report = sandbox.json(&format!("inspect {site}"));
    report["files"]
        .as_array()
        .unwrap()
        .iter()
        .map(|file| file["name"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn awkward_names_and_sizes_come_back_whole() {
    // As stored, as typed, and the size.
    let files: [(&[u8], &[u8], usize); 12] = [
        (b"a/b/c/d/e/deep", b"./a//b/c/d/e/deep", 5000),
        (b"empty", b"empty", 0),
        (b"one", b"./one", 1),
        (b"two  words .txt ", b"two  words .txt ", 70),
        ("фото/日本語.txt".as_bytes(), "фото/日本語.txt".as_bytes(), 333),
        (b"-rf", b"-rf", 10),
        (b"--json", b"./--json", 11),
        (b"latin\xe9\xff", b"latin\xe9\xff", 12),
        (b"raw\x80", b"raw\\x80", 13),
        (b"line\nbreak\\\"", b"line\nbreak\\\"", 14),
        ("caf\u{e9}".as_bytes(), "cafe\u{301}".as_bytes(), 15),
        ("nai\u{308}ve".as_bytes(), "na\u{ef}ve".as_bytes(), 16),
    ];
    let sandbox = Sandbox::new();
    if !sandbox.can("touch \"$(printf '\\351')\"", "names that are not UTF-8") {
        return;
    }
    for (stored, _, size) in files {
        sandbox.write(
            OsStr::from_bytes(&[b"lib/", stored].concat()),
            &random_bytes(size as u64, size),
        );
    }
    sandbox.ok(&format!("{PLACE} --only 1 --keys 12"));
    for (_, typed, size) in files {
        let mut request = sandbox.command(&format!("request {CACHE}"));
        succeeded(
            request.arg(OsStr::from_bytes(typed)).args(["--out", "request"]).output().unwrap(),
        );
        sandbox.deliver();
        assert_eq!(sandbox.decode(), random_bytes(size as u64, size));
    }
}

#[test]
fn libraries_of_next_to_nothing_work_or_say_why_not() {
    for sizes in [&[0][..], &[0, 0], &[1], &[1, 0, 1]] {
        Sandbox::placed(sizes, "--only 1").fetch("f0");
    }
    let sandbox = Sandbox::new();
    assert_mentions(&sandbox.fails(1, PLACE), &["lib", "No such file"]);
    fs::create_dir_all(sandbox.path("lib/only/folders")).unwrap();
    assert_mentions(&sandbox.fails(1, PLACE), &["lib", "no files"]);
    assert!(!sandbox.exists("site"));
}

#[test]
fn a_mistyped_name_gets_the_nearest_and_costs_no_key() {
    let sandbox = Sandbox::with_library(&[100]);
    sandbox.write("lib/films/trailer.mkv", b"film");
    sandbox.ok(PLACE);
    for typo in ["films/trialer.mkv", "trailer.mkv", "lib/films/trailer.mkv", "Films/Trailer.MKV"] {
        let error = sandbox.fails(1, &format!("request {CACHE} {typo} --out request"));
        assert_mentions(&error, &["did you mean \"films/trailer.mkv\"?"]);
    }
    assert_eq!((sandbox.status(), sandbox.exists("request")), ((1, 0, 0), false));
}

#[test]
fn links_are_followed_and_loops_and_special_files_are_skipped() {
    let sandbox = Sandbox::with_library(&[100]);
    sandbox.write("lib/sub/inner", b"inner");
    sandbox.write("elsewhere/shelf/book", b"book");
    sandbox.write("elsewhere/diary", b"not for the library");
    let followed = [("f0", "lib/alias"), ("../elsewhere/shelf", "lib/shelf")];
    let skipped = [
        ("..", "lib/sub/up"),
        (".", "lib/here"),
        ("..", "lib/above"),
        ("/", "lib/root"),
        ("..", "lib/shelf/beside"),
        ("pong", "lib/ping"),
        ("ping", "lib/pong"),
        ("nowhere", "lib/broken"),
        ("/dev/zero", "lib/zeros"),
    ];
    followed
        .iter()
        .chain(&skipped)
        .for_each(|(target, link)| symlink(target, sandbox.path(link)).unwrap());
    succeeded(sandbox.shell("mkfifo lib/pipe"));
    let _socket = UnixListener::bind(sandbox.path("lib/socket")).unwrap();

    let warnings = sandbox.warnings(&format!("{PLACE} --keys 2"));
    for path in skipped.iter().map(|link| link.1).chain(["lib/pipe", "lib/socket"]) {
        assert_mentions(&warnings, &[&format!("skipped {}:", &path[4..])]);
    }
    assert_eq!(names(&sandbox, "site"), ["alias", "f0", "shelf/book", "sub/inner"]);
    sandbox.fetch("alias");
    sandbox.fetch("shelf/book");
}

#[test]
fn sites_and_caches_are_never_served() {
    let sandbox = Sandbox::with_library(&[500, 400]);
    for user in [1, 2] {
        sandbox.ok(&format!("place lib --out lib/a/site --users 3 --active 2 --t 1 --only {user}"));
    }
    assert_eq!(names(&sandbox, "lib/a/site"), ["f0", "f1"]);
    sandbox.ok("request lib/a/site/user-2 f1 --out request");
    sandbox.ok("deliver lib request --site lib/a/site --out lib/broadcast");
    sandbox.ok("decode lib/a/site/user-2 lib/broadcast --out decoded");
    assert_eq!(sandbox.read("decoded"), sandbox.read("lib/f1"));

    fs::rename(sandbox.path("lib/a/site/user-1"), sandbox.path("lib/moved")).unwrap();
    assert_mentions(&sandbox.warnings(PLACE), &["skipped a/site", "skipped moved", "secret"]);
    assert_eq!(names(&sandbox, "site"), ["broadcast", "f0", "f1"]);
    let error = sandbox.fails(2, "place lib/moved --out other --users 3 --active 2 --t 1");
    assert_mentions(&error, &["lib/moved is a cache"]);
    assert_mentions(
        &sandbox.fails(2, "place lib --out lib/. --users 3 --active 2 --t 1"),
        &["own folder"],
    );
}

#[test]
fn a_hundred_thousand_files_need_no_more_than_256_descriptors() {
    let sandbox = Sandbox::with_library(&[100_000]);
    for folder in 0..100 {
        fs::create_dir(sandbox.path(format!("lib/{folder}"))).unwrap();
        for file in 0..1000 {
            let name = format!("lib/{folder}/{file}");
            fs::write(sandbox.path(&name), &name).unwrap();
        }
    }
    for line in [
        &format!("{PLACE} --only 1 --threads 8"),
        &format!("request {CACHE} 73/512 --out request"),
        "deliver lib request --site site --out broadcast --threads 8",
        &format!("decode {CACHE} broadcast --out decoded"),
    ] {
        succeeded(sandbox.limited("-n 256", line));
    }
    assert_eq!(sandbox.read("decoded"), b"lib/73/512");
}

#[test]
fn hundreds_of_caches_and_keys_need_no_more_either() {
    let sandbox = Sandbox::with_library(&[50; 300]);
    for line in [
        "place lib --out site --users 300 --active 2 --t 1 --only 1-70 --keys 3",
        "rekey lib --site site --user 1 --keys 300 --out pack",
        &format!("import {CACHE} pack"),
        "verify site",
    ] {
        succeeded(sandbox.limited("-n 256", line));
    }
    assert_eq!(sandbox.status(), (303, 0, 0));
}

/// At t = 0 and without privacy nothing is cached, and the broadcast goes through a pipe, so the
/// test stores next to nothing.
#[test]
fn a_file_past_4_gib_comes_back_whole() {
    const SIZE: u64 = (4 << 30) + 12_345;
    let sandbox = Sandbox::with_library(&[0]);
    let file = File::options().read(true).write(true).open(sandbox.path("lib/f0")).unwrap();
    for offset in [0, (1 << 31) - 500, (1 << 32) - 500, SIZE - 1000] {
        file.write_all_at(&random_bytes(offset, 1000), offset).unwrap();
    }
    sandbox.ok("place lib --out site --users 1 --active 1 --t 0 --no-privacy");
    sandbox.ok(&format!("request {CACHE} f0 --out request"));

    /// Compares what is written with the file.
    struct Same(File, u64, Vec<u8>);
    impl Write for Same {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.2.resize(bytes.len(), 0);
            self.0.read_exact_at(&mut self.2, self.1)?;
            assert!(self.2 == bytes, "wrong bytes after {}", self.1);
            self.1 += bytes.len() as u64;
            Ok(bytes.len())
        }

        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }
    let mut deliver = sandbox.spawn("deliver lib request --site site --out - --threads 1");
    let stream = veilcast::Source::stream("the pipe", deliver.stdout.take().unwrap());
    let (cache, mut same) =
        (veilcast::Cache::open(sandbox.path(CACHE)).unwrap(), Same(file, 0, Vec::new()));
    let engine = veilcast::Engine::builder().threads(1).build().unwrap();
    crate::heap::within(8 << 20, || {
        engine.decode(&cache, veilcast::Broadcast::open(stream).unwrap(), &mut same).unwrap()
    });
    succeeded(deliver.wait_with_output().unwrap());
    assert_eq!(same.1, SIZE);
}

#[test]
fn a_file_that_cannot_be_read_is_named_and_not_left_out() {
    let sandbox = Sandbox::with_library(&[100, 100]);
    // Root reads anything, so it gives up the capabilities that let it.
    let is_root = rustix::process::geteuid().is_root();
    let humble = if is_root { "setpriv --bounding-set=-dac_override,-dac_read_search" } else { "" };
    if sandbox.shell(&format!("chmod 0 lib/f1 && {humble} sh -c '! cat lib/f1'")).status.success() {
        assert_mentions(
            &failure(sandbox.shell(&format!("{humble} \"$0\" {PLACE}"))),
            &["lib/f1", "Permission denied"],
        );
        assert!(!sandbox.exists("site"));
    } else {
        crate::common::not_run("an unreadable library file, since this process can read anything");
    }
}
