//! Files that were made to do harm, and files from editors and from later releases.

use std::io::Cursor;

use serde_json::{Value, json};
use veilcast::{Broadcast, Catalog, Request, Source};

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::container::Envelope;
use crate::forge::{self, HEADER};
use crate::heap;
use crate::support::{CACHE, PLACE, failure};

const DELIVER: &str = "deliver lib request --site site --out out";

fn catalog_of(sandbox: &Sandbox) -> Value {
    serde_json::from_slice(&sandbox.read("site/catalog.json")).unwrap()
}

/// A well-sealed file with this header, and a body of zeros.
fn sealed(kind: &[u8; 4], header: &[u8], body: usize) -> Vec<u8> {
    let mut file =
        [b"VEILCAST", &kind[..], &u32s(&[1, header.len() as u32]), header, &vec![0; 32 + body]]
            .concat();
    forge::reseal(&mut file);
    file
}

fn u32s(numbers: &[u32]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

#[test]
fn a_name_cannot_lead_out_of_the_library() {
    let sandbox = Sandbox::placed(&[100], "--only 1");
    sandbox.ask("f0");
    let original = catalog_of(&sandbox);
    for name in ["../lib/f0", "/etc/passwd", "a/../../x", "a//b", "", "f0\0"] {
        for (field, value) in [("name", name.to_owned()), ("name_hex", hex::encode(name))] {
            let mut catalog = original.clone();
            catalog["files"][0]["name"].take();
            catalog["files"][0][field] = value.into();
            sandbox.write("site/catalog.json", &forge::rehash(catalog).0);
            assert_mentions(
                &sandbox.fails(1, DELIVER),
                &["site/catalog.json", "not a plain relative path"],
            );
        }
    }
}

#[test]
fn no_name_reaches_the_terminal_as_a_control_sequence() {
    const NAME: &str = "x\u{1b}]0;title\u{7}\u{9b}2J\r\u{202e}";
    let sandbox = Sandbox::with_library(&[100]);
    sandbox.write(format!("lib/{NAME}"), b"data");
    std::os::unix::fs::symlink("nowhere", sandbox.path(format!("lib/{NAME}-link"))).unwrap();
    let mut shown = Vec::new();
    let mut run = |line: &str| {
        let output = sandbox.shell(&format!("\"$0\" {line} 2>&1; \"$0\" {line} --json 2>&1"));
        shown.push(String::from_utf8(output.stdout).unwrap());
    };
    run(PLACE);
    sandbox.ok(&format!(
        "request {CACHE} x\\u{{1b}}]0;title\\u{{7}}\\u{{9b}}2J\\r\\u{{202e}} --out request"
    ));
    run(&format!("inspect {CACHE}"));
    run(&format!("request {CACHE} '{NAME}?' --out out"));
    sandbox.write(format!("lib/{NAME}"), b"changed");
    run(DELIVER);
    for pointer in ["/demands", "/parts/0/scheme", "/users"] {
        let mut catalog = catalog_of(&sandbox);
        *catalog.pointer_mut(pointer).unwrap() = NAME.into();
        sandbox.write("hostile.json", catalog.to_string().as_bytes());
        run("inspect hostile.json");
    }
    for text in shown {
        assert_mentions(&text, &["]0;title"]);
        assert!(
            !text.contains(|c: char| (c.is_control() && c != '\n') || c == '\u{202e}'),
            "{text:?}"
        );
    }
}

#[test]
fn a_file_from_a_newer_version_says_so() {
    let sandbox = Sandbox::placed(&[100], "--only 1");
    sandbox.ask("f0");
    sandbox.rekey(1);
    let decode = "decode site/user-1 broadcast --out out";
    let key = sandbox.key_files().remove(0);
    for (file, line) in [
        ("request", DELIVER),
        ("broadcast", decode),
        ("pack", "import site/user-1 pack"),
        ("site/user-1/data", decode),
        ("site/user-1/ledger", decode),
        (key.to_str().unwrap(), decode),
        ("site/stamps", "verify site"),
        ("site/catalog.json", DELIVER),
    ] {
        // Nothing but the start of a newer file can be relied on.
        let good = sandbox.read(file);
        let binary = [&good[..12], &u32s(&[99]), &[0xFF; 100]].concat();
        let text = br#"{"files": 7, "version": 99, "format": "veilcast-catalog"}"#;
        sandbox.write(file, if file.ends_with("json") { text } else { &binary });
        for line in [line, &format!("inspect {file}")] {
            assert_mentions(&sandbox.fails(1, line), &[file, "version 99", "upgrade veilcast"]);
        }
        sandbox.write(file, &good);
    }
}

#[test]
fn a_catalog_still_opens_after_an_editor_has_saved_it() {
    let sandbox = Sandbox::with_library(&[100]);
    sandbox.write("lib/é 😀", b"data");
    sandbox.ok(&format!("{PLACE} --only 1"));
    let text = String::from_utf8(sandbox.read("site/catalog.json")).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let mut reformatted = catalog_of(&sandbox);
    reformatted["comment"] = "members that mean nothing are ignored".into();
    sandbox.ask("f0");
    for saved in [
        format!("\u{feff}{text}").into_bytes(),
        windows.as_bytes()[3..].to_vec(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("{reformatted:#}").replace("é 😀", "\\u00e9 \\ud83d\\ude00").into_bytes(),
    ] {
        ["site", CACHE]
            .iter()
            .for_each(|folder| sandbox.write(format!("{folder}/catalog.json"), &saved));
        sandbox.ok("verify site/catalog.json");
        sandbox.deliver();
        assert_eq!(sandbox.decode(), sandbox.read("lib/f0"));
    }
}

#[test]
fn a_stated_length_allocates_nothing() {
    let stream = |bytes: Vec<u8>| Source::stream("hostile", Cursor::new(bytes));
    let refused = |phrase: &str, open: &dyn Fn() -> veilcast::Error| {
        assert_mentions(&heap::within(256 << 10, open).to_string(), &["hostile", phrase]);
    };
    for (len, phrase) in [(64 << 20, "cut short"), (u32::MAX, "exceed the limit")] {
        let start = [&b"VEILCASTRQST"[..], &u32s(&[1, len]), &[0; 100]].concat();
        refused(phrase, &|| Request::read(stream(start.clone())).unwrap_err());
        refused(phrase, &|| Request::read(Source::memory("hostile", start.clone())).unwrap_err());
    }
    for (count, phrase) in [(4096, "ends within a field"), (u32::MAX, "exceed the limit")] {
        for (kind, fields) in [
            (b"RQST", vec![1, count]),
            (b"RQST", vec![1, 1, 0, 0, 0, 0, count.saturating_mul(256)]),
            (b"BCST", vec![1, 1, count]),
            (b"BCST", vec![1, 1, 0, count]),
        ] {
            let file = || stream(sealed(kind, &[vec![0; 32], u32s(&fields)].concat(), 0));
            refused(phrase, &|| match kind {
                b"RQST" => Request::read(file()).unwrap_err(),
                _ => Broadcast::open(file()).unwrap_err(),
            });
        }
    }
    let huge = tempfile::tempfile().unwrap();
    huge.set_len(1 << 30).unwrap();
    refused("exceed the limit", &|| {
        Catalog::read(Source::new("hostile", huge.try_clone().unwrap())).unwrap_err()
    });
}

#[test]
fn a_small_catalog_cannot_imply_endless_work() {
    let sandbox = Sandbox::placed(&[100; 4], "--only 1");
    let part = |scheme: &str, t: u32, bytes: u64, block: u64| json!({ "scheme": scheme, "t": t, "bytes": bytes, "block_bytes": block });
    for (users, active, part) in [
        (u32::MAX, 2, part("wedge", 1, 100, 64)),
        (1000, 257, part("wedge", 1, 100, 64)),
        (256, 256, part("wedge", 128, 100, 1)),
        (1_000_000, 1_000_000, part("mds", 500_000, 100, 1)),
        (1_000_000, 2, part("privacy-keys", 1, 100, 1)),
        (4096, 2, part("privacy-keys", 4094, 100, 1)),
        (2, 2, part("virtual-users", 1, 100, 1)),
        (3, 2, part("wedge", 1, 100, u64::MAX)),
        (3, 2, part("wedge", 1, u64::MAX, 64)),
        (3, 2, part("uncoded", 0, 100, 8 << 20)),
    ] {
        let mut catalog = catalog_of(&sandbox);
        (catalog["users"], catalog["active"], catalog["parts"][0]) =
            (users.into(), active.into(), part);
        let source = Source::memory("hostile", forge::rehash(catalog).0);
        let error = heap::within(256 << 10, || Catalog::read(source).unwrap_err());
        assert_mentions(&error.to_string(), &["hostile", "exceed the limit"]);
    }
}

#[test]
fn a_body_takes_time_in_proportion_to_its_bytes() {
    const RECORDS: u32 = 1 << 16;
    let sandbox = Sandbox::new();
    // Stripes of one byte: a few with very many records, then very many with one or none.
    for (stripes, stored) in [(8u64, RECORDS), (1 << 19, 1), (1 << 44, 0)] {
        let mut header =
            [vec![0; 32], u32s(&[1, 1, 0, 1]), stripes.to_le_bytes().to_vec(), u32s(&[1, 1, 0, 0])]
                .concat();
        header.extend(stripes.to_le_bytes().into_iter().chain(RECORDS.to_le_bytes()));
        header.extend((0..RECORDS).flat_map(|record| u64::from(record < stored).to_le_bytes()));
        sandbox.write("hostile", &sealed(b"BCST", &header, 9 * stripes as usize * stored as usize));
        // Counting through the records to locate each one would take minutes.
        succeeded(sandbox.limited("-t 20", "verify hostile"));
    }
}

#[test]
fn a_request_cannot_order_more_rounds_than_a_file_takes() {
    let sandbox = Sandbox::placed(&[200, 100], "--only 1 --slot-size 100");
    sandbox.ok(&format!("request {CACHE} f1 --out request"));
    let honest = sandbox.read("request");
    let (owner, query) = (
        &honest[HEADER..][..36],
        &honest[HEADER + 40..Envelope::parse(&honest).unwrap().seal.start],
    );
    let deliver = |tickets: &[u32]| {
        let mut header = [owner, &u32s(&[tickets.len() as u32])].concat();
        header.extend(tickets.iter().flat_map(|&ticket| [&u32s(&[ticket]), &query[4..]].concat()));
        sandbox.write("request", &sealed(b"RQST", &header, 0));
        sandbox.command(DELIVER).output().unwrap()
    };
    succeeded(deliver(&[1, 2]));
    assert_mentions(&failure(deliver(&[1, 2, 3])), &["request", "3 slots", "more than 2"]);
    assert_mentions(&failure(deliver(&[1, 1])), &["request", "uses one key twice"]);
    assert_mentions(&failure(deliver(&[])), &["request", "asks for nothing"]);
}
