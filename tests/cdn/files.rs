//! What an edge's clients see, and what nobody else does.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::common::{Sandbox, random_bytes};
use crate::support::{Cdn, Tap, wait_until};

#[test]
fn ranges_and_conditions_follow_the_standard() {
    let sandbox = Sandbox::with_library(&[700_000, 0, 5]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "");
    let file = cdn.sandbox.read("lib/f0");
    let etag = format!("\"{}\"", blake3::hash(&file));
    let with = |headers: &[&str]| {
        edge.get("/files/f0", &headers.iter().flat_map(|header| ["-H", header]).collect::<Vec<_>>())
    };

    let head = edge.get("/files/f0", &["--head"]);
    assert_eq!((head.status, head.header("content-length")), (200, Some("700000")));
    assert_eq!((head.header("etag"), head.header("accept-ranges")), (Some(&*etag), Some("bytes")));
    for tags in [etag.clone(), format!("\"other\", W/{etag}"), "*".to_owned()] {
        let response = with(&[&format!("If-None-Match: {tags}")]);
        assert_eq!((response.status, response.header("etag")), (304, Some(&*etag)));
    }
    assert_eq!(with(&["If-Match: \"other\""]).status, 412);
    let beyond = with(&["Range: bytes=700000-"]);
    assert_eq!((beyond.status, beyond.header("content-range")), (416, Some("bytes */700000")));
    assert_eq!(edge.get("/files/f0", &["-X", "PUT"]).status, 405);
    assert_eq!(edge.metric("requests_total"), 0, "none of those needs the file");

    for (range, bytes) in [
        ("0-0", 0..1),
        ("1000-599999", 1000..600_000),
        ("-7", 699_993..700_000),
        ("9-", 9..700_000),
    ] {
        let part = with(&[&format!("Range: bytes={range}"), &format!("If-Range: {etag}")]);
        let stated = format!("bytes {}-{}/700000", bytes.start, bytes.end - 1);
        assert_eq!((part.status, part.header("content-range")), (206, Some(&*stated)));
        assert!(part.body == file[bytes]);
    }
    for headers in [
        &["Range: bytes=0-9", "If-Range: \"other\""][..],
        &["Range: bytes=0-1,5-6"],
        &["If-None-Match: \"other\""],
    ] {
        let whole = with(headers);
        assert_eq!((whole.status, whole.header("content-length")), (200, Some("700000")));
        assert!(whole.body == file && whole.header("etag") == Some(&*etag));
    }
    assert_eq!(edge.metric("requests_total"), 1, "the file is kept");
    cdn.expect(edge.download("f1"), "f1");
}

#[test]
fn names_are_bytes_and_never_paths() {
    let sandbox = Sandbox::new();
    let names: [(&[u8], &str); 4] = [
        (b"a/b/deep.txt", "a/b/deep.txt"),
        ("caf\u{e9} 100%+?#.txt".as_bytes(), "caf%C3%A9%20100%25+%3F%23.txt"),
        (b"raw\xff\n", "raw%ff%0A"),
        (b"a/%41", "a%2F%2541?query=ignored"),
    ];
    for (seed, (name, _)) in (0..).zip(names) {
        sandbox.write(OsStr::from_bytes(&[b"lib/", name].concat()), &random_bytes(seed, 3000));
    }
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "");
    for (seed, (_, encoded)) in (0..).zip(names) {
        assert!(edge.download(encoded).response().body == random_bytes(seed, 3000), "{encoded}");
    }
    assert!(edge.download("a/../a/b/deep.txt").response().body == random_bytes(0, 3000));
    for name in ["", "a", "a/b/", "../cache/ledger", "%2e%2e%2fcache/ledger", "%00", "%"] {
        assert_eq!(edge.download(name).response().status, 404, "{name}");
    }
    assert_eq!(edge.metric("requests_total"), 4);
}

#[test]
fn clients_of_one_file_share_a_fetch_and_the_budget_holds() {
    let sandbox = Sandbox::with_library(&[100_000; 4]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let origin = cdn.origin("--deadline 0.3");
    let edge = cdn.edge(1, &origin.address, "--keep 250000");
    cdn.fetch_together((0..8).map(|_| (&edge, "f0".to_owned())));
    assert_eq!(origin.metric("requests_total"), 1);

    for (name, requests) in [("f1", 2), ("f0", 2), ("f2", 3), ("f0", 3), ("f1", 4)] {
        cdn.expect(edge.download(name), name);
        assert_eq!(edge.metric("requests_total"), requests, "after {name}");
    }
    wait_until("only two files are kept", || edge.nameless_files() == 2);
}

#[test]
fn nothing_that_others_see_depends_on_the_demand() {
    let sandbox = Sandbox::with_library(&[5 << 20; 8]);
    let secrets = [("secret-large", 5 << 20), ("secret-tiny", 1), ("secret-empty", 0)];
    for (name, len) in secrets {
        sandbox.write(format!("lib/{name}"), &random_bytes(99, len));
    }
    let Some(cdn) = Cdn::new(sandbox, 4, "--active 4 --t 0") else { return };
    let observe = |name: &str, flags: &[&str]| {
        let origin = cdn.origin("--deadline 0");
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(1, &tap.address, "--keys 2");
        assert!(matches!(edge.get(&format!("/files/{name}"), flags).status, 200 | 206));
        // On a slow machine the client has its bytes before the edge has the whole broadcast.
        wait_until("the edge has it all", || edge.log().contains("received a broadcast"));

        let heard = String::from_utf8_lossy(&tap.heard()).into_owned();
        let logs = origin.log() + &edge.log();
        let pages = [&origin, &edge];
        let pages = pages.map(|daemon| daemon.get("/metrics", &[]).text());
        assert!(![&heard, &logs, &pages.concat()].iter().any(|seen| seen.contains("secret")));
        assert!(!logs.contains(&cdn.token(1)));
        // All but the requests' own bytes, the broadcast's random name, the heartbeats and the clock.
        let heartbeat = format!("{} ", cdn.path(""));
        let mut calls = Vec::new();
        for call in heard.split(" /v1").skip(1).map(|call| format!("/v1{call}")) {
            let mut head = call.split_once("\r\n\r\n").unwrap().0.replace(&tap.address, "");
            if let Some(at) = head.find("/broadcasts/").map(|at| at + "/broadcasts/".len()) {
                head.replace_range(at..at + 32, "");
            }
            calls.extend((!head.starts_with(&heartbeat)).then_some(head));
        }
        calls.sort();
        // The count of calls and headers has the heartbeats too, and how the system cut its packets.
        let pages = pages.map(|page| {
            let is_steady =
                |line: &&str| !line.contains("\"calls\"") && !line.contains("wire_bytes");
            std::collections::BTreeSet::from_iter(page.lines().filter(is_steady).map(str::to_owned))
        });
        let logs: Vec<_> = logs.lines().map(|l| l.split_once(' ').unwrap().1.to_owned()).collect();
        edge.stop();
        std::fs::remove_dir_all(cdn.sandbox.path("edge-1")).unwrap();
        (calls, logs, pages)
    };
    let expected = observe("secret-large", &[]);
    assert_eq!(
        expected.0.len(),
        9,
        "the status and the catalog; a cache, a pack and an order, each with a download; a release"
    );
    assert_eq!(observe("secret-large", &["--range", "0-9"]), expected);
    assert_eq!(observe("secret-tiny", &[]), expected);
    assert_eq!(observe("secret-empty", &[]), expected);
}
