//! No output replaces what a command reads or what a site or a cache needs, and no secret is served.

use std::fs;

use veilcast::Site;
use veilcast::running::Guard;

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::support::{CACHE, PLACE, failure};

const DELIVER: &str = "deliver lib request --site site";
const DECODE: &str = "decode site/user-1 broadcast";
const REKEY: &str = "rekey lib --site site --user 1";
const FEED: &str = "feed lib --site site";
const REQUEST: &str = "request site/user-1 f0";

fn with_a_broadcast() -> Sandbox {
    let sandbox = Sandbox::with_library(&[300; 2]);
    sandbox.write("shelf/book", b"served through a link");
    succeeded(sandbox.shell("ln -s ../shelf lib/shelf && mkdir empty && ln -s ../empty lib/empty"));
    sandbox.ok(&format!("{PLACE} --only 1,2 --keys 2 --exclude '*.part'"));
    sandbox.ask("f0");
    sandbox
}

/// Ways to write to `file`, each with what the shell does first.
fn spellings(file: &str) -> [String; 7] {
    [
        format!("COMMAND {file}"),
        format!("COMMAND \"$PWD/site/user-1/../.././{file}\""),
        format!("ln -s {file} alias && COMMAND alias"),
        format!("ln {file} alias && COMMAND alias"),
        format!("COMMAND - >> {file}"),
        format!("COMMAND /dev/stdout 1<> {file}"),
        format!("COMMAND /dev/fd/3 3>> {file}"),
    ]
}

#[test]
fn no_spelling_of_a_path_gets_past_the_guard() {
    let sandbox = with_a_broadcast();
    let key = sandbox.key_files().remove(0);
    let before = sandbox.snapshot("");
    let needed =
        ["lib/f1", "shelf/book", "site/stamps", "site/user-2/ledger", key.to_str().unwrap()];
    for (line, own) in [
        (DELIVER, &["request", "site/catalog.json", "site/exclude.json"][..]),
        (REKEY, &["site/catalog.json"]),
        (FEED, &["site/catalog.json"]),
        (DECODE, &["broadcast", "site/user-1/catalog.json"]),
        (REQUEST, &["site/user-1/data", "site/user-1/lock"]),
    ] {
        for spelling in needed.iter().chain(own).flat_map(|file| spellings(file)) {
            let script = spelling.replace("COMMAND", &format!("\"$0\" {line} --out"));
            let output = sandbox.shell(&script);
            assert_eq!(output.status.code(), Some(1), "{script}");
            assert_mentions(&failure(output), &["cannot write", "choose another name"]);
            let _ = fs::remove_file(sandbox.path("alias"));
        }
    }
    for (script, role) in [
        ("deliver lib - --site site --out request < request", "also an input"),
        ("decode site/user-1 broadcast --request request --out request", "also an input"),
        ("decode site/user-1 broadcast --out site/catalog.json", "a site's own files"),
        ("deliver lib request --site site --out out >> lib/f0", "the library's files"),
    ] {
        assert_mentions(&failure(sandbox.shell(&format!("\"$0\" {script}"))), &[role]);
    }
    let plot = "plan --users 3 --active 2 --library lib --svg shelf/book";
    assert_mentions(&sandbox.fails(2, plot), &["the library's files"]);
    assert_eq!(sandbox.snapshot(""), before);
}

#[test]
fn names_that_a_site_or_a_cache_will_need_are_kept_free() {
    let sandbox = with_a_broadcast();
    succeeded(sandbox.shell("rm site/stamps site/user-2/lock && ln -s site/stamps dangling"));
    for out in ["site/stamps", "dangling", "site/user-3", "site/user-2/lock", "site/user-2/keys/0"]
    {
        assert_mentions(&sandbox.fails(1, &format!("{REQUEST} --out {out}")), &["own files"]);
        assert!(!sandbox.exists(out));
    }
    for out in ["site/user-1", "site/user-1/keys", "site/catalog.json"] {
        let error = sandbox.fails(1, &format!("place lib --out {out} --users 3 --active 2 --t 1"));
        assert_mentions(&error, &["not a site", "did you mean site?"]);
    }
    sandbox.write("album/stamps", b"a collection");
    let error = sandbox.fails(1, "place lib --out album --users 3 --active 2 --t 1");
    assert_mentions(&error, &["album/stamps", "move that away"]);
    assert_eq!(sandbox.snapshot("album").len(), 1);
    assert_eq!(sandbox.read("album/stamps"), b"a collection");
}

#[test]
fn all_other_names_can_be_written_again_and_again() {
    let sandbox = with_a_broadcast();
    sandbox.write("notes/catalog.json", b"{}");
    for out in ["site/out", "site/user-1/out", "lib/new", "notes/catalog.json", "data", "f0"] {
        let decode = format!("{DECODE} --request request");
        for line in [DELIVER, &decode, REQUEST, &decode] {
            sandbox.ok(&format!("{line} --out {out}"));
        }
    }
}

#[test]
fn a_cache_that_has_moved_still_knows_a_whole_copy_of_its_library() {
    let sandbox = with_a_broadcast();
    succeeded(sandbox.shell("cp -RL lib copy && mv site/user-1 cache"));
    for line in ["request cache f0 --out copy/f0", "decode cache broadcast --out copy/f1"] {
        assert_mentions(&sandbox.fails(1, line), &["the library's files"]);
    }
    sandbox.ok("decode cache broadcast --out copy/f0");
    assert_eq!(sandbox.read("copy/f0"), sandbox.read("lib/f0"));
}

#[test]
fn a_secret_is_never_written_where_it_would_be_served() {
    let sandbox = with_a_broadcast();
    succeeded(
        sandbox.shell("ln -s lib way && ln -s lib/pack inward && ln -s ../awaited lib/outward"),
    );
    for out in
        ["lib/pack", "way/pack", "inward", "shelf/pack", "empty/pack", "awaited", "- > lib/new"]
    {
        let error = failure(sandbox.shell(&format!("\"$0\" {REKEY} --out {out}")));
        assert_mentions(&error, &["secret", "outside the library"]);
        assert!(!sandbox.exists(out));
    }
    assert_eq!(sandbox.size("lib/new"), 0);
    sandbox.ok(&format!("{REKEY} --out lib/../pack"));

    let site = Site::open(sandbox.path("lib"), sandbox.path("site")).unwrap();
    let (guard, path) = (Guard::new().site(&site), sandbox.path("lib/pack"));
    assert!(guard.check(&path).is_ok() && guard.check_secret(&path).is_err());
}

#[test]
fn secrets_that_stray_into_a_library_are_skipped() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1");
    sandbox.rekey(1);
    let token = "0".repeat(64);
    let edge = format!(
        "{{\n \"version\": 1,\n \"credentials\": {{\"user\": 1, \"token\": \"{token}\"}}}}"
    );
    let strays = [
        ("film.mkv", sandbox.read("pack")),
        ("key", sandbox.read(&sandbox.key_files()[0])),
        ("ledger", sandbox.read(format!("{CACHE}/ledger"))),
        ("edge-1.json", edge.encode_utf16().flat_map(u16::to_le_bytes).collect()),
    ];
    strays.iter().for_each(|(name, bytes)| sandbox.write(format!("lib/{name}"), bytes));
    let warnings = sandbox.warnings("place lib --out other --users 3 --active 2 --t 1");
    for (name, _) in strays {
        assert_mentions(&warnings, &[&format!("skipped {name}: "), "secret"]);
    }
    assert_eq!(sandbox.read("other/catalog.json"), sandbox.read("site/catalog.json"));
}

#[test]
fn a_site_that_serves_a_pack_already_can_still_add_users() {
    let sandbox = Sandbox::placed(&[300; 2], "--only 1");
    sandbox.rekey(1);
    sandbox.write("lib/pack", &sandbox.read("pack"));
    let files = ["f0", "f1", "pack"].map(|name| (name, sandbox.read(format!("lib/{name}"))));
    let settings = veilcast::Settings::new(3, 2, veilcast::Memory::T(1));
    let library = veilcast::Library::from_files(files).unwrap();
    let old = veilcast::Engine::new().prepare(&library, &settings).unwrap();
    sandbox.write("old/catalog.json", old.catalog().to_json().as_bytes());
    let report = sandbox.json("place lib --out old --users 3 --active 2 --t 1 --only 2");
    assert_eq!((&report["library"]["files"], &report["placed"][0]), (&3.into(), &2.into()));
}

#[test]
fn a_log_in_the_library_is_refused_unless_it_is_excluded() {
    let sandbox = Sandbox::with_library(&[300; 2]);
    let error = failure(sandbox.shell(&format!("\"$0\" {PLACE} > lib/log")));
    assert_mentions(&error, &["own output", "--exclude log"]);
    for flags in ["--only 1 --exclude log", "--only 2"] {
        succeeded(sandbox.shell(&format!("\"$0\" {PLACE} {flags} > lib/log 2>&1")));
    }
    sandbox.fetch("f0");
}
