//! Files that earlier releases wrote, which every later one must open, decode and add to.
//!
//! To add a case, list it in `cases.rs` and run `cargo test --test golden -- --ignored`.

#![cfg(feature = "cli")]

mod cases;
#[path = "../common/mod.rs"]
mod common;
mod edition_cases;
mod editions;
mod feeds;
mod fourth;
mod spec;
mod third;

use std::path::{Path, PathBuf};

use cases::{CASES, Case, USER, copy_files, files_under};
use common::{Sandbox, not_run, succeeded};

fn golden(case: &Case) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/files").join(case.name)
}

fn copy_of(case: &Case) -> Sandbox {
    let sandbox = Sandbox::new();
    copy_files(&golden(case), &sandbox.path(""));
    sandbox
}

fn decode(sandbox: &Sandbox, user: u32, shards: &str) -> Vec<u8> {
    sandbox.ok(&format!("decode site/user-{user} {shards} --out decoded"));
    sandbox.read("decoded")
}

#[test]
fn the_document_is_enough_to_decode_them() {
    assert_eq!(spec::container::crc64_nvme(b"123456789"), 0xAE8B_1486_0A79_9888);
    for case in CASES {
        let folder = golden(case);
        let paths =
            |names: Vec<String>| names.iter().map(|name| folder.join(name)).collect::<Vec<_>>();
        let (cache, pack) = (folder.join(format!("site/user-{USER}")), folder.join("pack"));
        let decoded = spec::decode(&cache, &paths(case.broadcasts()), &paths(case.requests()));
        assert!(decoded == case.expected(), "{}", case.name);
        let pack = pack.exists().then_some(&*pack);
        let keys = spec::check_pack_and_stamps(&folder.join("site"), USER as usize, pack);
        assert_eq!(keys, if pack.is_some() { 2 } else { 0 });
    }
}

#[test]
fn the_cases_cover_every_scheme_and_memory_sharing() {
    let layout = |case| {
        spec::catalog::Catalog::parse(
            &std::fs::read(golden(case).join("site/catalog.json")).unwrap(),
        )
        .parts
    };
    let layouts: Vec<_> = CASES.iter().map(layout).collect();
    for scheme in veilcast::Scheme::ALL {
        assert!(layouts.iter().flatten().any(|part| part.scheme == scheme.name()), "{scheme}");
    }
    assert!(layouts.iter().any(|parts| parts.len() == 2));
}

#[test]
fn they_verify_and_decode() {
    for case in CASES {
        let (sandbox, cache) = (copy_of(case), format!("site/user-{USER}"));
        for file in files_under(&sandbox.path("")).into_iter().chain(["site".into()]) {
            veilcast::verify(sandbox.path(file)).unwrap();
        }
        let before = sandbox.json(&format!("inspect {cache}"));
        assert_eq!(before["pending"].as_array().unwrap().len(), 1);

        ask(&sandbox, case, "again");
        assert_eq!(sandbox.read("again"), sandbox.read(format!("request-{USER}")));
        assert!(
            decode(&sandbox, USER, &case.broadcasts().join(" ")) == case.expected(),
            "{}",
            case.name
        );

        if sandbox.exists("pack") {
            let imported = sandbox.json(&format!("import {cache} pack"));
            assert_eq!(
                (&imported["added"], &imported["freed"]),
                (&2.into(), &before["pending"][0]["slots"])
            );
        }
    }
}

#[test]
fn a_later_release_adds_users_and_sends_the_same_bytes() {
    for case in CASES {
        let sandbox = copy_of(case);
        if case.write_library(&sandbox.path("lib")).is_err() {
            return not_run(
                "adding users to the golden sites, since file names here must be UTF-8",
            );
        }
        deliver(&sandbox, case);
        for shard in case.broadcasts() {
            assert!(
                sandbox.read(&shard) == std::fs::read(golden(case).join(&shard)).unwrap(),
                "{}",
                case.name
            );
        }

        let placed =
            sandbox.json(&format!("place lib --out site {} --only 1,{USER}", case.settings));
        assert_eq!((&placed["placed"][0], &placed["kept"][0]), (&1.into(), &USER.into()));
        sandbox.ok("request site/user-1 日本 --out new");
        sandbox.ok(&format!("deliver lib new request-{USER} --site site --out shared"));
        assert!(decode(&sandbox, USER, "shared") == case.expected(), "{}", case.name);
        assert_eq!(decode(&sandbox, 1, "shared"), case.contents(6));
    }
}

fn ask(sandbox: &Sandbox, case: &Case, out: &str) {
    let mut command = sandbox.command(&format!("request site/user-{USER} --out {out}"));
    match case.demand {
        [(_, file)] => _ = command.arg(cases::name(*file)),
        terms => {
            for &(coefficient, file) in terms {
                command.arg(format!("--combine={coefficient}:{}", cases::name(file).display()));
            }
        }
    }
    succeeded(command.output().unwrap());
}

fn deliver(sandbox: &Sandbox, case: &Case) {
    let (requests, count) = (case.requests().join(" "), case.shards);
    for (out, shard) in case.broadcasts().iter().zip(1..) {
        sandbox
            .ok(&format!("deliver lib {requests} --site site --shard {shard}/{count} --out {out}"));
    }
}

#[test]
#[ignore = "writes the files of new cases into the source tree"]
fn write_new_cases() {
    for case in CASES.iter().filter(|case| !golden(case).exists()) {
        let sandbox = Sandbox::new();
        let remove = |name: &str| std::fs::remove_dir_all(sandbox.path(name)).unwrap();
        let place =
            |user| sandbox.json(&format!("place lib --out site {} --only {user}", case.settings));
        case.write_library(&sandbox.path("lib")).unwrap();
        let needs_keys = place(1)["keys"] != 0;
        remove("site/user-1");
        if let Some(block_bytes) = case.block_bytes {
            let text = String::from_utf8(sandbox.read("site/catalog.json")).unwrap();
            let mut catalog = spec::catalog::Catalog::parse(text.as_bytes());
            let field = |bytes| format!("\"block_bytes\":{bytes}}}");
            let text = text.replace(&field(catalog.parts[0].block_bytes), &field(block_bytes));
            catalog.parts[0].block_bytes = block_bytes;
            let text = text.replace(&hex::encode(&catalog.placement), &hex::encode(catalog.hash()));
            sandbox.write("site/catalog.json", text.as_bytes());
        }
        let rekey =
            |user| sandbox.ok(&format!("rekey lib --site site --user {user} --keys 2 --out pack"));
        for &user in [case.others, &[USER]].concat().iter() {
            place(user);
            if case.shards > 1 {
                rekey(user);
                sandbox.ok(&format!("import site/user-{user} pack"));
            }
        }
        for user in case.others {
            sandbox.ok(&format!("request site/user-{user} b.bin --out request-{user}"));
            remove(&format!("site/user-{user}"));
        }
        ask(&sandbox, case, &format!("request-{USER}"));
        if needs_keys {
            rekey(USER);
        }
        deliver(&sandbox, case);
        remove("lib");
        for lock in ["site/.veilcast-site.lock", &format!("site/user-{USER}/lock")] {
            std::fs::remove_file(sandbox.path(lock)).unwrap();
        }
        copy_files(&sandbox.path(""), &golden(case));
    }
}
