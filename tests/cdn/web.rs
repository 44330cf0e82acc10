//! An edge as a web server, beside nginx.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{Cdn, Daemon, Host, Nginx, PATIENCE, Response, wait_until};

const TYPED: &str = "a.html a.css a.json a.svg a.png a.jpg a.webp a.wasm a.woff2 a.txt a.pdf a.zip \
                     a.mp4 a.webm a.mp3 a.m3u8 a.ts a.PNG a.unknown-kind plain a.js a.mjs a.mpd";
const OLD: &str = "Sun, 06 Nov 1994 08:49:37 GMT";
const FUTURE: &str = "Fri, 06 Nov 2099 08:49:37 GMT";

fn site() -> Option<Cdn> {
    let sandbox = Sandbox::new();
    let others =
        ["index.html", "docs/index.html", "old/index.htm", "bare/file", "my docs/index.html"];
    for (seed, name) in (0..).zip(TYPED.split_whitespace().chain(others)) {
        sandbox.write(format!("lib/{name}"), &random_bytes(seed, 1000));
    }
    sandbox.write("lib/empty", b"");
    Cdn::new(sandbox, 2, "--active 2 --t 1")
}

fn start(cdn: &Cdn, host: &Host, flags: &str) -> (Daemon, Daemon) {
    let origin = cdn.origin_on(host, "--deadline 0");
    let edge = cdn.start_edge(host, 1, &origin.address, flags).ready();
    (origin, edge)
}

/// A path, and then headers or a method, each after a `|`. `TAG` and `DATE` stand for the server's own.
fn ask(get: &dyn Fn(&str, &[&str]) -> Response, request: &str) -> Response {
    let own = get("/a.txt", &["--head"]);
    let mut parts = request.split('|');
    let path = parts.next().unwrap();
    let flag = |part: &str| match part {
        "HEAD" => "--head".to_owned(),
        _ if !part.contains(':') => format!("-X{part}"),
        _ => format!("-H{part}")
            .replace("TAG", own.header("etag").unwrap())
            .replace("DATE", own.header("last-modified").unwrap())
            .replace("OLD", OLD)
            .replace("FUTURE", FUTURE),
    };
    let flags: Vec<String> = parts.map(flag).collect();
    get(path, &flags.iter().map(String::as_str).collect::<Vec<_>>())
}

/// All of a response that matters to a client. Entity tags are opaque, and error pages are prose.
fn gist(response: &Response) -> (u16, Vec<Option<String>>, Vec<u8>) {
    let names: &[&str] = match response.status {
        200 | 206 => &["content-type", "content-length", "content-range", "last-modified"],
        301 => &["location"],
        304 => &["last-modified"],
        416 => &["content-range"],
        _ => &[],
    };
    let header = |name: &&str| response.header(name).map(|value| value.replace(Nginx::URL, ""));
    let body = if response.status < 300 { response.body.clone() } else { Vec::new() };
    (response.status, names.iter().map(header).collect(), body)
}

const ALIKE: &[&str] = &[
    "/",
    "/index.html",
    "/docs/",
    "/docs",
    "/docs?a=1&b",
    "/old/",
    "/old",
    "/my%20docs/",
    "/empty",
    "/docs/.",
    "/docs/./index.html",
    "/docs/../a.txt",
    "/docs/%2e%2e/a.txt",
    "//docs///index.html",
    "/bare%2Ffile",
    "/a.txt?query",
    "/a.txt/",
    "/A.TXT",
    "/missing",
    "/missing/",
    "/../a.txt",
    "/docs/../../a.txt",
    "/a.txt|HEAD",
    "/a.txt|HEAD|Range: bytes=0-1",
    "/missing|HEAD",
    "/docs|HEAD",
    "/a.txt|POST",
    "/a.txt|PUT",
    "/a.txt|DELETE",
    "/a.txt|OPTIONS",
    "/a.txt|Host:",
    "/a.txt|Range: bytes=0-0",
    "/a.txt|Range: bytes=10-",
    "/a.txt|Range: bytes=-10",
    "/a.txt|Range: bytes=990-5000",
    "/a.txt|Range: bytes=-5000",
    "/a.txt|Range: bytes=1000-",
    "/a.txt|Range: lines=1-2",
    "/|Range: bytes=1-2",
    "/a.txt|Range: bytes=1-2|If-Range: TAG",
    "/a.txt|Range: bytes=1-2|If-Range: W/TAG",
    "/a.txt|Range: bytes=1-2|If-Range: \"x\"",
    "/a.txt|Range: bytes=1-2|If-Range: DATE",
    "/a.txt|Range: bytes=1-2|If-Range: OLD",
    "/a.txt|Range: bytes=1-2|If-Range: FUTURE",
    "/a.txt|If-None-Match: TAG",
    "/a.txt|If-None-Match: W/TAG",
    "/a.txt|If-None-Match: *",
    "/a.txt|If-None-Match: \"x\", TAG",
    "/a.txt|If-None-Match: \"x\"",
    "/a.txt|HEAD|If-None-Match: TAG",
    "/a.txt|If-None-Match: TAG|Range: bytes=1-2",
    "/missing|If-None-Match: *",
    "/a.txt|If-Match: TAG",
    "/a.txt|If-Match: *",
    "/a.txt|If-Match: \"x\"",
    "/a.txt|If-Match: W/TAG",
    "/a.txt|If-Modified-Since: DATE",
    "/a.txt|If-Modified-Since: OLD",
    "/a.txt|If-Modified-Since: soon",
    "/a.txt|If-Modified-Since: DATE|If-None-Match: \"x\"",
    "/a.txt|If-Unmodified-Since: DATE",
    "/a.txt|If-Unmodified-Since: OLD",
    "/a.txt|If-Unmodified-Since: FUTURE",
    "/a.txt|If-Match: \"x\"|If-None-Match: TAG",
];

/// Each with nginx's status and the edge's. docs/web.md gives the reasons.
const DELIBERATE: &[(&str, u16, u16)] = &[
    ("/bare/", 403, 404),
    ("/bare", 301, 404),
    ("/%00", 400, 404),
    ("/%zz", 400, 404),
    ("/a.txt|Range: bytes=0-1,5-6", 206, 200),
    ("/a.txt|Range: bytes=5-4", 416, 200),
    ("/a.txt|If-Modified-Since: FUTURE", 200, 304),
    ("/a.txt|If-Modified-Since: OLD|If-None-Match: TAG", 200, 304),
    ("/a.txt|If-Unmodified-Since: OLD|If-Match: TAG", 412, 200),
    ("/a.txt|If-Unmodified-Since: soon", 412, 200),
];

/// The registered types, which older tables of nginx's lack.
const OWN_TYPES: [(&str, &str); 3] =
    [("a.js", "text/javascript"), ("a.mjs", "text/javascript"), ("a.mpd", "application/dash+xml")];

#[test]
fn a_table_of_requests_is_answered_as_nginx_answers_it() {
    let (Some(host), Some(cdn)) = (Host::alone(), site()) else { return };
    let Some(nginx) = Nginx::start(&cdn.sandbox, &host) else { return };
    let (_origin, edge) = start(&cdn, &host, "--at-root");
    let both = |request: &str| {
        [
            ask(&|path, flags| nginx.get(path, flags), request),
            ask(&|path, flags| edge.get(path, flags), request),
        ]
    };

    let typed = TYPED.split_whitespace().filter(|name| OWN_TYPES.iter().all(|own| own.0 != *name));
    for request in ALIKE.iter().map(|&it| it.to_owned()).chain(typed.map(|name| format!("/{name}")))
    {
        let [theirs, ours] = both(&request).each_ref().map(gist);
        assert_eq!((ours.0, ours.1), (theirs.0, theirs.1), "{request}");
        assert!(ours.2 == theirs.2, "{request}");
    }
    for &(request, theirs, ours) in DELIBERATE {
        assert_eq!(both(request).map(|response| response.status), [theirs, ours], "{request}");
    }
    for (name, kind) in OWN_TYPES {
        assert_eq!(edge.get(&format!("/{name}"), &[]).header("content-type"), Some(kind));
    }
}

#[test]
fn the_routes_stay_beside_the_root_and_names_stay_text() {
    let sandbox = Sandbox::new();
    let names =
        ["health", "a", "files/a", "files/b", "<b>\r\nX: \"y\"/index.html", "\\host/index.html"];
    for name in names.iter() {
        sandbox.write(format!("lib/{name}"), name.as_bytes());
    }
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let (origin, edge) = start(&cdn, &Host::local(), "--at-root --max-age 5");
    for (path, body) in [
        ("/health", "ok\n"),
        ("/files/health", "health"),
        ("/files/a", "a"),
        ("/files/files/a", "files/a"),
        ("/files/b", "files/b"),
    ] {
        assert_eq!(edge.get(path, &[]).text(), body, "{path}");
    }
    for (path, location) in [
        ("/%3Cb%3E%0D%0AX:%20%22y%22", "/%3Cb%3E%0D%0AX%3A%20%22y%22/"),
        ("///%5Chost", "/%5Chost/"),
        ("/files/%5Chost", "/files/%5Chost/"),
    ] {
        let moved = edge.get(path, &[]);
        assert_eq!((moved.status, moved.header("location")), (301, Some(location)));
        assert_eq!(edge.get(location, &[]).status, 200);
    }
    let missing = edge.get("/%3Cscript%3E", &[]);
    assert!(!missing.text().contains("script") && missing.header("cache-control").is_none());
    assert_eq!(edge.get("/a", &[]).header("cache-control"), Some("public, max-age=5"));
    let unchanged = edge.get("/a", &["-HIf-None-Match: *"]);
    let headers = ["cache-control", "content-length"].map(|name| unchanged.header(name));
    assert_eq!((unchanged.status, headers), (304, [Some("public, max-age=5"), None]));
    assert_eq!(cdn.edge(2, &origin.address, "").get("/a", &[]).status, 404);
}

#[test]
fn a_client_that_closes_its_half_still_gets_its_answers() {
    let Some(cdn) = site() else { return };
    let (_origin, edge) = start(&cdn, &Host::local(), "");
    let mut client = TcpStream::connect(&edge.address).unwrap();
    let mut reply = Vec::new();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    for name in ["a.css", "a.png"] {
        write!(client, "GET /files/{name} HTTP/1.1\r\nHost: edge\r\n\r\n").unwrap();
    }
    client.shutdown(Shutdown::Write).unwrap();
    client.read_to_end(&mut reply).unwrap();
    let first = cdn.sandbox.read("lib/a.css");
    assert!(
        reply.windows(1000).any(|it| it == first)
            && reply.ends_with(&cdn.sandbox.read("lib/a.png"))
    );
}

#[test]
fn other_origins_may_read_only_by_the_flag() {
    let Some(cdn) = site() else { return };
    let origin = cdn.origin("--deadline 0");
    for (flags, expected) in [
        ("", [None, None]),
        ("--cors", [Some("*"); 2]),
        ("--cors https://b.example,https://a.example/", [Some("https://a.example"), None]),
    ] {
        let edge = cdn.edge(1, &origin.address, flags);
        for (page, allowed) in ["https://a.example", "https://c.example"].into_iter().zip(expected)
        {
            let from = format!("-HOrigin: {page}");
            let asked = [&from, "-XOPTIONS", "-HAccess-Control-Request-Headers: range"];
            let [file, missing, preflight] =
                [("a.ts", &asked[..1]), ("none", &asked[..1]), ("a.ts", &asked[..])]
                    .map(|(name, flags)| edge.get(&format!("/files/{name}"), flags));
            for response in [&file, &missing, &preflight] {
                assert_eq!(response.header("access-control-allow-origin"), allowed, "{flags}");
                assert_eq!(response.header("vary").is_some(), flags.contains("example"));
            }
            let expected = if flags.is_empty() { (405, None) } else { (204, Some("range")) };
            assert_eq!(
                (preflight.status, preflight.header("access-control-allow-headers")),
                expected
            );
        }
    }
    let line = "edge --origin 127.0.0.1:1 --credentials credentials/edge-1.json --state s --cors";
    assert_mentions(&cdn.sandbox.fails(2, &format!("{line} https://a.example/page")), &["--cors"]);
}

#[test]
fn the_access_log_is_one_that_plan_reads() {
    let Some(cdn) = site() else { return };
    let (_origin, edge) = start(&cdn, &Host::local(), "--access-log log");
    let lines = |name: &str, count: usize| {
        let text = || String::from_utf8(cdn.sandbox.read(name)).unwrap();
        wait_until("it is logged", || text().lines().count() == count);
        text()
    };
    edge.get("/files/a.css", &["-Ax\" \\ \u{e9}", "-ehttp://page/"]);
    for path in ["/files/my%20docs/", "/files/a.css", "/files/none"] {
        edge.get(path, &[]);
    }
    let log = lines("log", 4);
    assert!(
        log.starts_with("127.0.0.1 - - [")
            && cdn.sandbox.path("log").metadata().unwrap().mode() & 0o77 == 0
    );
    let first =
        r#"+0000] "GET /files/a.css HTTP/1.1" 200 1000 "http://page/" "x\x22 \x5C \xC3\xA9""#;
    assert_mentions(&log, &[first, "\" 404 "]);
    let plan = cdn.sandbox.json("plan --users 2 --active 2 --t 1 --library lib --log log");
    assert_eq!(
        (&plan["log"]["lines"], &plan["log"]["requests"]),
        (&4.into(), &3.into()),
        "{}",
        plan["log"]
    );

    std::fs::rename(cdn.sandbox.path("log"), cdn.sandbox.path("log.1")).unwrap();
    edge.signal(Signal::HUP);
    wait_until("the log is opened again", || edge.log().contains("SIGHUP"));
    edge.get("/files/a.png", &[]);
    assert_mentions(&lines("log", 1), &["a.png"]);

    let line =
        "edge --origin 127.0.0.1:1 --credentials credentials/edge-2.json --state s --access-log";
    for precious in ["credentials/edge-2.json", "edge-1/cache/ledger"] {
        assert_mentions(&cdn.sandbox.fails(1, &format!("{line} {precious}")), &["cannot write"]);
    }
}

/// The page for everyone is the same whatever was asked for; see `files.rs`. This one is the
/// control, which is not, and so is only for the operator.
#[test]
fn the_operator_sees_the_clients_requests_and_nobody_else_does() {
    let Some(cdn) = site() else { return };
    let (origin, edge) = start(&cdn, &Host::local(), "");
    for (name, flags) in [("a.css", &[][..]), ("a.css", &[]), ("a.css", &["-r0-9"])] {
        edge.get(&format!("/files/{name}"), flags);
    }
    let missing = edge.get("/files/none", &[]).body.len() as u64;
    for (name, expected) in [
        ("client_requests_total", 4),
        ("client_responses_total{status=\"200\"}", 2),
        ("client_responses_total{status=\"206\"}", 1),
        ("client_responses_total{status=\"404\"}", 1),
        ("client_hits_total", 2),
        ("client_misses_total", 1),
        ("client_bytes_total", 2010 + missing),
        ("client_latency_seconds_bucket{le=\"+Inf\"}", 4),
        ("client_latency_seconds_bucket{le=\"60\"}", 4),
        ("client_latency_seconds_count", 4),
    ] {
        assert_eq!(edge.metric(name), expected, "{name}");
    }
    assert!(!edge.get("/metrics/clients", &[]).text().contains("a.css"));
    assert_eq!(edge.get("/metrics/clients", &["-HX-Forwarded-For: 192.0.2.9"]).status, 403);
    let other = cdn.edge(2, &origin.address, "--operator 127.0.0.2");
    let from = |address| other.get("/metrics/clients", &["--interface", address]).status;
    assert_eq!(["127.0.0.1", "127.0.0.2"].map(from), [403, 200]);
}

#[test]
fn head_gets_the_headers_that_get_does_for_every_status() {
    let Some(cdn) = site() else { return };
    let (origin, edge) = start(&cdn, &Host::local(), "--cors");
    let token = format!("-HAuthorization: Bearer 2.{}", cdn.token(2));
    let cache = cdn.path("/cache");
    for (server, path, flags, status) in [
        (&edge, "/files/a.txt", vec![], 200),
        (&edge, "/files/a.txt", vec!["-r5-9"], 206),
        (&edge, "/files/docs", vec![], 301),
        (&edge, "/files/a.txt", vec!["-HIf-None-Match: *"], 304),
        (&edge, "/files/../..", vec![], 400),
        (&edge, "/metrics/clients", vec!["-HVia: 1.1 proxy"], 403),
        (&edge, "/files/missing", vec![], 404),
        (&edge, "/files/a.txt", vec!["-HIf-Match: \"other\""], 412),
        (&edge, "/files/a.txt", vec!["-r5000-"], 416),
        (&edge, "/health", vec![], 200),
        (&origin, "/v1/catalog", vec![&*token], 200),
        (&origin, &cdn.path(""), vec![&token], 204),
        (&origin, &cache, vec![&token, "-r5-9"], 206),
        (&origin, "/v1/catalog", vec![], 401),
        (&origin, "/v2", vec![], 404),
        (&origin, &cdn.path("/orders"), vec![&token], 405),
        (&origin, "/v1/placements/other", vec![&token], 409),
        (&origin, &cache, vec![&token, "-r999999999-"], 416),
    ] {
        let requests = edge.metric("requests_total");
        let head = server.get(path, &[&flags[..], &["--head"]].concat());
        assert_eq!(edge.metric("requests_total"), requests, "HEAD spends no key");
        let get = server.get(path, &flags);
        assert_eq!(get.status, status, "{path} {flags:?}");
        assert_eq!(head.head(), get.head(), "{path} {flags:?}");
        assert_eq!(head.header("content-length").is_none(), matches!(status, 204 | 304));
    }
}
