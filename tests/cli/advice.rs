//! No error or warning advises what was just done, or what cannot be done. Each test also shows the
//! advice where it does help.

use std::fs::File;

use crate::common::{Sandbox, assert_mentions, succeeded};

const PLAN: &str = "plan --library lib --users 4 --active 3";

fn warnings(sandbox: &Sandbox, line: &str) -> String {
    String::from_utf8(succeeded(sandbox.command(line).output().unwrap()).stderr).unwrap()
}

#[track_caller]
fn assert_says_but_not(text: &str, said: &str, advice: &str) {
    assert!(text.contains(said) && !text.contains(advice), "{text}");
}

#[test]
fn the_smallest_crowd_is_not_to_be_lowered() {
    let sandbox = Sandbox::with_library(&[100, 50_000]);
    let warned = |crowd| warnings(&sandbox, &format!("{PLAN} --t 1 --tiers 3 --min-crowd {crowd}"));
    assert_mentions(&warned(2), &["not 3", "a lower --min-crowd"]);
    assert_says_but_not(&warned(1), "not 3", "--min-crowd");
}

#[test]
fn a_scheme_with_one_point_is_not_to_lower_its_t() {
    let sandbox = Sandbox::with_library(&[1, 1]);
    assert_mentions(&warnings(&sandbox, &format!("{PLAN} --t 1")), &["too fine", "lower --t"]);
    let warned = warnings(&sandbox, &format!("{PLAN} --scheme single-message"));
    assert_says_but_not(&warned, "too fine", "--t");
}

#[test]
fn too_many_slots_are_not_blamed_on_their_size() {
    let line = "plan --users 4 --active 3 --slots 2000000 --slot-size 1GiB";
    assert_says_but_not(&Sandbox::new().fails(1, line), "lower --slots", "--slot-size");
}

#[test]
fn the_pattern_that_place_advises_leaves_its_own_output_out() {
    let sandbox = Sandbox::with_library(&[100]);
    let place = |flags: &str| {
        let mut command =
            sandbox.command(&format!("place lib --out site --users 1 --active 1 --t 0 {flags}"));
        command.stdout(File::create(sandbox.path("lib/out[1].txt")).unwrap()).output().unwrap()
    };
    let refusal = String::from_utf8(place("--exclude out[1].txt").stderr).unwrap();
    let (_, pattern) = refusal.trim().split_once("add --exclude ").expect(&refusal);
    succeeded(place(&format!("--exclude {}", pattern.trim_matches('\''))));
}

#[test]
fn a_clash_on_standard_output_names_what_can_be_changed() {
    let sandbox = Sandbox::with_library(&[100]);
    let refusal = sandbox.fails(2, &format!("{PLAN} --t 1 --svg - --json"));
    assert_says_but_not(&refusal, "give --svg a file", "--out");

    sandbox.ok("place lib --out site --users 1 --active 1 --t 0");
    let feed = "feed lib --site site --json --out";
    assert_mentions(&sandbox.fails(2, &format!("{feed} -")), &["give --out a file"]);
    let mut command = sandbox.command(&format!("{feed} feed"));
    let refused = command.stdout(File::create(sandbox.path("feed")).unwrap()).output().unwrap();
    assert_eq!(refused.status.code(), Some(2));
    assert_says_but_not(&String::from_utf8_lossy(&refused.stderr), "redirect it", "give --out");
}
