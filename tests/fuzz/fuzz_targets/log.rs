//! Access logs. Any that can be read is replayed too.

#![no_main]

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use veilcast::logs::{AccessLog, Pacing};
use veilcast::planning::Globs;
use veilcast::{Library, Memory, Settings};

static LIBRARY: LazyLock<Library> = LazyLock::new(|| {
    let names = ["index.html", "a b", "café", "film/1.ts", "film/2.ts"];
    Library::from_files(names.map(|name| (name, vec![0; 100]))).unwrap()
});

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let mut settings = Settings::new(3, 2, Memory::T(1));
    (settings.bundle, settings.pin) = (Globs::new(["film"]).unwrap(), Globs::new(["a*"]).unwrap());
    settings
});

fuzz_target!(|input: &[u8]| {
    let Ok(log) = AccessLog::read("the log", input, &LIBRARY, None) else { return };
    let reading = log.reading();
    let unused = [reading.malformed, reading.not_downloads, reading.unknown_files];
    let unused: u64 = unused.iter().map(|kind| kind.count).sum();
    assert!(reading.requests + reading.further_ranges + unused <= reading.lines);

    let replay = log.replay(&LIBRARY, &SETTINGS, Pacing::default()).unwrap();
    assert_eq!(replay.no_cache.total(), 100 * reading.requests);
    assert!(replay.rounds <= replay.queries && replay.queries + replay.pinned <= replay.requests);
});
