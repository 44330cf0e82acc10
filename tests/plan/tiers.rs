//! How files are divided into tiers, pinned and bundled.

use serde_json::Value;
use veilcast::planning::{Demands, Globs, Plan, Size, Tiering};
use veilcast::{Memory, Settings};

use crate::common::{Sandbox, assert_mentions};
use crate::generated::{Dice, library, library_of};
use crate::warnings;

pub fn tiered(tiers: Tiering, cache: f64) -> Settings {
    let mut settings = Settings::new(30, 8, Memory::Cache(Size::Share(cache)));
    settings.tiers = tiers;
    settings.demands = Demands::Files;
    settings
}

/// The crowds of the tiers that are sent, and the files that are pinned.
fn crowds(plan: &Plan) -> (Vec<usize>, usize) {
    let (pinned, sent): (Vec<_>, Vec<_>) =
        plan.tiers.iter().zip(&plan.tier_surveys).partition(|(tier, _)| tier.is_pinned());
    (sent.iter().map(|tier| tier.1.crowd).collect(), pinned.first().map_or(0, |tier| tier.1.files))
}

#[test]
fn heavy_tailed_libraries_cost_a_small_multiple_of_their_files() {
    for (seed, spread) in [(1, 1.3), (2, 1.6), (3, 2.0)] {
        let library = library(&Dice::new(seed).sizes(5000, 6000.0, spread));
        let plan = library.plan(&tiered(Tiering::Auto, 0.25)).unwrap();
        let costs = &plan.costs;
        let whole = library.plan(&tiered(Tiering::One, 0.25)).unwrap();
        assert!(costs.alone < 2 * costs.file && costs.in_full_rounds < costs.file, "{costs:?}");
        assert!(whole.costs.alone > 20 * costs.file, "{:?}", whole.costs);
        assert_eq!(crowds(&plan).0.into_iter().min(), costs.smallest_crowd);
        assert!(costs.smallest_crowd >= Some(16));
        let ceiling = plan.survey.library_bytes / 4;
        assert!((ceiling * 98 / 100..=ceiling).contains(&plan.cache_folder_bytes));
        assert_eq!(plan, library.plan(&tiered(Tiering::Auto, 0.25)).unwrap());
    }
}

#[test]
fn any_library_keeps_its_ceiling_and_its_crowd() {
    let mut dice = Dice::new(4);
    for case in 0..60 {
        let count = 1 + dice.below(if case % 6 == 0 { 400 } else { 60 });
        let spread = dice.share();
        let mut sizes = dice.sizes(count, [3.0, 2e4, 1e9][case % 3], 2.0 * spread);
        sizes[0] *= (case % 2) as u64;
        let tiers = [Tiering::Auto, Tiering::AtMost(1 + dice.below(70) as u32)][dice.below(2)];
        let ceiling = 200_000 + (1.2 * dice.share() * sizes.iter().sum::<u64>() as f64) as u64;
        let mut settings = tiered(tiers, 0.0);
        settings.memory = Memory::Cache(Size::Bytes(ceiling));
        settings.min_crowd = 1 + dice.below(20) as u32;
        settings.keys = dice.below(4) as u32;
        settings.private = case % 5 > 0;
        if case % 4 == 0 {
            settings.popularity = (0..9).map(|n| (format!("f{}", dice.below(count)), n)).collect();
        }
        let plan = library(&sizes).plan(&settings).unwrap();
        let (sent, pinned) = crowds(&plan);
        assert!(plan.cache_folder_bytes <= ceiling, "case {case}");
        assert!(
            sent.iter().all(|&crowd| crowd >= count.min(settings.min_crowd as usize)),
            "{case}"
        );
        assert_eq!(sent.iter().sum::<usize>() + pinned, count, "case {case}");
        if let Tiering::AtMost(most) = tiers {
            assert!(sent.len() <= most as usize && (pinned == 0 || case % 4 == 0), "case {case}");
        }
    }
}

#[test]
fn tiers_end_where_the_sizes_jump_and_auto_pins_a_giant() {
    let sizes = [vec![10_000; 300], vec![200_000; 40], vec![3_000_000; 20]].concat();
    let plan = library(&sizes).plan(&tiered(Tiering::AtMost(3), 0.25)).unwrap();
    assert_eq!(crowds(&plan), (vec![300, 40, 20], 0));

    let library = library(&[vec![100_000; 500], vec![9_000_000]].concat());
    assert_eq!(crowds(&library.plan(&tiered(Tiering::Auto, 0.25)).unwrap()), (vec![500], 1));
    assert_eq!(
        crowds(&library.plan(&tiered(Tiering::AtMost(2), 0.25)).unwrap()),
        (vec![485, 16], 0)
    );
}

#[test]
fn popular_files_are_pinned_and_a_busy_tier_gets_the_cache() {
    let library = library(&[vec![100_000; 200], vec![1_000_000; 20]].concat());
    let mut settings = tiered(Tiering::AtMost(2), 0.25);
    settings.popularity = [("f7", 900), ("f8", 800), ("f9", 1)].into_iter().collect();
    let plan = library.plan(&settings).unwrap();
    assert!(
        plan.tiers.last().unwrap().is_pinned() && plan.tier_surveys.last().unwrap().share > 0.99
    );

    let mut held = |busy: std::ops::Range<usize>| {
        settings.popularity = busy.map(|file| (format!("f{file}"), 1000)).collect();
        let plan = library.plan(&settings).unwrap();
        plan.tiers[0].cache_bytes()
    };
    assert!(held(0..200) > 4 * held(200..220));
}

#[test]
fn a_bundle_counts_as_one_and_leaves_its_pinned_files_out() {
    let files = (0..20).flat_map(|title| {
        let segments = (0..10).map(move |n| (format!("films/{title}/hd/seg{n}.ts"), 5000));
        segments.chain([(format!("films/{title}/index.m3u8"), 300)])
    });
    let mut settings = Settings::new(4, 2, Memory::T(1));
    settings.bundle = Globs::new(["films/*", "hd", "music/*"]).unwrap();
    settings.pin = Globs::new(["*.m3u8", "*.html"]).unwrap();
    let plan = library_of(files).unwrap().plan(&settings).unwrap();
    assert_eq!((crowds(&plan), plan.layout.slot_bytes()), ((vec![20], 20), 50_000));
    assert_eq!((plan.bundles.len(), plan.bundles[2].to_string()), (20, "films/10".to_owned()));
    assert_eq!([plan.idle_pins, plan.idle_bundles], [["*.html"], ["music/*"]]);
}

#[test]
fn the_command_that_plan_prints_places_what_it_planned_and_adds_users_later() {
    let sizes = Dice::new(5).sizes(60, 9000.0, 1.2);
    let sandbox = Sandbox::with_library(&Vec::from_iter(sizes.iter().map(|&size| size as usize)));
    for name in ["a", "b"] {
        sandbox.write(format!("lib/set/{name}"), &[7; 900]);
    }
    let flags = "--cache 40% --tiers 3 --min-crowd 9 --pin f1 --bundle set";
    let plan = format!("plan --users 6 --active 3 --library lib {flags}");
    let advice = sandbox.json(&plan)["recommendation"].take();
    let command = advice["command"].as_str().unwrap().strip_prefix("veilcast ").unwrap();
    for user in [2, 1] {
        let placed = sandbox.json(&format!("{command} --only {user}"));
        assert_eq!(placed["new_catalog"], user == 2);
        for field in ["tiers", "costs", "bundles", "layout"] {
            assert_eq!(placed[field], advice[field], "{field}");
        }
    }
    assert_eq!(advice["layout"]["demands"], "files");
    assert_eq!(advice["tiers"].as_array().map(Vec::len), Some(4));
    crate::fetch(&sandbox, "SITE", 2);
    let space = crate::budget::disk_space(&sandbox.path("SITE/user-1"));
    assert!(space <= advice["bytes"]["cache_folder"].as_u64().unwrap());

    let crowd = format!("hides among at least {} files", advice["costs"]["smallest_crowd"]);
    for line in [&plan, &format!("{command} --only none"), &format!("demo lib {flags}")] {
        assert_mentions(&sandbox.ok(line), &[&crowd, "in 3 tiers", "pinned", "full round"]);
    }
    let bench: Value = sandbox.json(&format!("bench lib {flags} --backend cpu --runs 1"));
    assert_eq!(bench["backends"][0]["verified_files"], 8);
}

#[test]
fn flags_that_cannot_do_what_they_say_are_refused_or_warned_of() {
    let sandbox = Sandbox::with_library(&[vec![3000; 10], vec![50_000; 10]].concat());
    sandbox.write("lib/set/a", &[1; 30_000]);
    let plan = |flags: &str| format!("plan --users 6 --active 3 --library lib {flags}");
    for (status, flags, phrases) in [
        (2, "--tiers 0", &["auto"][..]),
        (2, "--tiers 2 --slot-size 1MB", &["cannot be used with"]),
        (2, "--tiers 2 --min-crowd 0", &["--min-crowd"]),
        (1, "--t 1 --bundle set --slot-size 10KB", &["\"set\"", "--slot-size 30000"]),
        (1, "--cache 10% --pin f1?", &["pinned files", "--cache"]),
    ] {
        assert_mentions(&sandbox.fails(status, &plan(flags)), phrases);
    }
    let warned = warnings(&sandbox, &plan("--t 1 --tiers 2 --pin lib/f1 --bundle f2"));
    let expected =
        ["1 tier, not 2", "--min-crowd", "lib/f1 matches no file", "f2 matches no folder"];
    assert_mentions(&warned, &expected);
    assert!(
        !warnings(&sandbox, &plan("--t 1 --tiers 2 --min-crowd 10 --pin f1")).contains("not 2")
    );
    assert_mentions(&sandbox.ok(&plan("--t 1 --pin *")), &["every file is pinned"]);
}
