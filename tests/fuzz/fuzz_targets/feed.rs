//! Feeds.

#![no_main]

use libfuzzer_sys::{Corpus, fuzz_mutator, fuzz_target};

fuzz_target!(|input: &[u8]| -> Corpus { veilcast_fuzz::fuzz_feed(input) });

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    veilcast_fuzz::mutate(data, size, most, seed)
});
