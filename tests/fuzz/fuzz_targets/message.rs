//! The bodies of the CDN's protocol.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| veilcast::net::fuzzing::message(input));
