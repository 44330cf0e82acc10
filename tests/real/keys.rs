//! The life of a key.

use std::fs;

use crate::common::{Sandbox, assert_mentions};
use crate::support::{CACHE, PLACE, keys_used_once, ticket_and_vector};

const IMPORT: &str = "import site/user-1 pack";
const DECODE: &str = "decode site/user-1 broadcast --out decoded";

#[test]
fn a_cache_asks_day_after_day_without_new_data() {
    let sandbox = Sandbox::placed(&[9000; 12], "--only 1");
    let (data, mut requests) = (sandbox.read(format!("{CACHE}/data")), Vec::new());
    for day in 0..5 {
        sandbox.fetch(&format!("f{}", day % 2));
        requests.push(sandbox.read("request"));
        let error = sandbox.fails(1, &format!("request {CACHE} f3 --out none"));
        assert_mentions(&error, &["veilcast rekey", "--user 1", "veilcast import"]);
        sandbox.rekey(1);
        assert!(sandbox.size("pack") * 10 < data.len() as u64);
        let imported = sandbox.json(IMPORT);
        assert_eq!(imported, serde_json::json!({ "added": 1, "freed": 1, "keys_left": 1 }));
        assert_eq!(sandbox.key_files().len(), 1);
    }
    assert_eq!(keys_used_once(&requests), 5);
    assert!(sandbox.read(format!("{CACHE}/data")) == data && !sandbox.exists("none"));
}

#[test]
fn importing_a_pack_again_revives_no_key() {
    let sandbox = Sandbox::placed(&[500; 3], "--keys 0");
    sandbox.rekey(2);
    fs::copy(sandbox.path("pack"), sandbox.path("old")).unwrap();
    let import_old = |status| {
        assert_mentions(&sandbox.warnings(&format!("import {CACHE} old")), &["already imported"]);
        assert_eq!(sandbox.status(), status);
    };
    sandbox.ok(IMPORT);
    import_old((2, 0, 0));
    sandbox.ask("f0");
    import_old((1, 1, 0));
    sandbox.decode();
    sandbox.fetch("f1");
    import_old((0, 0, 2));
    sandbox.rekey(1);
    assert_eq!(sandbox.json(IMPORT)["freed"], 2);
    import_old((1, 0, 0));
    assert_eq!(sandbox.key_files().len(), 1);
}

#[test]
fn asking_again_repeats_a_request_only_while_it_is_pending() {
    let sandbox = Sandbox::placed(&[500; 3], "--keys 3");
    sandbox.ask("f0");
    let first = sandbox.read("request");
    sandbox.ok(&format!("request {CACHE} f1 --out other"));
    sandbox.ask("./f0");
    assert_eq!((sandbox.read("request"), sandbox.status()), (first.clone(), (1, 2, 0)));
    sandbox.decode();
    sandbox.ask("f0");
    assert_ne!(sandbox.read("request"), first);
    assert_eq!(sandbox.status(), (0, 2, 1));
}

#[test]
fn a_broadcast_decodes_until_an_import_frees_its_key() {
    let sandbox = Sandbox::placed(&[500; 3], "--keys 2");
    sandbox.ask("f1");
    fs::rename(sandbox.path("broadcast"), sandbox.path("late")).unwrap();
    sandbox.ask("f0");
    for _ in 0..3 {
        sandbox.ok(&format!("{DECODE} --request request"));
        assert_eq!(sandbox.read("decoded"), sandbox.read("lib/f0"));
    }
    sandbox.rekey(1);
    sandbox.ok(IMPORT);
    assert_mentions(&sandbox.fails(1, DECODE), &["broadcast", "freed", "new request"]);
    sandbox.ok(&format!("decode {CACHE} late --out decoded"));
    assert_eq!(sandbox.read("decoded"), sandbox.read("lib/f1"));
}

#[test]
fn one_of_several_answered_requests_is_chosen_by_name_or_by_file() {
    let sandbox = Sandbox::placed(&[500; 3], "--keys 2");
    ["f0", "f2"]
        .into_iter()
        .for_each(|name| _ = sandbox.ok(&format!("request {CACHE} {name} --out {name}")));
    sandbox.ok("deliver lib f0 f2 --site site --out broadcast");
    assert_mentions(&sandbox.fails(1, DECODE), &["--name", "--request"]);
    for (flag, name) in [("--name", "f0"), ("--request", "f2")] {
        sandbox.ok(&format!("{DECODE} {flag} {name}"));
        assert_eq!(sandbox.read("decoded"), sandbox.read(format!("lib/{name}")));
    }
}

#[test]
fn keys_for_another_user_or_placement_are_refused() {
    let sandbox = Sandbox::placed(&[500; 3], "");
    let before = sandbox.snapshot(CACHE);
    sandbox.ok("rekey lib --site site --user 2 --out pack");
    assert_mentions(&sandbox.fails(1, IMPORT), &["pack", "user 2, not user 1"]);
    sandbox.ok("place lib --out other --users 4 --active 2 --t 1 --only 1");
    sandbox.ok("rekey lib --site other --user 1 --out pack");
    assert_mentions(&sandbox.fails(1, IMPORT), &["pack", "another placement"]);
    assert_eq!(sandbox.snapshot(CACHE), before);
}

#[test]
fn nothing_replaces_a_cache() {
    let sandbox = Sandbox::placed(&[500; 3], "--only 1 --keys 2");
    sandbox.ask("f0");
    let before = sandbox.snapshot(CACHE);
    assert_mentions(&sandbox.warnings(PLACE), &["kept the existing cache of user(s) 1"]);
    assert_mentions(
        &sandbox.fails(1, "place lib --out site --users 3 --active 2 --t 0"),
        &["other settings"],
    );
    for own in ["data", "ledger", "catalog.json"] {
        let error = sandbox.fails(1, &format!("decode {CACHE} broadcast --out {CACHE}/{own}"));
        assert_mentions(&error, &["a cache's own files"]);
    }
    fs::remove_file(sandbox.path("site/catalog.json")).unwrap();
    sandbox.write("lib/new", b"another library");
    assert_mentions(&sandbox.fails(1, PLACE), &[CACHE, "never replaces"]);
    assert_eq!(sandbox.snapshot(CACHE), before);
}

#[test]
fn the_server_refuses_two_requests_from_copies_of_one_key() {
    let sandbox = Sandbox::placed(&[500; 3], "");
    crate::cases::copy_files(&sandbox.path(CACHE), &sandbox.path("copy"));
    sandbox.ok(&format!("request {CACHE} f0 --out first"));
    sandbox.ok("request copy f1 --out second");
    let error = sandbox.fails(1, "deliver lib first second --site site --out broadcast");
    assert_mentions(&error, &["first", "second", "same key", "backup"]);
}

#[test]
fn a_damaged_key_is_got_rid_of_by_deleting_it() {
    let sandbox = Sandbox::placed(&[500; 3], "--keys 3");
    sandbox.ask("f0");
    let ticket = hex::encode(ticket_and_vector(&sandbox.read("request")).0);
    let (spent, unspent): (Vec<_>, Vec<_>) =
        sandbox.key_files().into_iter().partition(|key| key.ends_with(&ticket));
    sandbox.edit(&spent[0], |key| *key.last_mut().unwrap() ^= 1);
    assert_mentions(&sandbox.fails(1, DECODE), &[&ticket, "delete this key's file"]);

    [&spent[0], &unspent[1]]
        .into_iter()
        .for_each(|key| fs::remove_file(sandbox.path(key)).unwrap());
    assert_eq!(sandbox.status(), (1, 0, 0));
    assert_mentions(&sandbox.fails(1, &format!("verify {CACHE}")), &["which is gone"]);
    sandbox.fetch("f0");
    sandbox.ok(&format!("verify {CACHE}"));
}

#[test]
fn damaged_data_and_a_damaged_ledger_are_mended_as_the_manual_says() {
    let sandbox = Sandbox::placed(&[500; 3], "");
    let take_from_spare = |file| {
        fs::copy(
            sandbox.path(format!("spare/user-1/{file}")),
            sandbox.path(format!("{CACHE}/{file}")),
        )
        .unwrap()
    };
    sandbox.write("spare/catalog.json", &sandbox.read("site/catalog.json"));
    sandbox.ok("place lib --out spare --users 3 --active 2 --t 1 --only 1 --keys 0");
    sandbox.ask("f0");
    sandbox.edit(format!("{CACHE}/data"), |data| data[400] ^= 1);
    assert_mentions(&sandbox.fails(1, DECODE), &["user-1/data", "copy the file `data`"]);
    take_from_spare("data");
    assert_eq!(sandbox.decode(), sandbox.read("lib/f0"));

    sandbox.edit(format!("{CACHE}/ledger"), |ledger| ledger[60] ^= 1);
    assert_mentions(&sandbox.fails(1, DECODE), &["user-1/ledger", "never restore an older ledger"]);
    take_from_spare("ledger");
    sandbox.rekey(1);
    sandbox.ok(IMPORT);
    assert_eq!(sandbox.key_files().len(), 1);
    sandbox.fetch("f1");
}
