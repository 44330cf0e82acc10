//! What the planner says that requests cost, beside what real ones do.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use veilcast::planning::{Demands, Globs, Packing, Scheme, Size, Tiering};
use veilcast::{Cache, Demand, Engine, Library, Memory, Request, Settings};

use crate::bytes::seeded_engine;
use crate::common::{Sandbox, assert_mentions};
use crate::generated::{Dice, library, library_of};
use crate::warnings;

const ACTIVE: usize = 3;
/// Who asks together with whom is drawn this often, for the mean to settle.
const SHUFFLES: usize = 6;

/// The mean real broadcast: for one request, for a share of a full round, and for K' requests at once.
/// Every thing is asked for by every user.
fn real(library: &Library, settings: &Settings, things: &[String]) -> [f64; 3] {
    let engine = seeded_engine(!0);
    let mut dice = Dice::new(1);
    let site = engine.prepare(library, settings).unwrap();
    let slots = |name| site.catalog().find(name).unwrap().slots();
    let keys = things.iter().map(slots).sum::<usize>() as u32;
    let ask_for_all = |user: usize| -> Vec<Request> {
        let cache: Cache = engine.place(&site, user as u32, keys).unwrap();
        things.iter().map(|name| cache.request(&Demand::file(name)).unwrap()).collect()
    };
    let requests: Vec<Vec<Request>> = (1..=ACTIVE).map(ask_for_all).collect();
    let count = requests[0].len();
    let deliver = |picks: &[usize]| {
        let batch = picks.iter().zip(&requests).map(|(&pick, own)| own[pick].clone());
        engine.deliver(&site, &Vec::from_iter(batch), io::sink()).unwrap().bytes as f64
    };
    let mean =
        |bytes: &mut dyn FnMut(usize) -> f64| (0..count).map(bytes).sum::<f64>() / count as f64;
    let mut shuffled = || {
        let mut order = Vec::from_iter(0..count);
        for last in 1..count {
            order.swap(last, dice.below(last + 1));
        }
        order
    };
    let at_random = [(); SHUFFLES].map(|()| {
        let orders = [(); ACTIVE].map(|()| shuffled());
        mean(&mut |index| deliver(&orders.each_ref().map(|order| order[index])))
    });
    [
        mean(&mut |index| deliver(&[index])),
        mean(&mut |index| deliver(&[index; ACTIVE])) / ACTIVE as f64,
        at_random.iter().sum::<f64>() / SHUFFLES as f64,
    ]
}

#[track_caller]
fn assert_close(case: &str, planned: u64, real: f64) {
    assert!((planned as f64 / real - 1.0).abs() < 0.02, "{case}: planned {planned}, real {real}");
}

#[test]
fn the_plan_is_within_two_percent_of_real_broadcasts_for_every_kind_of_layout() {
    let sizes = Dice::new(2).sizes(60, 12_000.0, 0.5);
    let mut files =
        Vec::from_iter(sizes.iter().enumerate().map(|(n, &size)| (format!("f{n}"), size)));
    files.extend((0..4).map(|n| (format!("set/{n}"), 4000)));
    let library = library_of(files.clone()).unwrap();
    type Change = fn(&mut Settings);
    let cases: [(&str, Change); 11] = [
        ("one slot size", |_| {}),
        ("one per slot", |it| it.packing = Packing::OnePerSlot),
        ("several slots", |it| it.packing = Packing::SlotSize(Size::Bytes(9000))),
        ("two parts", |it| it.memory = Memory::Cache(Size::Share(0.3))),
        ("an uncoded part", |it| it.memory = Memory::Cache(Size::Share(0.06))),
        ("mds", |it| it.scheme = Some(Scheme::Mds)),
        ("tiers", |it| it.tiers = Tiering::AtMost(3)),
        ("tiers of bits", |it| {
            it.tiers = Tiering::AtMost(2);
            it.demands = Demands::Files;
        }),
        ("auto", |it| {
            it.tiers = Tiering::Auto;
            it.memory = Memory::Cache(Size::Share(0.3));
        }),
        ("pins", |it| it.pin = Globs::new(["f1*"]).unwrap()),
        ("bundles", |it| it.bundle = Globs::new(["set"]).unwrap()),
    ];
    for (case, change) in cases {
        let mut settings = Settings::new(4, ACTIVE as u32, Memory::T(1));
        change(&mut settings);
        let things = if settings.bundle.is_empty() { 64 } else { 61 };
        let things = Vec::from_iter(files[..things].iter().map(|(name, _)| name.clone()));
        let costs = library.plan(&settings).unwrap().costs;
        let [alone, in_full_rounds, together] = real(&library, &settings, &things);
        assert_close(case, costs.alone, alone);
        assert_close(case, costs.in_full_rounds, in_full_rounds);
        assert_close(case, costs.together, together);
    }
}

/// Three users each have every pad of three bits, or without privacy ask for every file, and all the
/// ways of choosing one request from each are delivered.
#[test]
fn rounds_over_few_slots_are_planned_at_their_mean_rank() {
    let library = library(&[6000; 3]);
    for (demands, private) in
        [(Demands::Files, true), (Demands::Binary, true), (Demands::Any, false)]
    {
        let pads = AtomicU64::new(0);
        let others = AtomicU64::new(0);
        let count_up = move |bytes: &mut [u8]| {
            let number = if bytes.len() <= 3 { &pads } else { &others }.fetch_add(1, Relaxed);
            for (byte, bit) in bytes.iter_mut().zip(0..) {
                *byte = (number >> (bit % 64)) as u8 & 1;
            }
            Ok(())
        };
        let engine = Engine::builder().entropy(count_up).build().unwrap();
        let mut settings = Settings::new(4, 3, Memory::T(0));
        settings.demands = demands;
        settings.private = private;
        let (site, count) =
            (engine.prepare(&library, &settings).unwrap(), if private { 8u32 } else { 3 });
        let requests = [1, 2, 3].map(|user| {
            let cache = || engine.place(&site, user, 1).unwrap();
            let name = |n| format!("f{}", if private { 0 } else { n });
            Vec::from_iter((0..count).map(|n| cache().request(&Demand::file(name(n))).unwrap()))
        });
        let deliver = |way: u32| {
            let pick = |user: u32| {
                requests[user as usize][(way / count.pow(user) % count) as usize].clone()
            };
            engine.deliver(&site, &[0, 1, 2].map(pick), io::sink()).unwrap().bytes
        };
        let real = (0..count.pow(3)).map(deliver).sum::<u64>() / u64::from(count.pow(3));
        let plan = library.plan(&settings).unwrap();
        assert!(plan.costs.together.abs_diff(real) <= 1, "{demands}: {real}, {:?}", plan.costs);
        assert!(real < plan.layout.broadcast_bytes() * 9 / 10, "{demands}");
    }
}

#[test]
fn small_files_in_large_slots_are_called_a_loss_and_tiers_are_named() {
    let sandbox = Sandbox::with_library(&[vec![2000; 200], vec![200_000; 20]].concat());
    let system = "--users 9 --active 8 --cache 25%";
    let plan = format!("plan --library lib {system}");
    let place = format!("place lib --out site {system} --only 1");
    for line in [&plan, &place, &format!("demo lib {system}")] {
        assert_mentions(&warnings(&sandbox, line), &["typical file has 1.95 KiB", "--tiers auto"]);
        assert_mentions(&sandbox.ok(line), &["Coding loses here", "among at least 220 files"]);
    }
    assert_mentions(&sandbox.ok(&plan), &["With --tiers auto, a request would cost"]);
    let bytes = sandbox.json(&plan)["recommendation"]["bytes"].take();
    let lacking = 1.0 - bytes["cache"].as_f64().unwrap() / 4.4e6;
    assert_close("unicast", bytes["unicast"].as_u64().unwrap(), 8.0 * 20_000.0 * lacking);

    let tiered = format!("{plan} --tiers auto");
    assert_eq!(warnings(&sandbox, &tiered), "");
    assert!(!sandbox.ok(&tiered).contains("Coding loses here"));
}

#[test]
fn a_new_cache_can_ask_for_its_largest_file_within_its_size() {
    let sandbox = Sandbox::with_library(&[300_000, 300_000, 300_000, 300_000, 3]);
    for (site, size) in [("a", "--t 1"), ("b", "--cache 50%")] {
        let place = format!("place lib --out {site} --users 3 --active 2 {size} --slot-size 50KB");
        let placed = sandbox.json(&place);
        assert_eq!((&placed["keys"], &placed["costs"]["smallest_crowd"]), (&6.into(), &1.into()));
        crate::fetch(&sandbox, site, 2);
        assert_close(
            site,
            placed["costs"]["dearest"].as_u64().unwrap(),
            sandbox.size("out") as f64,
        );
    }
    assert!(crate::budget::disk_space(&sandbox.path("b/user-3")) <= 600_000);

    // With fewer keys to start with, there is still room for the rest.
    let plan = "plan --library lib --users 3 --active 2 --cache 50% --slot-size 50KB";
    let layout =
        |flags| sandbox.json(&format!("{plan} {flags}"))["recommendation"]["layout"].take();
    assert_eq!(layout("--keys 1"), layout("--keys 6"));
}

/// Earlier releases made such sites under `--cache`.
#[test]
fn a_site_with_no_room_for_its_largest_files_keys_still_takes_users() {
    let sandbox = Sandbox::with_library(&[600_000, 100_000, 100_000]);
    let place = "place lib --out site --users 3 --active 2 --slot-size 50KB";
    let first = sandbox.json(&format!("{place} --t 1 --keys 1 --only 1"));
    let again = format!("{place} --cache {} --only 2", first["cache_folder_bytes"]);
    assert_mentions(&sandbox.ok(&again), &["with 1 key", "spans 12 slots"]);
    assert_eq!(sandbox.json(&again)["layout"], first["layout"]);
}

#[test]
fn a_suggested_slot_size_makes_requests_no_dearer() {
    let halves = library(&[[30_000_000; 4], [300_000; 4]].concat());
    let suggested = halves.survey(Packing::Shared).unwrap().suggested_slot_bytes.unwrap();
    assert_eq!(suggested, 29 << 20);

    let mut dice = Dice::new(3);
    let mut suggestions = 0;
    for _ in 0..40 {
        let count = 2 + dice.below(12);
        let library = library(&dice.sizes(count, 1e6, 0.7));
        let mut settings = Settings::new(4, 3, Memory::T(1));
        let before = library.plan(&settings).unwrap();
        let Some(bytes) = before.survey.suggested_slot_bytes else { continue };
        settings.packing = Packing::SlotSize(Size::Bytes(bytes));
        let after = library.plan(&settings).unwrap();
        assert!(after.costs.alone < before.costs.alone * 107 / 100, "{before:?}");
        suggestions += 1;
    }
    assert!(suggestions >= 10, "{suggestions}");
}
