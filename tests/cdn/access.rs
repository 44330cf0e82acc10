//! Who may do what, and what bad input does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{Cdn, Curl, Daemon, Host, PATIENCE, wait_until};

/// With caches of users 1 and 2 in the site, to make requests by hand.
fn with_caches(keys: u32) -> Option<Cdn> {
    let cdn = Cdn::new(Sandbox::with_library(&[2000; 12]), 3, "--active 2 --t 1")?;
    cdn.sandbox.ok(&format!("place lib --out site --users 3 --active 2 --t 1 --keys {keys}"));
    Some(cdn)
}

fn bearer(cdn: &Cdn, user: u32) -> String {
    format!("Authorization: Bearer {user}.{}", cdn.token(user))
}

fn post(cdn: &Cdn, origin: &Daemon, header: &str, file: &str) -> Curl {
    origin.call(&cdn.path("/requests"), &["-H", header, "--data-binary", &format!("@{file}")])
}

#[test]
fn a_wrong_token_gets_neither_keys_nor_a_seat() {
    let Some(cdn) = with_caches(1) else { return };
    let revoked = bearer(&cdn, 2);
    cdn.sandbox.ok("enroll --out credentials --renew 2");
    cdn.sandbox.ok("request site/user-2 f0 --out request");
    let origin = cdn.origin("--deadline 0");

    for header in [
        "Authorization:".to_owned(),
        format!("Authorization: Bearer 2.{}", "0".repeat(64)),
        format!("Authorization: Bearer 2.{}", cdn.token(3)),
        revoked,
    ] {
        for (method, path) in [
            ("GET", "/v1/catalog".to_owned()),
            ("GET", cdn.path("/cache")),
            ("POST", cdn.path("/keys?count=1")),
            ("GET", cdn.path("/broadcasts/00")),
        ] {
            assert_eq!(origin.get(&path, &["-X", method, "-H", &header]).status, 401, "{path}");
        }
        assert_eq!(post(&cdn, &origin, &header, "request").response().status, 401);
    }
    let counts = ["keys_total", "requests_total", "unauthorized_total"].map(|m| origin.metric(m));
    assert_eq!(counts, [0, 0, 20]);
    assert_eq!(post(&cdn, &origin, &bearer(&cdn, 2), "request").response().status, 200);
}

#[test]
fn an_edge_gets_nothing_of_anothers() {
    let Some(cdn) = with_caches(1) else { return };
    let origin = cdn.origin("--deadline 0");
    let [second, third] = [2, 3].map(|u| bearer(&cdn, u));
    let keys = |query: &str| origin.get(&cdn.path(query), &["-X", "POST", "-H", &third]);
    assert_eq!(keys("/keys?count=1&user=2").status, 400);
    let pack = keys("/keys?count=1").body;
    assert!(pack != keys("/keys?count=1").body, "a pack was handed over twice");
    cdn.sandbox.write("pack", &pack);
    assert_mentions(&cdn.sandbox.fails(1, "import site/user-2 pack"), &["does not belong"]);
    cdn.sandbox.ok("import site/user-3 pack");
    wait_until("the origin keeps no key", || origin.nameless_files() == 0);

    cdn.sandbox.ok("request site/user-2 f0 --out request");
    assert_eq!(post(&cdn, &origin, &third, "request").response().status, 403);
    let announced = post(&cdn, &origin, &second, "request").response().body;
    let announced: serde_json::Value = serde_json::from_slice(&announced).unwrap();
    let path = cdn.path(&format!("/broadcasts/{}", announced["id"].as_str().unwrap()));
    assert_eq!(origin.get(&path, &["-X", "DELETE", "-H", &third]).status, 404);
    cdn.sandbox.write("broadcast", &origin.get(&path, &["-H", &second]).body);
    cdn.sandbox.ok("decode site/user-2 broadcast --out decoded");
    assert!(cdn.sandbox.read("decoded") == cdn.sandbox.read("lib/f0"));
}

#[test]
fn an_edge_talks_to_no_origin_but_the_pinned_one() {
    let [Some(ours), Some(other)] = [0, 0].map(with_caches) else { return };
    let origin = other.origin("");
    let edge = ours.start_edge(&Host::local(), 1, &origin.address, "--timeout 0.1");
    wait_until("the edge refuses", || edge.log().contains("credentials pin"));
    assert_eq!(origin.metric("unauthorized_total"), 0, "the token was sent");
    assert_eq!(
        [edge.get("/health", &[]), edge.get("/files/f0", &[])].map(|r| r.status),
        [503, 504]
    );
}

#[test]
fn the_queue_is_bounded_and_empties_at_shutdown() {
    let Some(cdn) = with_caches(9) else { return };
    let origin = cdn.origin("--deadline 1000");
    let header = bearer(&cdn, 2);
    let ask = |index: u32| {
        cdn.sandbox.ok(&format!("request site/user-2 f{index} --out r{index}"));
        post(&cdn, &origin, &header, &format!("r{index}"))
    };
    let mut waiting: Vec<_> = (0..8).map(ask).collect();
    origin.wait_for("requests_waiting", |waiting| waiting == 8);
    assert_eq!(ask(8).response().status, 429);
    origin.stop();
    // 202 is for a machine so slow that the wait ran out first.
    assert!(matches!(waiting.pop().unwrap().response().status, 503 | 202));
}

#[test]
fn broadcasts_that_nobody_collects_make_way() {
    let Some(cdn) = with_caches(2) else { return };
    let origin = cdn.origin("--deadline 0 --store 1");
    let header = bearer(&cdn, 2);
    for index in 0..2 {
        cdn.sandbox.ok(&format!("request site/user-2 f{index} --out request"));
        let answered = || post(&cdn, &origin, &header, "request").response().status == 200;
        wait_until("the request is answered", answered);
        assert_eq!(origin.metric("stored_broadcasts"), 1);
    }
    assert_eq!(origin.metric("broadcasts_total"), 2);
}

#[test]
fn malformed_requests_crash_nothing() {
    let Some(cdn) = with_caches(1) else { return };
    let origin = cdn.origin("--deadline 0");
    let header = bearer(&cdn, 2);
    let edge = cdn.edge(1, &origin.address, "");
    cdn.sandbox.ok("request site/user-2 f0 --out request");
    let sound = cdn.sandbox.read("request");

    let mut bodies = vec![Vec::new(), random_bytes(1, 100), [&sound[..], &[0]].concat()];
    for at in (0..sound.len() - 32).step_by(8) {
        bodies.push(sound[..at].to_vec());
        let mut changed = sound.clone();
        changed[at] ^= 0x80;
        bodies.push(changed);
    }
    // With a good seal over a count, or a vector's length, that is far too large.
    for at in [59, 79] {
        let mut changed = sound[..sound.len() - 32].to_vec();
        changed[at] = 0xff;
        bodies.push([&changed[..], blake3::hash(&changed).as_bytes()].concat());
    }
    for (body, status) in bodies.into_iter().map(|body| (body, 400)).chain([(vec![0; 8000], 413)]) {
        cdn.sandbox.write("body", &body);
        assert_eq!(post(&cdn, &origin, &header, "body").response().status, status, "{body:?}");
    }
    for (path, status) in [
        (cdn.path("/keys"), 400),
        (cdn.path("/keys?count=0"), 400),
        (cdn.path("/keys?count=99999999999"), 400),
        (cdn.path("/broadcasts/%ff/listen"), 400),
        ("/v1/placements/other/keys?count=1".to_owned(), 409),
        ("/v2/catalog".to_owned(), 404),
    ] {
        assert_eq!(origin.get(&path, &["-X", "POST", "-H", &header]).status, status, "{path}");
    }
    assert_eq!(origin.metric("requests_total"), 0);

    let endless = [&b"GET /files/f0 HTTP/1.1\r\nX: "[..], &[b'x'; 200_000]].concat();
    let huge = b"GET /files/f0 HTTP/1.1\r\nContent-Length: 99999999999999999999\r\n\r\n";
    for bytes in [&random_bytes(2, 5000)[..], b"GET /fil", b"\x16\x03\x01\xff\xff", huge, &endless]
    {
        for daemon in [&origin, &edge] {
            let mut stream = TcpStream::connect(&daemon.address).unwrap();
            let mut reply = Vec::new();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            let _ = stream.write_all(bytes).and_then(|()| stream.shutdown(Shutdown::Write));
            let _ = stream.read_to_end(&mut reply);
            assert!(!reply.starts_with(b"HTTP/1.1 2"));
        }
    }
    cdn.expect(edge.download("f3"), "f3");
    for server in [edge, origin] {
        server.stop();
    }
}

#[test]
fn a_request_that_would_fail_a_whole_broadcast_is_turned_away() {
    let placement = "--active 2 --t 1 --slot-size 1000";
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[2000; 4]), 2, placement) else { return };
    cdn.sandbox.ok(&format!("place lib --out site --users 2 {placement} --keys 2"));
    cdn.sandbox.ok("request site/user-2 f0 --out sound");
    // The second query gets the first one's ticket, under a good seal.
    let mut request = cdn.sandbox.read("sound");
    request.truncate(request.len() - 32);
    let first = 60;
    let second = 60 + (request.len() - 60) / 2;
    request.copy_within(first..first + 16, second);
    cdn.sandbox.write("forged", &[&request[..], blake3::hash(&request).as_bytes()].concat());

    let origin = cdn.origin("--deadline 0");
    let header = bearer(&cdn, 2);
    assert_mentions(&post(&cdn, &origin, &header, "forged").response().text(), &["one key twice"]);
    assert_eq!(post(&cdn, &origin, &header, "sound").response().status, 200);
    assert_eq!(origin.metric("failures_total"), 0);
}

#[test]
fn a_cache_or_a_pack_is_for_its_edge_alone_and_is_never_multicast() {
    let Some(host) = Host::alone() else { return };
    let Some(cdn) = with_caches(1) else { return };
    let origin = cdn.origin_on(&host, &host.multicast_flags());
    let own = bearer(&cdn, 2);
    let other = bearer(&cdn, 3);
    let announce = |call: &str| {
        let body = origin.get(&cdn.path(call), &["-X", "POST", "-H", &own]).body;
        let announced: serde_json::Value = serde_json::from_slice(&body).unwrap();
        let path = cdn.path(&format!("/broadcasts/{}", announced["id"].as_str().unwrap()));
        (path, !announced["multicast"].is_null())
    };
    for call in ["/caches", "/packs?count=1"] {
        let (path, is_multicast) = announce(call);
        assert!(!is_multicast);
        for method in ["GET", "DELETE"] {
            assert_eq!(origin.get(&path, &["-X", method, "-H", &other]).status, 404);
        }
        let report = ["-H", &own, "--data", r#"{"seen":0,"loss":0,"lacks":[]}"#];
        assert_eq!(origin.get(&format!("{path}/reports"), &report).status, 400);
        cdn.sandbox.write("sent", &origin.get(&path, &["-H", &own]).body);
        assert_eq!(origin.get(&path, &["-H", &own]).status, 404, "it was sent twice");
    }
    cdn.sandbox.ok("import site/user-2 sent");
    wait_until("the origin keeps no key", || origin.nameless_files() == 0);

    let flags = format!("--keys-from origin {}", host.multicast_flags());
    let edge = cdn.start_edge(&host, 1, &origin.address, &flags).ready();
    assert_eq!(edge.metric("ignored_packets_total"), 0);
    for server in [&origin, &edge] {
        assert_eq!(server.metric("fallback_bytes_total"), 0);
    }

    // The control: a feed is multicast, and is for any edge.
    let (path, is_multicast) = announce("/feeds");
    assert!(is_multicast);
    assert_eq!(origin.get(&path, &["-H", &other]).status, 200);
}
