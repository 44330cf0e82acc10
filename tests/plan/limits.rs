//! What cannot run: `plan` and `place` agree on it, and a refusal names a setting that works.

use std::collections::BTreeMap;

use veilcast::planning::{Packing, Size};
use veilcast::reports::Advice;
use veilcast::{Engine, Library, Memory, Settings};

use crate::common::{Sandbox, assert_mentions};
use crate::{fetch, point};

/// The flags of `command`, with those of `changes` in their place.
fn changed(command: &str, changes: &str) -> String {
    let words: Vec<&str> = command.split_whitespace().chain(changes.split_whitespace()).collect();
    let flags: BTreeMap<_, _> = words.chunks(2).map(|pair| (pair[0], pair[1])).collect();
    flags.iter().map(|(flag, value)| format!("{flag} {value} ")).collect()
}

#[test]
fn a_refusal_gives_the_planners_reason_and_a_setting_that_works() {
    let sandbox = Sandbox::with_library(&[30_000; 20]);
    let mut sites = 0;
    for (system, scheme, t, limit) in [
        ("--users 30 --active 25", "wedge", 12, "subfiles in a slot"),
        ("--users 300 --active 100", "wedge", 3, "subfiles in a slot"),
        ("--users 300 --active 200", "wedge", 2, "messages in a round"),
        ("--users 300 --active 300", "wedge", 1, "code vector"),
        ("--users 30 --active 12", "mds", 3, "MDS code"),
        ("--users 30 --active 12", "privacy-keys", 10, "subfiles in a slot"),
        ("--users 30 --active 12", "virtual-users", 1, "positions"),
    ] {
        let plan = sandbox.json(&format!("plan --library lib {system}"));
        let listed = point(&plan, scheme, t);
        assert_eq!(listed["runnable"], false);

        let flags = format!("{system} --scheme {scheme} --t {t}");
        let refusal = sandbox.fails(1, &format!("place lib --out refused {flags}"));
        assert_mentions(&refusal, &[limit, listed["why_not"].as_str().unwrap()]);
        assert_eq!(sandbox.fails(1, &format!("plan --library lib {flags}")), refusal);
        assert!(!sandbox.exists("refused"));

        for remedy in refusal.split_once("; use ").unwrap().1.split(", or ") {
            let flags = changed(&flags, remedy.split([',', ':']).next().unwrap());
            sites += 1;
            sandbox.ok(&format!("place lib --out site-{sites} --only 1,2 {flags}"));
            fetch(&sandbox, &format!("site-{sites}"), 2);
        }
    }
}

#[test]
fn a_point_that_is_too_fine_for_the_slots_is_neither_runnable_nor_chosen() {
    let sandbox = Sandbox::new();
    let plan = sandbox.json("plan --users 30 --active 12 --slots 2000 --slot-size 500 --cache 70%");
    let runnable = |t: &u32| point(&plan, "wedge", *t)["runnable"] == true;
    assert_eq!(Vec::from_iter((0..=12).filter(|t| !runnable(t))), [5, 6, 7]);
    let reason = point(&plan, "wedge", 6)["why_not"].as_str().unwrap();
    assert_mentions(reason, &["924 subfiles", "too fine for the slot size"]);
    for part in plan["recommendation"]["layout"]["parts"].as_array().unwrap() {
        assert!(part["subfiles"].as_u64().unwrap() <= 500, "{part}");
    }
}

#[test]
fn the_least_cache_that_a_refusal_names_works() {
    let sandbox = Sandbox::with_library(&[30_000; 3]);
    let refusal = sandbox.fails(1, "plan --users 6 --active 3 --library lib --cache 1KB");
    let least = refusal.split_once("use --cache ").unwrap().1.split(' ').next().unwrap();
    sandbox.ok(&format!("place lib --out site --users 6 --active 3 --only 1 --cache {least}"));
    fetch(&sandbox, "site", 1);
}

#[test]
fn a_slot_size_under_which_a_file_could_not_be_fetched_is_refused() {
    let sandbox = Sandbox::with_library(&[4096; 5]);
    for flags in ["--t 1 --no-privacy", "--t 1 --keys 4096", "--t 2 --demands files"] {
        let flags = format!("--users 4 --active 3 --slot-size 1 {flags}");
        let refusal = sandbox.fails(1, &format!("place lib --out site {flags}"));
        assert_mentions(&refusal, &["never be fetched", "4096 of 20480 slots", "in a header"]);
        assert_eq!(sandbox.fails(1, &format!("plan --library lib {flags}")), refusal);
        assert!(!sandbox.exists("site"));
    }
    // Blank requests stay short.
    sandbox.ok("plan --library lib --users 4 --active 3 --slot-size 1 --scheme uncoded --t 1");
}

#[test]
fn the_library_refuses_it_too_and_names_a_slot_size_that_it_accepts() {
    let engine = Engine::new();
    for (sizes, slot_bytes, memory) in [
        (vec![4 << 20; 5], 1024, Memory::T(1)),
        ([vec![3000; 11_000], vec![4 << 20]].concat(), 1500, Memory::T(2)),
        // The request would just fit, but not the broadcast that answers it.
        (vec![4096, 4096, 4096, 4062], 1, Memory::T(0)),
    ] {
        let file = |(name, &size): (usize, _)| (name.to_string(), vec![0; size]);
        let library = Library::from_files(sizes.iter().enumerate().map(file)).unwrap();
        let mut settings = Settings::new(4, 3, memory);
        settings.packing = Packing::SlotSize(Size::Bytes(slot_bytes));
        let refusal = library.plan(&settings).unwrap_err();
        assert_eq!(engine.prepare(&library, &settings).unwrap_err().advice(), refusal.advice());
        let Some(Advice::SlotSize { bytes, .. }) = refusal.advice() else { panic!("{refusal}") };
        assert!(bytes <= 4 * slot_bytes, "{bytes} is needlessly large");
        settings.packing = Packing::SlotSize(Size::Bytes(bytes));
        library.plan(&settings).unwrap();
    }
}
