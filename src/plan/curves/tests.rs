use super::*;
use crate::scheme::Dimensions;
use crate::{Demands, Memory};

/// Small systems of every kind, and a few whose curves are cut short.
fn tradeoffs() -> Vec<Tradeoff> {
    let mut all = Vec::new();
    let sizes = [
        (1, 1, 1),
        (2, 1, 3),
        (4, 4, 2),
        (6, 3, 3),
        (9, 5, 7),
        (70, 67, 9),
        (1100, 2, 2),
        (1100, 1100, 3),
    ];
    for (users, active, slots) in sizes {
        for &demands in Demands::ALL {
            for (private, keys) in [(true, 1), (true, 3), (false, 1)] {
                let settings = Settings::new(users, active, Memory::T(0));
                let settings = Settings { demands, private, keys, ..settings };
                all.push(Tradeoff::new(&settings, slots, None).unwrap());
            }
        }
    }
    all
}

#[test]
fn the_formulas_agree_with_the_engine_on_every_runnable_point() {
    for tradeoff in tradeoffs() {
        for &scheme in Scheme::ALL {
            let tradeoff = Tradeoff { scheme: Some(scheme), ..tradeoff };
            let mut listed = tradeoff.curve(scheme).points;
            listed.retain(|point| point.why_not.is_none());
            let runnable: Vec<_> = Dimensions::runnable(tradeoff.system, scheme).collect();
            assert_eq!(listed.len(), runnable.len(), "{tradeoff:?}");
            for (point, size) in listed.into_iter().zip(runnable) {
                let engine = tradeoff.choose(Memory::T(size.t as u32)).unwrap();
                assert_eq!(
                    (point.memory, point.load, point.key, point.subpacketization),
                    (engine.memory, engine.load, engine.key, Exact::ratio(size.subfiles, 1)),
                    "{size:?}"
                );
            }
        }
    }
}

#[test]
fn sketches_follow_the_exact_points() {
    let close = |sketch: f64, exact: f64| (sketch - exact).abs() <= 1e-6 * exact.max(1.0);
    for tradeoff in tradeoffs() {
        for &scheme in Scheme::ALL {
            let curve = tradeoff.curve(scheme);
            let sketch = tradeoff.sketch(scheme);
            let ends =
                [(curve.points.first(), sketch.first()), (curve.points.last(), sketch.last())];
            let pairs: Vec<_> = match (&curve.omitted, curve.highest_t) {
                (None, _) => curve.points.iter().zip(&sketch).collect(),
                (Some(_), ..1_000_000) => ends.iter().filter_map(|&(a, b)| a.zip(b)).collect(),
                (Some(_), _) => curve.points.iter().zip(&sketch).take(1).collect(),
            };
            for (point, sketch) in pairs {
                let agree = close(sketch.memory, point.memory.to_f64())
                    && close(sketch.load, point.load.to_f64())
                    && close(sketch.log10_subfiles, point.subpacketization.log10());
                assert!(agree, "{tradeoff:?}: {point:?}");
            }
        }
    }
}

#[test]
fn countless_virtual_users_reach_the_decentralized_load() {
    for slots in [3, 20, 5000] {
        let tradeoff = Tradeoff::new(&Settings::new(30, 12, Memory::T(0)), slots, None).unwrap();
        for share in [0.001, 0.1, 0.5, 0.9f64] {
            let limit = (1.0 - share) / share * (1.0 - (1.0 - share).powi(slots as i32));
            let load = tradeoff.envelope(&[Scheme::VirtualUsers]).load_at(share * f64::from(slots));
            assert!((load / limit - 1.0).abs() < 1e-3, "{slots} slots, {share}: {load}, {limit}");
        }
    }
}

/// The two bounds as `docs/schemes.md` states them, with α on a grid.
fn stated_converse(active: u32, slots: u32, private: bool, memory: f64) -> f64 {
    let n = f64::from(slots);
    let mut best = 0f64;
    if private {
        for l in (1..=slots).map(f64::from) {
            let m = (l + 1.0).min(active.into());
            best = best.max(l + m * (n - l) / (n - l + m) - l * memory);
        }
    }
    for s in 1..=active.min(slots) {
        let candidates = (1..=s).map(f64::from);
        let s = f64::from(s);
        for alpha in (0..=840).map(|step| f64::from(step) / 840.0) {
            let weight = |l: f64| (s * (s - 1.0) - l * (l - 1.0)) / 2.0 + alpha * s;
            let l = candidates.clone().find(|&l| weight(l) <= (n - l + 1.0) * l).unwrap();
            best = best.max(s - 1.0 + alpha - memory * weight(l) / (n - l + 1.0));
        }
    }
    best
}

#[test]
fn the_converse_is_the_larger_of_the_two_stated_bounds() {
    // Every s up to 8 divides 840, so the grid has each α at which l changes.
    for (active, slots) in [(1, 1), (1, 4), (3, 3), (8, 5), (5, 20), (8, 8), (8, 13)] {
        for private in [true, false] {
            let settings = Settings { private, ..Settings::new(30, active, Memory::T(0)) };
            let converse = Tradeoff::new(&settings, slots, None).unwrap().converse();
            for memory in (0..=slots * 7 + 3).map(|step| f64::from(step) / 7.0) {
                let stated = stated_converse(active, slots, private, memory);
                let found = converse.load_at(memory);
                assert!(
                    (found - stated).abs() < 1e-9,
                    "{settings:?} at {memory}: {found}, {stated}"
                );
            }
        }
    }
}
