//! `--cache SIZE`: what `plan` recommends is what `place` makes, and it fits.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde_json::json;

use crate::common::{Sandbox, assert_mentions};
use crate::{fetch, plan_command, value_of};

/// The blocks that a folder takes, or its files' lengths on a file system that compresses.
pub fn disk_space(path: &Path) -> u64 {
    let metadata = fs::metadata(path).unwrap();
    let inside =
        fs::read_dir(path).into_iter().flatten().map(|entry| disk_space(&entry.unwrap().path()));
    metadata.len().max(metadata.blocks() * 512) + inside.sum::<u64>()
}

#[test]
fn a_cache_folder_stays_within_its_size_and_decodes() {
    let sizes = [200_000, 199_999, 150_000, 50_000, 200_000, 120_000, 80_000, 200_000, 190_000, 0];
    let (sandbox, library_bytes) =
        (Sandbox::with_library(&sizes), sizes.iter().sum::<usize>() as u64);
    for keys in [1, 3] {
        let mut longest = u64::MAX;
        let mut split = 0;
        for percent in [3, 17, 25, 40, 61, 85, 99, 110] {
            let site = format!("site-{keys}-{percent}");
            let budget = library_bytes * percent / 100;
            let size = if keys == 1 { format!("{percent}%") } else { budget.to_string() };
            let plan = sandbox.json(&format!(
                "plan --users 9 --active 5 --library lib --cache {size} --keys {keys}"
            ));
            let advice = &plan["recommendation"];
            let command = advice["command"].as_str().unwrap().strip_prefix("veilcast ").unwrap();
            let placed = sandbox.json(&format!("{} --only 1,2", command.replace("SITE", &site)));
            assert_eq!(placed["layout"], advice["layout"], "{site}");
            assert_eq!(placed["library"], plan["library"]);

            let planned = |what: &str| advice["bytes"][what].as_u64().unwrap();
            let folder = sandbox.path(&site).join("user-1");
            let fresh = disk_space(&folder);
            fetch(&sandbox, &site, 2);
            let space = fresh.max(disk_space(&folder));
            assert!(
                space <= planned("cache_folder") && planned("cache_folder") <= budget,
                "{site}: {space}"
            );
            if advice["parts"].as_array().unwrap().len() == 2 {
                split += 1;
                assert!(planned("cache") + 48_000 > budget, "{site} leaves room unused");
            }
            assert!((planned("converse")..longest).contains(&planned("broadcast")), "{site}");
            longest = planned("broadcast");
        }
        assert!(split >= 6, "only {split} sizes split their slots");
    }
}

#[test]
fn without_a_library_a_share_is_split_between_two_corners() {
    let sandbox = Sandbox::new();
    let advice = |flags: &str| {
        sandbox.json(&format!("{} {flags}", plan_command((30, 12, 20))))["recommendation"].take()
    };
    let part = |scheme, t, share| json!({ "scheme": scheme, "t": t, "share": share });
    // M = 5 is 10/19 of the way from (25/6, 10/3) to (23/4, 9/4).
    let quarter = advice("--cache 25%");
    assert_eq!(quarter["parts"], json!([part("wedge", 2, "9/19"), part("wedge", 3, "10/19")]));
    assert_eq!([&quarter["memory"], &quarter["load"]], ["5", "105/38"]);
    assert_eq!(advice("--cache 52.5%")["parts"], json!([part("wedge", 6, "1")]));
    assert_eq!(advice("--cache 0%")["parts"], json!([part("uncoded", 0, "1")]));
    assert_eq!(advice("--cache 300%")["load"], "0");
    assert_eq!(advice("--cache 25% --scheme uncoded")["load"], "15");
    assert!(advice("").is_null());

    let in_bytes = advice("--cache 5GiB --slot-size 1GiB");
    let slots = in_bytes["bytes"]["broadcast"].as_f64().unwrap() / f64::from(1 << 30);
    assert!((slots / value_of("105/38") - 1.0).abs() < 1e-3, "{slots}");
    let refusal = sandbox.fails(2, &format!("{} --cache 5GiB", plan_command((30, 12, 20))));
    assert_mentions(&refusal, &["--slot-size", "--library", "25%"]);
}

#[test]
fn smaller_rounds_are_suggested_where_they_send_less() {
    let sandbox = Sandbox::with_library(&[100_000; 40]);
    let plan = |active| {
        sandbox.json(&format!("plan --users 40 --active {active} --library lib --cache 50%"))
    };
    let whole = plan(40)["recommendation"].take();
    let [active, rounds] =
        ["active", "rounds"].map(|field| whole["in_rounds"][field].as_u64().unwrap());
    let round = plan(active)["recommendation"].take();
    let [one, all] = [&whole, &round].map(|advice| advice["bytes"]["broadcast"].as_u64().unwrap());
    assert!(active * rounds >= 40 && all * rounds < one, "{rounds} of {all} against {one}");
    assert!(round["in_rounds"].is_null());
}
