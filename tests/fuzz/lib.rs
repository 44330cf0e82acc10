//! Puts a fuzzer's input in the place of the golden file that it most resembles, with its checksums
//! made right, and runs the operations on it. `docs/formats.md` has the command.

#![allow(dead_code, reason = "the modules are shared with the tests")]

#[path = "../golden/cases.rs"]
mod cases;
#[path = "../golden/spec/catalog.rs"]
mod catalog;
#[path = "../golden/spec/container.rs"]
mod container;
#[path = "../golden/edition_cases.rs"]
mod edition_cases;
#[path = "../real/edition_trial.rs"]
mod edition_trial;
#[path = "../real/feed_trial.rs"]
mod feed_trial;
#[path = "../real/forge.rs"]
mod forge;
#[path = "../real/scene.rs"]
mod scene;

use std::path::{Path, PathBuf};

use edition_trial::EditionTrial;
use feed_trial::FeedTrial;
use libfuzzer_sys::{Corpus, fuzzer_mutate};
use scene::{Change, Scene};

/// One binary input in so many goes through every operation, from the disk. The others go through
/// those that read their kind of file, which is many times as fast.
const THOROUGH: u16 = 1024;
/// One mutation in so many may fall anywhere in a binary file. The others fall in a header, since
/// nothing branches on the bytes of a body.
const ANYWHERE: u32 = 16;

thread_local! {
    static SCENES: Vec<Scene> =
        Scene::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../golden/files"))
            .expect("the golden library has a name that is not UTF-8");
    static EDITIONS: Vec<EditionTrial> =
        EditionTrial::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../golden/editions"));
    static FEEDS: Vec<FeedTrial> =
        FeedTrial::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../golden/feeds"));
}

/// Tries the input, unless it starts otherwise than all of `starts`.
pub fn fuzz(input: &[u8], starts: &[&str]) -> Corpus {
    let Some(start) = starts.iter().map(|start| start.as_bytes()).find(|s| input.starts_with(s))
    else {
        return Corpus::Reject;
    };
    SCENES.with(|scenes| {
        let is_text = start.is_empty();
        let (scene, (file, golden)) = most_alike(scenes, input, if is_text { b"{" } else { start });
        if !is_text {
            let mut bytes = input.to_vec();
            forge::reseal(&mut bytes);
            // The input itself decides how it is tried, so that a finding can be repeated.
            let [low, high, way, ..] = *blake3::hash(input).as_bytes();
            if input == golden || u16::from_le_bytes([low, high]) % THOROUGH == 0 {
                scene.try_file(file, &bytes, Change::Forgery);
                scene.restore();
            } else {
                scene.try_readers(file, &bytes, way % 2 == 0);
            }
        } else if let Ok(json) = serde_json::from_slice(input) {
            scene.try_catalog(json);
        } else {
            let _ = veilcast::Catalog::read(input.to_vec()).map_err(|error| error.to_string());
        }
    });
    Corpus::Keep
}

/// Fills a cache from the input, on the site whose feed it most resembles.
pub fn fuzz_feed(input: &[u8]) -> Corpus {
    if !input.starts_with(b"VEILCASTFEED") {
        return Corpus::Reject;
    }
    let mut bytes = input.to_vec();
    forge::reseal(&mut bytes);
    FEEDS.with(|trials| {
        trials.iter().max_by_key(|trial| likeness(&trial.feeds[0], input)).unwrap().run(&bytes)
    });
    Corpus::Keep
}

/// Puts the input in the place of the file of format version 2 that it most resembles.
pub fn fuzz_edition(input: &[u8]) -> Corpus {
    let (start, bytes) = match serde_json::from_slice(input) {
        Ok(json @ serde_json::Value::Object(_)) => (&b"{"[..], forge::rehash(json).0),
        _ => {
            let mut bytes = input.to_vec();
            forge::reseal(&mut bytes);
            (input.get(..12).unwrap_or(b"none"), bytes)
        }
    };
    EDITIONS.with(|trials| {
        let files = trials.iter().flat_map(|it| it.files.iter().map(move |file| (it, file)));
        let alike = files.filter(|(_, (_, golden))| golden.starts_with(start));
        let best = alike.max_by_key(|(_, (_, golden))| likeness(golden, input));
        best.map(|(trial, (file, _))| trial.run(file, &bytes))
            .map_or(Corpus::Reject, |_| Corpus::Keep)
    })
}

/// The first bytes have the placement hash, and then the user or the shard.
fn likeness(a: &[u8], b: &[u8]) -> u32 {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take(16);
    words.map(|(a, b)| (u64::from_le_bytes(*a) ^ u64::from_le_bytes(*b)).count_zeros()).sum()
}

fn most_alike<'a>(
    scenes: &'a [Scene],
    input: &[u8],
    start: &[u8],
) -> (&'a Scene, &'a (PathBuf, Vec<u8>)) {
    let files = scenes.iter().flat_map(|scene| scene.files.iter().map(move |file| (scene, file)));
    let alike = files.filter(|(_, (_, bytes))| bytes.starts_with(start));
    alike.max_by_key(|(_, (_, bytes))| likeness(bytes, input)).unwrap()
}

/// Mutates the first `size` bytes of `data` as libFuzzer does, but mostly within one header, whose
/// stated length it keeps right. Returns the new size.
pub fn mutate(data: &mut [u8], size: usize, most: usize, seed: u32) -> usize {
    let file = &data[..size];
    // A pack has a header for each of its keys too.
    let is_pack = file.get(8..12) == Some(b"PACK");
    let starts = (0..if is_pack { size } else { 1 }).filter(|&at| file.get(at) == Some(&b'V'));
    let headers: Vec<_> = starts
        .filter_map(|at| {
            Some(at + forge::HEADER..at + container::Envelope::parse(&file[at..])?.seal.start)
        })
        .filter(|header| !header.is_empty())
        .collect();
    if headers.is_empty() || size > most || seed.is_multiple_of(ANYWHERE) {
        return fuzzer_mutate(data, size, most);
    }
    let header = headers[(seed / ANYWHERE) as usize % headers.len()].clone();
    let rest = file[header.end..].to_vec();
    let room = most - (size - header.len());
    let len = fuzzer_mutate(&mut data[header.start..], header.len(), room);
    data[header.start - 4..header.start].copy_from_slice(&(len as u32).to_le_bytes());
    data[header.start + len..][..rest.len()].copy_from_slice(&rest);
    header.start + len + rest.len()
}
