//! Puts a fuzzer's input in the place of the golden file that it most resembles, with its checksums
//! made right, and runs every operation on it. `docs/formats.md` has the command.

#![allow(dead_code, reason = "the modules are shared with the tests")]

#[path = "../golden/cases.rs"]
mod cases;
#[path = "../golden/spec/catalog.rs"]
mod catalog;
#[path = "../golden/spec/container.rs"]
mod container;
#[path = "../real/forge.rs"]
mod forge;
#[path = "../real/scene.rs"]
mod scene;

use std::path::Path;

use libfuzzer_sys::Corpus;
use scene::{Change, Scene};

thread_local! {
    static SCENES: Vec<Scene> =
        Scene::all(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../golden/files"));
}

/// Tries the input, unless it starts otherwise than all of `starts`.
pub fn fuzz(input: &[u8], starts: &[&str]) -> Corpus {
    let Some(start) = starts.iter().map(|start| start.as_bytes()).find(|s| input.starts_with(s))
    else {
        return Corpus::Reject;
    };
    SCENES.with(|scenes| {
        // The first bytes have the placement hash, and then the user or the shard.
        let likeness =
            |bytes: &[u8]| bytes.iter().zip(input).take(128).filter(|(a, b)| a == b).count();
        let files =
            scenes.iter().flat_map(|scene| scene.files.iter().map(move |file| (scene, file)));
        let is_text = start.is_empty();
        let alike =
            files.filter(|(_, (_, bytes))| bytes.starts_with(if is_text { b"{" } else { start }));
        let (scene, (file, _)) = alike.max_by_key(|(_, (_, bytes))| likeness(bytes)).unwrap();
        if !is_text {
            let mut bytes = input.to_vec();
            forge::reseal(&mut bytes);
            scene.try_file(file, &bytes, Change::Forgery);
        } else if let Ok(json) = serde_json::from_slice(input) {
            scene.try_catalog(json);
        } else {
            let _ = veilcast::Catalog::read(input.to_vec()).map_err(|error| error.to_string());
        }
    });
    Corpus::Keep
}
