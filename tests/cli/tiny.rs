//! Libraries of few bytes or none, for which a careless ratio is no number.

use crate::common::{Sandbox, assert_mentions};

const SYSTEM: &str = "--users 3 --active 2 --t 1";
const ARRANGEMENTS: [&str; 4] = ["", "--pin *", "--tiers auto --min-crowd 1", "--no-privacy"];

/// Runs a command in both forms. JSON has no NaN or infinity, and would show null for either.
fn assert_all_numbers(sandbox: &Sandbox, line: &str) {
    let text = sandbox.ok(line);
    let mut words = text.split(|c: char| !c.is_alphabetic());
    assert!(!words.any(|word| word == "NaN" || word == "inf"), "`{line}` said: {text}");

    let json = sandbox.ok(&format!("{line} --json"));
    for field in ["share", "seconds", "unicast", "with_packs", "with_feed", "key_feed"] {
        assert!(!json.contains(&format!("\"{field}\": null")), "`{line}` said: {json}");
    }
}

#[test]
fn no_report_shows_nan_or_infinity() {
    for sizes in [&[0][..], &[0, 0, 0], &[0, 1, 0]] {
        let sandbox = Sandbox::with_library(sizes);
        for (site, flags) in ARRANGEMENTS.iter().enumerate() {
            assert_all_numbers(&sandbox, &format!("plan --library lib {SYSTEM} {flags}"));
            assert_all_numbers(&sandbox, &format!("place lib --out site-{site} {SYSTEM} {flags}"));
            assert_all_numbers(&sandbox, &format!("demo lib {SYSTEM} {flags} --backend cpu"));
        }
    }
}

#[test]
fn bench_refuses_a_library_with_no_bytes_and_measures_one_with_any() {
    let bench = format!("bench {SYSTEM} --backend cpu --runs 1");
    let empty = Sandbox::with_library(&[0, 0]);
    assert_mentions(&empty.fails(1, &format!("{bench} lib")), &["every file", "is empty"]);
    assert_mentions(&empty.fails(1, &format!("{bench} lib --json")), &["is empty"]);
    for size in ["0", "1", "31"] {
        assert_mentions(&empty.fails(2, &format!("{bench} --size {size}")), &["32 bytes"]);
    }
    assert_all_numbers(&empty, &format!("{bench} --size 32"));

    let one_byte = Sandbox::with_library(&[0, 1]);
    for flags in ARRANGEMENTS {
        assert_all_numbers(&one_byte, &format!("{bench} lib {flags}"));
    }
    one_byte.fails(1, &format!("{bench} lib --exclude f1"));
}
