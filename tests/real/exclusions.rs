//! What a library leaves out.

use serde_json::json;
use veilcast::planning::Globs;
use veilcast::{Engine, Library, Memory, Settings};

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::support::{PLACE, failure};

const EXCLUDE: &str = "--exclude .DS_Store --exclude /drafts/ --exclude *.part";

fn littered() -> Sandbox {
    let sandbox = Sandbox::with_library(&[300; 2]);
    for name in [".DS_Store", "sub/.DS_Store", "drafts/a/b", "sub/f2.part"] {
        sandbox.write(format!("lib/{name}"), b"litter");
    }
    sandbox
}

#[test]
fn a_site_remembers_its_patterns_apart_from_its_catalog() {
    let sandbox = littered();
    sandbox.ok(&format!("{PLACE} --only 1 {EXCLUDE}"));
    let clean = Sandbox::placed(&[300; 2], "--only none");
    assert_eq!(sandbox.read("site/catalog.json"), clean.read("site/catalog.json"));
    assert!(!clean.exists("site/exclude.json"));

    sandbox.write("lib/.DS_Store", b"changed by the Finder");
    sandbox.write("lib/new.part", b"new");
    sandbox.fetch("f1");
    let remembered = json!(["*.part", ".DS_Store", "/drafts/"]);
    assert_eq!(sandbox.json(&format!("{PLACE} --only 2"))["excluded"], remembered);
    for path in ["site", "site/exclude.json"] {
        assert_eq!(sandbox.json(&format!("inspect {path}"))["excluded"], remembered);
    }

    sandbox.write("lib/Thumbs.db", b"new");
    assert_mentions(&sandbox.fails(1, PLACE), &["Thumbs.db is new"]);
    assert_mentions(&sandbox.fails(1, &format!("{PLACE} --exclude f1")), &["serves \"f1\""]);
    sandbox.ok(&format!("{PLACE} --exclude Thumbs.db"));
    assert_eq!(
        sandbox.json(PLACE)["excluded"],
        json!(["*.part", ".DS_Store", "/drafts/", "Thumbs.db"])
    );
}

#[test]
fn the_patterns_can_be_edited_and_have_a_version() {
    let sandbox = littered();
    sandbox.ok(&format!("{PLACE} {EXCLUDE}"));
    let text = String::from_utf8(sandbox.read("site/exclude.json")).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    sandbox.write(
        "site/exclude.json",
        &Vec::from_iter(windows.encode_utf16().flat_map(u16::to_le_bytes)),
    );
    sandbox.ok(PLACE);
    for (old, new, fault) in [
        ("\"version\": 1", "\"version\": 2", "upgrade veilcast"),
        ("\"*.part\",", "\"*.part\"", "line 5"),
        ("*.part", "[part", "not a usable pattern"),
    ] {
        sandbox.write("site/exclude.json", text.replace(old, new).as_bytes());
        for line in [PLACE, "verify site"] {
            assert_mentions(&sandbox.fails(1, line), &["site/exclude.json", fault]);
        }
    }
}

#[test]
fn every_command_that_lists_a_library_takes_patterns() {
    let sandbox = littered();
    for line in ["plan --library lib", "demo lib", "bench lib --backend cpu --runs 1"] {
        let line = format!("{line} --users 3 --active 2 --t 1");
        assert_eq!(sandbox.json(&line)["library"]["files"], 6);
        assert_eq!(sandbox.json(&format!("{line} {EXCLUDE}"))["library"]["files"], 2);
        assert_mentions(&sandbox.fails(2, &format!("{line} --exclude [a")), &["usable pattern"]);
    }
    let plan = sandbox.ok(&format!("plan --library lib --users 3 --active 2 --t 1 {EXCLUDE}"));
    assert_mentions(&plan, &["--exclude='*.part' --exclude=.DS_Store"]);
    assert_mentions(&sandbox.fails(1, &format!("{PLACE} --exclude *")), &["no files", "excluded"]);
    let warnings = sandbox.warnings(&format!("{PLACE} --exclude lib/drafts"));
    assert_mentions(&warnings, &["did you mean /drafts?"]);
}

#[test]
fn the_settings_leave_files_out_of_a_library_in_memory() {
    let files = [("a.part", vec![1; 9]), ("b", vec![2; 7]), ("c/d.part", vec![3; 5])];
    let (library, engine) = (Library::from_files(files).unwrap(), Engine::new());
    let mut settings = Settings::new(3, 2, Memory::T(1));
    let only_b = engine.prepare(&Library::from_files([("b", vec![2; 7])]).unwrap(), &settings);
    settings.exclude = Globs::new(["*.part"]).unwrap();
    assert_eq!(library.plan(&settings).unwrap().survey.library_bytes, 7);
    let site = engine.prepare(&library, &settings).unwrap();
    assert_eq!(site.catalog().id(), only_b.unwrap().catalog().id());
}

#[test]
fn an_unreadable_folder_is_skipped_only_if_it_is_the_systems_or_is_excluded() {
    let sandbox = Sandbox::with_library(&[300; 2]);
    succeeded(sandbox.shell("mkdir -m 0 lib/lost+found lib/private"));
    // Root reads anything, so it gives up the capabilities that let it.
    let is_root = rustix::process::geteuid().is_root();
    let humble = if is_root { "setpriv --bounding-set=-dac_override,-dac_read_search" } else { "" };
    if sandbox.can(&format!("{humble} sh -c '! ls lib/private'"), "an unreadable folder") {
        let place = |flags| sandbox.shell(&format!("{humble} \"$0\" {PLACE} {flags}"));
        assert_mentions(&failure(place("")), &["lib/private", "Permission denied", "exclude it"]);
        let warnings = crate::support::stderr(&succeeded(place("--exclude private")));
        assert_mentions(&warnings, &["skipped lost+found"]);
        sandbox.fetch("f0");
    }
    succeeded(sandbox.shell("chmod 700 lib/*"));
}
