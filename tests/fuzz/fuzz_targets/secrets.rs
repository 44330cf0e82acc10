//! Credentials, tokens, signatures, publishers' keys and addresses.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|input: &[u8]| veilcast::net::fuzzing::secrets(input));
