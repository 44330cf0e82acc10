//! Files of unequal sizes.

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{CACHE, PLACE};

#[test]
fn hundreds_of_mixed_files_pad_by_under_a_tenth() {
    let size = |dice: &[u8]| usize::from(u16::from_le_bytes([dice[0], dice[1]])) >> (dice[2] % 12);
    let sizes: Vec<usize> = random_bytes(1, 3 * 300).chunks(3).map(size).collect();
    let sandbox = Sandbox::with_library(&sizes);
    let library = &sandbox.json(&format!("{PLACE} --only 1 --keys 4"))["library"];
    let [slots, slot_bytes, padding] =
        ["slots", "slot_bytes", "padding_bytes"].map(|key| library[key].as_u64().unwrap() as usize);
    assert_eq!(slot_bytes, *sizes.iter().max().unwrap());
    assert_eq!(slots * slot_bytes - padding, sizes.iter().sum::<usize>());
    assert!(10 * padding < slots * slot_bytes, "{library}");
    ["f0", "f77", "f150", "f299"].into_iter().for_each(|name| sandbox.fetch(name));
}

#[test]
fn small_files_share_a_slot_unless_each_is_to_have_one() {
    let sandbox = Sandbox::with_library(&[900, 300, 300, 300]);
    assert_eq!(sandbox.json(PLACE)["library"]["slots"], 2);
    let error =
        sandbox.fails(1, &format!("request {CACHE} --combine 1:f0 --combine 2:f1 --out request"));
    assert_mentions(&error, &["\"f1\" shares its slot", "--one-per-slot"]);
    assert_eq!(sandbox.status(), (1, 0, 0));

    let sandbox = Sandbox::with_library(&[900, 300, 300, 300]);
    assert_eq!(sandbox.json(&format!("{PLACE} --one-per-slot"))["library"]["slots"], 4);
    sandbox.ask("--combine 1:f0 --combine 1:f1");
    let mut sum = sandbox.read("lib/f0");
    sum.iter_mut().zip(sandbox.read("lib/f1")).for_each(|(sum, byte)| *sum ^= byte);
    assert_eq!(sandbox.decode(), sum);
}

#[test]
fn a_file_over_several_slots_spends_a_key_for_each() {
    let sandbox = Sandbox::placed(&[2500, 1000, 400], "--slot-size 1000 --keys 2");
    let request = format!("request {CACHE} f0 --out request");
    assert_mentions(&sandbox.fails(1, &request), &["needs 3", "has 2", "veilcast rekey"]);
    assert_eq!(sandbox.status(), (2, 0, 0));

    sandbox.rekey(2);
    sandbox.ok(&format!("import {CACHE} pack"));
    assert_mentions(&sandbox.warnings(&request), &["3 slots", "count is visible"]);
    assert_eq!(sandbox.status(), (1, 1, 0));
    sandbox.fetch("f0");
    let piped = sandbox.shell(&format!("cat broadcast | \"$0\" decode {CACHE} - --out -"));
    assert_eq!(piped.stdout, sandbox.read("lib/f0"));
    assert_eq!(sandbox.warnings(&format!("request {CACHE} f1 --out request")), "");
}

#[test]
fn much_padding_brings_a_slot_size_that_cuts_it() {
    let sandbox = Sandbox::with_library(&[100_000, 60_000, 60_000, 60_000]);
    let warning = sandbox.warnings(PLACE);
    for line in [PLACE, "plan --library lib --users 3 --active 2"] {
        assert_mentions(&sandbox.ok(line), &["30.0% padding"]);
        assert_mentions(&warning, &[sandbox.warnings(line).lines().next().unwrap()]);
    }
    let size = warning.split("--slot-size ").nth(1).unwrap().split(' ').next().unwrap();
    let library = &sandbox
        .json(&format!("place lib --out other --users 3 --active 2 --t 1 --slot-size {size}"))["library"];
    assert!(library["padding_bytes"].as_u64().unwrap() * 19 <= 280_000, "{library}");
}

#[test]
fn sizes_are_taken_as_people_type_them() {
    let sandbox = Sandbox::with_library(&[40_000]);
    let forms = [
        ("10KiB", 10_240),
        ("10 kB", 10_000),
        ("1.5k", 1536),
        ("25%", 10_000),
        ("10GiB", 40_000),
        ("10 GB", 40_000),
        ("1.5g", 40_000),
    ];
    for (index, (size, bytes)) in forms.into_iter().enumerate() {
        let mut place = sandbox.command(&format!(
            "place lib --out {index} --users 1 --active 1 --t 0 --json --slot-size"
        ));
        let report: serde_json::Value =
            serde_json::from_slice(&place.arg(size).output().unwrap().stdout).unwrap();
        assert_eq!(report["library"]["slot_bytes"], bytes, "{size}");
    }
    assert_mentions(&sandbox.fails(2, &format!("{PLACE} --slot-size 1,5G")), &["1,5G", "10GiB"]);
}

/// Other block lengths, as another release may prefer, move the boundary between the parts.
#[test]
fn a_site_takes_more_users_under_any_cache_size_that_it_meets() {
    let sandbox = Sandbox::with_library(&[100_000; 4]);
    let place = |size: &str, user: u32| {
        format!("place lib --out site --users 4 --active 3 --cache {size} --only {user}")
    };
    sandbox.ok(&place("40%", 2));
    let mut catalog: serde_json::Value =
        serde_json::from_slice(&sandbox.read("site/catalog.json")).unwrap();
    for (part, change) in [(0, 60), (1, -60)] {
        let bytes = &mut catalog["parts"][part]["bytes"];
        *bytes = (bytes.as_i64().unwrap() + change).into();
    }
    sandbox.write("site/catalog.json", &crate::forge::rehash(catalog.clone()).0);

    assert_eq!(
        sandbox.json(&place("40%", 1))["layout"]["parts"][0]["bytes"],
        catalog["parts"][0]["bytes"]
    );
    sandbox.fetch("f2");
    for other in ["35%", "45%"] {
        assert_mentions(&sandbox.fails(1, &place(other, 3)), &["other settings"]);
    }
}
