//! Feeds.

#![no_main]

use libfuzzer_sys::{Corpus, fuzz_target};

fuzz_target!(|input: &[u8]| -> Corpus { veilcast_fuzz::fuzz_feed(input) });
