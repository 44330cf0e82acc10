//! A client's path, ranges and conditions.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| veilcast::net::fuzzing::request(input));
