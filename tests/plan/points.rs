//! The exact points, and the converse.

use serde_json::{Value, json};
use veilcast::curves::Tradeoff;
use veilcast::{Demands, Memory, Scheme, Settings};

use crate::common::{Sandbox, assert_mentions};
use crate::{plan_command, point, theorems};

fn values(point: &Value) -> [&str; 3] {
    ["memory", "load", "subpacketization"].map(|field| point[field].as_str().unwrap())
}

#[test]
fn the_points_are_those_of_the_theorems() {
    let sandbox = Sandbox::new();
    let rows = theorems();
    assert_eq!(rows.len(), 182);
    for rows in rows.chunk_by(|a, b| a.system() == b.system()) {
        let plan = sandbox.json(&plan_command(rows[0].system()));
        for row in rows {
            assert_eq!(values(point(&plan, row.scheme, row.t)), row.values, "{}", row.scheme);
        }
        let points = plan["points"].as_array().unwrap();
        let in_file = |point: &&Value| rows.iter().any(|row| point["scheme"] == row.scheme);
        assert_eq!(points.iter().filter(in_file).count(), rows.len());

        let slots = rows[0].slots.to_string();
        assert_eq!(values(point(&plan, "virtual-users", 0)), ["0", &slots, "1"]);
        assert_eq!(values(point(&plan, "uncoded", 0)), ["0", &slots, "1"]);
        assert_eq!(values(point(&plan, "uncoded", 1)), [&slots, "0", "1"]);
    }
}

#[test]
fn demands_privacy_and_keys_move_the_points() {
    let sandbox = Sandbox::new();
    for (flags, scheme, t, expected) in [
        ("--demands files", "wedge", 0, ["1", "2", "1"]),
        ("--no-privacy", "wedge", 1, ["1", "1", "3"]),
        ("--no-privacy --demands files", "wedge", 0, ["0", "3", "1"]),
        ("--keys 4", "wedge", 1, ["11/3", "1", "3"]),
        // 18 virtual users, as in Theorem 1: C(18,3) - C(15,3) messages.
        ("--demands files", "virtual-users", 2, ["1/3", "361/153", "153"]),
        // 42 of them, of rank 3: C(42,2) - C(39,2) messages, where the theorem has 19/3 slots.
        ("--demands binary", "virtual-users", 1, ["1/14", "20/7", "42"]),
        ("", "virtual-users", 394_758, ["3", "0", "1"]),
    ] {
        let plan = sandbox.json(&format!("{} {flags}", plan_command((6, 3, 3))));
        assert_eq!(values(point(&plan, scheme, t)), expected, "{flags}");
    }
}

#[test]
fn binomials_outgrow_128_bits() {
    let plan = Sandbox::new().json(&plan_command((1000, 1000, 20)));
    let middle = point(&plan, "wedge", 500);
    let [memory, _, subfiles] = values(middle);
    assert_eq!((memory, subfiles.len()), ("21/2", 300));
    assert!(subfiles.starts_with("270288240945436569") && subfiles.ends_with("799821216320"));
    assert_eq!(middle["runnable"], false);
    assert_eq!(values(point(&plan, "privacy-keys", 500)), values(middle));
}

#[test]
fn the_largest_systems_list_their_ends_and_say_so() {
    let sandbox = Sandbox::new();
    let command = format!("{} --cache 25%", plan_command((1_000_000, 500_000, 1 << 20)));
    let plan = sandbox.json(&command);
    assert!(plan.to_string().len() < 50_000);
    assert_eq!(values(point(&plan, "privacy-keys", 999_999))[1..], ["1/1000000", "1000000"]);
    let omitted: Vec<_> =
        plan["omitted"].as_array().unwrap().iter().map(|o| &o["scheme"]).collect();
    assert_eq!(json!(omitted), json!(["wedge", "mds", "privacy-keys", "virtual-users"]));

    let table = sandbox.ok(&plan_command((1000, 1000, 1000)));
    assert!(table.lines().count() < 50 && table.lines().all(|line| line.len() < 180), "{table}");
    assert_mentions(&table, &["995 points that cannot run", "only the start is listed"]);
}

#[test]
fn the_converse_is_never_above_an_achievable_point() {
    let small = (1..=5).flat_map(|k| (1..=k).flat_map(move |a| (1..=6).map(move |n| (k, a, n))));
    let large = [(6, 3, 3), (10, 5, 3), (30, 12, 20), (30, 25, 20), (100, 40, 500), (200, 200, 7)];
    for (users, active, slots) in small.chain(large) {
        for (&demands, private) in Demands::ALL.iter().flat_map(|d| [(d, true), (d, false)]) {
            let mut settings = Settings::new(users, active, Memory::T(0));
            settings.demands = demands;
            settings.private = private;
            let tradeoff = Tradeoff::new(&settings, slots, None).unwrap();
            let converse = tradeoff.converse();
            for point in Scheme::ALL.iter().flat_map(|&scheme| tradeoff.curve(scheme).points) {
                let bound = converse.load_at(point.memory.to_f64());
                assert!(bound <= point.load.to_f64() + 1e-9, "{tradeoff:?}: {bound} at {point:?}");
            }
            // With no cache it is tight, so it is no empty bound.
            let everything = if private { slots } else { slots.min(active) };
            assert_eq!(converse.load_at(0.0), f64::from(everything));
        }
    }
}
