//! Updates, patches, digests, and the other files of format version 2.

#![no_main]

use libfuzzer_sys::{Corpus, fuzz_mutator, fuzz_target};

fuzz_target!(|input: &[u8]| -> Corpus { veilcast_fuzz::fuzz_edition(input) });

fuzz_mutator!(|data: &mut [u8], size: usize, most: usize, seed: u32| {
    veilcast_fuzz::mutate(data, size, most, seed)
});
