//! What cannot run: `plan` and `place` agree on it, and a refusal names a setting that works.

use std::collections::BTreeMap;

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
    let (sandbox, mut sites) = (Sandbox::with_library(&[30_000; 20]), 0);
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
