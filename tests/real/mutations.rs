//! Seeded changes to every kind of file, through every operation.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use serde_json::{Value, json};

use crate::common::{not_run, random_bytes};
use crate::container::Envelope;
use crate::edition_trial::EditionTrial;
use crate::feed_trial::FeedTrial;
use crate::forge::{self, HEADER};
use crate::heap;
use crate::scene::{Change, Outcomes, Scene};

/// The files have a few kilobytes, and hashing takes a buffer of 256 KiB.
const HEAP: isize = 2 << 20;

const EDGES: [u64; 16] = [
    0,
    1,
    2,
    3,
    255,
    256,
    257,
    4096,
    65_536,
    1 << 20,
    1 << 26,
    1 << 31,
    u32::MAX as u64,
    1 << 44,
    1 << 62,
    u64::MAX,
];

struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        self.0 += 1;
        (u64::from_le_bytes(random_bytes(self.0, 8).try_into().unwrap()) % bound as u64) as usize
    }

    /// A number next to `old`, or at some edge.
    fn instead_of(&mut self, old: u64) -> u64 {
        match self.below(4) {
            0 => old.wrapping_add(1 + self.below(3) as u64),
            1 => old.wrapping_sub(1),
            _ => EDGES[self.below(EDGES.len())],
        }
    }
}

fn scenes() -> Option<Vec<Scene>> {
    let scenes = Scene::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/files"));
    if scenes.is_none() {
        not_run("changes to the golden files, since this file system takes only UTF-8 names");
    }
    scenes
}

/// Runs one trial, and says which it was if it fails.
fn trial(
    scene: &Scene,
    what: &dyn std::fmt::Debug,
    heap: isize,
    run: impl FnOnce() -> Outcomes,
) -> Outcomes {
    catch_unwind(AssertUnwindSafe(|| heap::within(heap, run)))
        .unwrap_or_else(|_| panic!("in {}, with {what:?}", scene.case.name))
}

/// Shows that the trials got as far as each of these checks.
fn assert_reached(outcomes: &Outcomes, phrases: &[&str]) {
    let lacks = |phrase: &&&str| !outcomes.iter().flatten().any(|error| error.contains(**phrase));
    let missed: Vec<_> = phrases.iter().filter(lacks).collect();
    assert!(missed.is_empty(), "no trial reached {missed:?}");
}

#[test]
fn unchanged_files_pass_every_operation() {
    let Some(scenes) = scenes() else { return };
    for scene in scenes {
        for (file, bytes) in &scene.files {
            let mut resealed = bytes.clone();
            forge::reseal(&mut resealed);
            assert_eq!(resealed, *bytes);
            assert_eq!(
                scene.try_file(file, bytes, Change::Damage).into_iter().flatten().next(),
                None
            );
            scene.restore();
            for as_stream in [false, true].into_iter().filter(|_| bytes.starts_with(b"VEILCAST")) {
                assert_eq!(scene.try_readers(file, bytes, as_stream), None, "{file:?}");
            }
        }
    }
}

#[test]
fn damage_gives_the_right_result_or_names_the_file() {
    let (mut dice, mut outcomes) = (Dice(1 << 32), Vec::new());
    let Some(scenes) = scenes() else { return };
    for scene in scenes {
        for (file, original) in &scene.files {
            for round in 0..24 {
                let (mut bytes, len) = (original.clone(), original.len());
                let at = dice.below(if round % 2 == 0 { len } else { len.min(160) });
                match round / 2 {
                    0..6 => bytes[at] ^= 1 << dice.below(8),
                    6 | 7 => bytes.truncate(at),
                    8 => bytes.truncate(if round % 2 == 0 { len - 1 } else { 0 }),
                    9 => bytes.extend(&original[..=at]),
                    10 => bytes.insert(at, dice.below(256) as u8),
                    _ => bytes[at..len.min(at + 512)].fill(0),
                }
                let what = (file, round, at);
                outcomes.extend(trial(&scene, &what, HEAP, || {
                    scene.try_file(file, &bytes, Change::Damage)
                }));
            }
        }
    }
    assert_reached(
        &outcomes,
        &[
            "header fails its checksum",
            "record that ends",
            "cut short",
            "extra bytes",
            "values fail",
        ],
    );
}

/// Changes one field of a header, makes the header longer or shorter, or changes the body.
fn tamper(bytes: &mut Vec<u8>, dice: &mut Dice) {
    let end = Envelope::parse(bytes).unwrap().seal.start;
    let at = HEADER + 32 + dice.below(end - HEADER - 32);
    let width = [1, 4, 4, 8][dice.below(4)].min(end - at);
    match dice.below(8) {
        0 => {
            let before = bytes.len();
            let piece = bytes[at..end.min(at + [1, 8, 16][dice.below(3)])].to_vec();
            bytes.splice(at..at + piece.len(), piece.repeat(2 * dice.below(2)));
            let len = (end - HEADER + bytes.len() - before) as u32;
            bytes[HEADER - 4..HEADER].copy_from_slice(&len.to_le_bytes());
        }
        1 => {
            let anywhere = dice.below(bytes.len());
            bytes[anywhere] ^= 1 << dice.below(8);
        }
        kind => {
            // Most fields lie a multiple of four bytes from the header's start or its end.
            let at = if kind % 2 == 0 { at / 4 * 4 } else { end - (end - at).next_multiple_of(4) };
            let mut old = [0; 8];
            old[..width].copy_from_slice(&bytes[at..][..width]);
            let new = dice.instead_of(u64::from_le_bytes(old)).to_le_bytes();
            bytes[at..][..width].copy_from_slice(&new[..width]);
        }
    }
}

#[test]
fn forged_headers_and_records_never_give_wrong_bytes() {
    let (mut dice, mut outcomes) = (Dice(2 << 32), Vec::new());
    let Some(scenes) = scenes() else { return };
    for scene in scenes {
        for (file, original) in
            scene.files.iter().filter(|(file, _)| !file.ends_with("catalog.json"))
        {
            for round in 0..if original[8..].starts_with(b"BCST") { 160 } else { 40 } {
                let mut bytes = original.clone();
                tamper(&mut bytes, &mut dice);
                forge::reseal(&mut bytes);
                let what = (file, round);
                outcomes.extend(trial(&scene, &what, HEAP, || {
                    scene.try_file(file, &bytes, Change::Forgery)
                }));
            }
        }
    }
    let checks = [
        "exceed the limit",
        "ends within a field",
        "longer than its fields",
        "impossible stripes",
        "impossible shard",
        "out of order",
        "a round that it lacks",
        "other stripes than its shard's",
        "altered form",
        "disagrees with the catalog",
        "is not what the catalog describes",
    ];
    assert_reached(&outcomes, &checks);
}

fn tamper_with_catalog(catalog: &mut Value, dice: &mut Dice) {
    let file = dice.below(catalog["files"].as_array().unwrap().len());
    let mut pick = |choices: &[&str]| json!(choices[dice.below(choices.len())]);
    let words = [
        ("/demands".to_owned(), pick(&["any", "binary", "files"])),
        (
            "/parts/0/scheme".to_owned(),
            pick(&veilcast::Scheme::ALL.iter().map(|s| s.name()).collect::<Vec<_>>()),
        ),
        (
            format!("/files/{file}/name"),
            pick(&["../x", "/etc/passwd", "", "a.bin", "b\u{1b}[2J", "b/./c"]),
        ),
        ("/private".to_owned(), json!(catalog["private"] == false)),
    ];
    let numbers = ["/users", "/active", "/parts/0/t", "/parts/0/bytes", "/parts/0/block_bytes"]
        .map(str::to_owned);
    let own = ["size", "pieces/0/0", "pieces/0/1"].map(|field| format!("/files/{file}/{field}"));
    let lists = ["/parts", "/fingerprints", "/files", &format!("/files/{file}/pieces")];
    match dice.below(8) {
        0 | 1 => {
            let (pointer, word) = &words[dice.below(words.len())];
            catalog.pointer_mut(pointer).into_iter().for_each(|old| *old = word.clone());
        }
        2 => {
            let list = catalog.pointer_mut(lists[dice.below(4)]).unwrap().as_array_mut().unwrap();
            let last = list.pop();
            list.extend(last.iter().cycle().take(2 * dice.below(2)).cloned());
        }
        kind => {
            let pointers = if kind == 3 { &own[..] } else { &numbers };
            if let Some(old) = catalog.pointer_mut(&pointers[dice.below(pointers.len())]) {
                *old = dice.instead_of(old.as_u64().unwrap()).into();
            }
        }
    }
}

#[test]
fn forged_catalogs_are_refused_or_work() {
    let (mut dice, mut outcomes, mut worked) = (Dice(3 << 32), Vec::new(), 0);
    let Some(scenes) = scenes() else { return };
    for scene in scenes {
        let (_, text) =
            scene.files.iter().find(|(file, _)| file.ends_with("catalog.json")).unwrap();
        for _ in 0..100 {
            let mut catalog: Value = serde_json::from_slice(text).unwrap();
            (0..=dice.below(2)).for_each(|_| tamper_with_catalog(&mut catalog, &mut dice));
            // Valid parameters may take what the limits allow for the program of a round.
            outcomes.extend(trial(&scene, &catalog.to_string(), 64 << 20, || {
                scene.try_catalog(catalog.clone())
            }));
            worked += usize::from(outcomes.last().unwrap().is_none());
        }
    }
    assert!(worked > 100, "only {worked} catalogs were valid");
    let checks = [
        "plain relative path",
        "does not fit its slots",
        "exceed the limit",
        "is impossible",
        "out of order",
        "disagrees",
    ];
    assert_reached(&outcomes, &checks);
}

#[test]
fn a_changed_feed_is_refused_or_gives_right_keys() {
    let (mut dice, mut outcomes) = (Dice(4 << 32), Vec::new());
    for trial in FeedTrial::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/feeds")) {
        for original in &trial.feeds {
            assert_eq!(trial.run(original), None);
            for round in 0..60 {
                let mut bytes = original.clone();
                match round % 6 {
                    0 => bytes.truncate(dice.below(original.len())),
                    1 | 2 => bytes[dice.below(original.len())] ^= 1 << dice.below(8),
                    _ => tamper(&mut bytes, &mut dice),
                }
                if round % 6 > 1 {
                    forge::reseal(&mut bytes);
                }
                outcomes.push(heap::within(4 * HEAP, || trial.run(&bytes)));
            }
        }
    }
    assert_reached(
        &outcomes,
        &["cut short", "record that ends", "fails its hash", "disagrees with"],
    );
}

#[test]
fn changed_files_of_tiers_and_updates_never_give_wrong_bytes() {
    let (mut dice, mut outcomes) = (Dice(5 << 32), Vec::new());
    for trial in
        EditionTrial::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden/editions"))
    {
        for (file, original) in &trial.files {
            assert_eq!(trial.run(file, original), None, "{file:?}");
            for _ in 0..if file.ends_with("update") { 300 } else { 50 } {
                let mut bytes = original.clone();
                if file.ends_with("catalog.json") {
                    let mut catalog: Value = serde_json::from_slice(original).unwrap();
                    tamper_with_tiers(&mut catalog, &mut dice);
                    bytes = forge::rehash(catalog).0;
                } else {
                    tamper(&mut bytes, &mut dice);
                    forge::reseal(&mut bytes);
                }
                outcomes.push(heap::within(4 * HEAP, || trial.run(file, &bytes)));
            }
        }
    }
    let checks = [
        "do not give the catalog",
        "fails its hash",
        "impossible stripes",
        "disagrees with the catalog",
        "tiers cannot change",
    ];
    assert_reached(&outcomes, &checks);
}

fn tamper_with_tiers(catalog: &mut Value, dice: &mut Dice) {
    let tier = dice.below(catalog["tiers"].as_array().unwrap().len());
    let own = ["slots", "parts/0/t", "parts/0/bytes", "pinned"]
        .map(|field| format!("/tiers/{tier}/{field}"));
    let pointers = [&own[..], &["/query_version".into(), "/files/0/pieces/0/0".into()]].concat();
    let old = catalog.pointer_mut(&pointers[dice.below(pointers.len())]).unwrap();
    *old = old.as_u64().map_or(json!(*old == false), |old| dice.instead_of(old).into());
}
