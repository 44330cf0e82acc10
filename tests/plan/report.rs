//! What people see: the text, the plot, and the errors.

use crate::common::{Sandbox, assert_mentions};
use crate::plan_command;

#[test]
fn a_library_without_a_cache_size_gets_advice_on_a_stated_assumption() {
    let sandbox = Sandbox::with_library(&[900_000, 500_000, 500_000, 500_000, 500_000, 500_000]);
    let text =
        sandbox.ok("plan --users 6 --active 3 --library lib --demands files --slot-size 500KB");
    let facts =
        ["assuming a cache of 25%", "padding", "broadcast", "unicast", "converse", "one more key"];
    assert_mentions(&text, &facts);
    let command =
        "place lib --out SITE --users 6 --active 3 --cache 25% --demands files --slot-size 500KB";
    assert_mentions(&text, &["peak load, not the total traffic", command]);
    assert_mentions(&sandbox.ok("plan --users 6 --active 3 --library lib"), &["--slot-size"]);
    assert!(
        !sandbox.ok("plan --users 6 --active 3 --library lib --no-privacy").contains("more key")
    );

    let tiny = Sandbox::with_library(&[10, 0]).ok("plan --users 6 --active 3 --library lib");
    assert_mentions(&tiny, &["assuming t = 0", "--t 0"]);
}

#[test]
fn the_plot_in_the_manual_is_what_its_command_draws() {
    let sandbox = Sandbox::new();
    sandbox.ok(&format!("{} --cache 25% --svg plot.svg", plan_command((30, 12, 20))));
    let drawn = String::from_utf8(sandbox.read("plot.svg")).unwrap();
    assert!(drawn == include_str!("../../docs/img/tradeoff-30-12-20.svg"), "draw it again");
}

#[test]
fn plots_of_odd_systems_stay_small_and_on_the_canvas() {
    let sandbox = Sandbox::new();
    for (system, flags) in [
        ((1, 1, 1), "--demands files"),
        ((6, 3, 3), "--no-privacy --t 1"),
        ((5, 5, 2), "--demands binary --keys 9"),
        ((1000, 100, 5000), "--cache 10%"),
        ((1_000_000, 1_000_000, 3), ""),
    ] {
        let svg = sandbox.ok(&format!("{} {flags} --svg -", plan_command(system)));
        assert!(svg.starts_with("<svg") && svg.len() < 100_000, "{system:?}");
        assert_mentions(&svg, &["wedge", "converse", "subpacketization"]);
        let lines = svg.split("points=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
        for pixel in lines.flat_map(str::split_whitespace) {
            let (x, y) = pixel.split_once(',').unwrap();
            let [x, y] = [x, y].map(|coordinate| coordinate.parse::<i32>().unwrap());
            assert!((100..=1550).contains(&x) && (130..=800).contains(&y), "{system:?}: {pixel}");
        }
    }
}

#[test]
fn wrong_arguments_are_named() {
    let sandbox = Sandbox::new();
    for (status, flags, phrase) in [
        (2, "--users 6 --active 3", "--slots"),
        (2, "--users 6 --active 3 --slots 3 --library lib", "cannot be used with"),
        (2, "--users 3 --active 6 --slots 3", "--active"),
        (2, "--users 6 --active 3 --slots 0", "at least 1"),
        (2, "--users 6 --active 3 --slots 3 --t 4", "t from 0 to 3"),
        (2, "--users 6 --active 3 --slots 3 --slot-size 10%", "in bytes"),
        (2, "--users 6 --active 3 --slots 3 --slot-size 0", "less than one byte"),
        (2, "--users 6 --active 3 --slots 3 --svg - --json", "standard output"),
        (1, "--users 1000001 --active 3 --slots 3", "limit"),
        (1, "--users 6 --active 3 --slots 4000000000 --slot-size 1", "limit"),
        (1, "--users 6 --active 3 --library absent", "absent"),
        (1, "--users 6 --active 3 --slots 3 --svg absent/plot.svg", "absent"),
    ] {
        assert_mentions(&sandbox.fails(status, &format!("plan {flags}")), &[phrase]);
    }
}

#[test]
fn demands_of_files_alone_are_recommended_wherever_there_are_pads() {
    let sandbox = Sandbox::with_library(&[50_000; 6]);
    let plan = |flags: &str| format!("plan --users 6 --active 3 --t 1 {flags}");
    for (flags, suggested) in [
        ("--slots 6", true),
        ("--library lib --demands binary", true),
        ("--library lib --demands files", false),
        ("--library lib --no-privacy", false),
    ] {
        let demands = sandbox.json(&plan(flags))["recommendation"]["suggested_demands"].take();
        assert_eq!(demands.as_str(), suggested.then_some("files"), "{flags}");
        assert_eq!(sandbox.ok(&plan(flags)).contains("use --demands files"), suggested, "{flags}");
    }
    let text = sandbox.ok(&plan("--library lib"));
    let command = text.trim_end().rsplit_once("veilcast ").unwrap().1;
    assert_eq!(sandbox.json(command)["layout"]["demands"], "files");
}

#[test]
fn a_file_that_needs_more_keys_than_a_cache_has_is_pointed_out() {
    let sandbox = Sandbox::with_library(&[60_000, 10_000]);
    let plan = "plan --users 6 --active 3 --library lib --t 1 --slot-size 10KB";
    assert_mentions(&sandbox.ok(&format!("{plan} --keys 5")), &["spans 6 slots", "has 5"]);
    for enough in ["--keys 6", "--no-privacy"] {
        assert!(!sandbox.ok(&format!("{plan} {enough}")).contains("spans"));
    }
}
