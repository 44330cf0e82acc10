//! A site that the planner chose remembers its plan, and its users keep to it.

use serde_json::Value;

use crate::budget::disk_space;
use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::generated::Dice;
use crate::warnings;

fn mixed() -> Sandbox {
    let sizes = Dice::new(2).sizes(80, 60_000.0, 0.8);
    Sandbox::with_library(&Vec::from_iter(sizes.iter().map(|&size| size as usize)))
}

/// The files that are not pinned, as `inspect` lists them.
fn sent_files(sandbox: &Sandbox) -> Vec<Value> {
    let site = sandbox.json("inspect site");
    let is_sent = |file: &&Value| {
        site["tiers"][file["tier"].as_u64().unwrap() as usize - 1]["pinned"] == false
    };
    site["files"].as_array().unwrap().iter().filter(is_sent).cloned().collect()
}

#[track_caller]
fn fetch(sandbox: &Sandbox, cache: &str, name: &str) -> u64 {
    let slots = sandbox.json(&format!("request {cache} {name} --out request"))["slots"].take();
    sandbox.ok("deliver lib request --site site --out broadcast");
    sandbox.ok(&format!("decode {cache} broadcast --out file"));
    assert!(sandbox.read("file") == sandbox.read(format!("lib/{name}")), "{name}");
    slots.as_u64().unwrap()
}

fn keys_left(sandbox: &Sandbox) -> Vec<u64> {
    let stocks = sandbox.json("inspect cache")["keys_by_tier"].take();
    stocks.as_array().unwrap().iter().filter_map(|stock| stock["left"].as_u64()).collect()
}

#[test]
fn a_pool_is_stocked_within_its_budget_through_requests_and_updates() {
    let sandbox = mixed();
    let flags = "--users 40 --cache 40% --tiers auto --requests-per-second 20";
    let advice = sandbox.json(&format!("plan --library lib {flags}"))["recommendation"].take();
    let command = advice["command"].as_str().unwrap().replace("SITE", "site");
    let placed =
        sandbox.json(&format!("{} --only none", command.strip_prefix("veilcast ").unwrap()));
    for field in ["tiers", "classes", "forecast"] {
        assert_eq!(placed[field], advice[field], "{field}");
    }
    let plan = sandbox.json("inspect site")["plan"].take();
    let [budget, stock] = [&plan["cache_bytes"], &plan["keys"][0]].map(|it| it.as_u64().unwrap());
    let classes = plan["classes"].as_array().unwrap();
    assert!(classes.len() > 1, "{plan}");

    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("feed lib --site site --for-keys --out keys");
    assert_eq!(sandbox.json("fill cache feed --user 7")["added"], stock);
    assert!((budget * 9 / 10..=budget).contains(&disk_space(&sandbox.path("cache"))));
    let files = sent_files(&sandbox);
    for file in files.iter().step_by(9) {
        let slots = fetch(&sandbox, "cache", file["name"].as_str().unwrap());
        assert!(file["slots"] == slots && classes.contains(&slots.into()));
        let filled = sandbox.json("fill cache keys");
        assert_eq!(
            [&filled["added"], &filled["freed"], &filled["keys_left"]],
            [slots, slots, stock]
        );
    }
    // A pending request keeps its keys, and they count.
    let name = files[0]["name"].as_str().unwrap();
    assert_eq!(warnings(&sandbox, &format!("request cache {name} --out request")), "");
    assert_eq!(sandbox.json("fill cache keys")["added"], 0);

    for index in 0..20 {
        sandbox.write(
            format!("lib/new{index}"),
            &random_bytes(500 + index, 1 + 9000 * index as usize),
        );
    }
    sandbox.ok("update lib --site site --out update");
    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("fill cache feed");
    assert!(keys_left(&sandbox)[0] < stock, "the library has grown");
    assert!(disk_space(&sandbox.path("cache")) <= budget);
    assert_eq!(sandbox.json("inspect cache")["plan"], plan);
    for name in ["new0", "new7"] {
        assert!(classes.contains(&fetch(&sandbox, "cache", name).into()));
    }
}

#[test]
fn each_tier_has_its_own_stock_and_its_own_feed() {
    let sandbox = Sandbox::with_library(&[vec![9000; 200], vec![300_000; 20]].concat());
    sandbox.ok("place lib --out site --users 40 --cache 40% --tiers 2 --only none");
    sandbox.ok("feed lib --site site --out feed");
    sandbox.ok("fill cache feed --user 1");
    let full = keys_left(&sandbox);
    assert!(full.len() == 2 && full[0] > full[1], "{full:?}");
    for tier in [1, 2] {
        let file = sent_files(&sandbox).into_iter().find(|file| file["tier"] == tier).unwrap();
        fetch(&sandbox, "cache", file["name"].as_str().unwrap());
    }

    let feed = |tier| format!("feed lib --site site --for-keys --tier {tier} --out tier-{tier}");
    assert_eq!(sandbox.json(&feed(1))["tier"], 1);
    sandbox.ok(&feed(2));
    assert!(sandbox.size("tier-1") < 200 * 9000 + 60_000);
    assert_eq!(sandbox.json("verify tier-2")["tier"], 2);
    sandbox.ok("fill cache tier-1");
    assert_eq!(keys_left(&sandbox), [full[0], full[1] - 1]);
    sandbox.ok("fill cache tier-2");
    assert_eq!(keys_left(&sandbox), full);
    // All the keys work, the new ones too.
    for file in sent_files(&sandbox).iter().filter(|file| file["tier"] == 2).take(full[1] as usize)
    {
        fetch(&sandbox, "cache", file["name"].as_str().unwrap());
    }

    assert_mentions(&sandbox.fails(2, &feed(9)), &["tier 9"]);
    assert_mentions(&sandbox.fails(1, "fill other tier-1 --user 2"), &["whole feed"]);
    sandbox.ok("place lib --out site --only 3");
    assert_mentions(&sandbox.fails(1, "fill site/user-3 tier-1"), &["first feed"]);
}

#[test]
fn adding_users_reads_the_site() {
    let sandbox = mixed();
    let flags = "--users 9 --cache 40% --tiers auto";
    let first =
        sandbox.json(&format!("place lib --out site {flags} --requests-per-second 0.1 --only 1"));
    // With this load the planner would choose otherwise.
    let busy = format!("{flags} --requests-per-second 900");
    assert_ne!(
        sandbox.json(&format!("plan --library lib {busy}"))["active"],
        first["layout"]["active"]
    );
    for (user, flags) in [(2, ""), (3, &busy)] {
        let placed = sandbox.json(&format!("place lib --out site {flags} --only {user}"));
        for field in ["placement", "keys", "cache_folder_bytes"] {
            assert_eq!(placed[field], first[field], "{field}");
        }
    }
    fetch(&sandbox, "site/user-3", sent_files(&sandbox)[0]["name"].as_str().unwrap());
    for flags in
        ["--users 8", "--cache 30%", "--no-privacy", "--pin f1", "--tiers auto --min-crowd 60"]
    {
        let error = sandbox.fails(1, &format!("place lib --out site {flags} --only 4"));
        assert_mentions(&error, &["other settings"]);
    }

    sandbox.ok("place lib --out by-hand --users 4 --active 3 --t 1 --only 1");
    assert_eq!(sandbox.json("place lib --out by-hand --only 2")["placed"][0], 2);
    assert_mentions(&sandbox.fails(2, "place lib --out new --cache 25%"), &["--users"]);
}
