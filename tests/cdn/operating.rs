//! Refusals, health, downloads that break, and credentials that change.

use rustix::process::Signal;

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{Cdn, Curl, Daemon, Host, Tap, wait_until};

fn with_small_files() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[5000; 12]), 3, "--active 2 --t 1")
}

/// The edge's own timeout is far beyond the test's patience.
#[track_caller]
fn expect_refusal(edge: &Daemon, name: &str, words: &str) {
    let file = edge.download(name).response();
    let health = edge.get("/health", &[]);
    assert_eq!((file.status, health.status), (502, 503));
    for response in [file, health].iter() {
        assert_mentions(&response.text(), &[words]);
    }
}

#[test]
fn a_refusal_reaches_clients_and_both_health_routes_and_costs_no_cache() {
    for source in ["origin", "feed"] {
        let Some(cdn) = with_small_files() else { return };
        let origin = cdn.origin("--deadline 0");
        let flags = format!("--keys-from {source}");
        let edge = cdn.edge(1, &origin.address, &flags);
        cdn.expect(edge.download("f0"), "f0");
        let original = cdn.sandbox.read("lib/f3");
        cdn.sandbox.write("lib/f3", &random_bytes(77, 5000));

        // At first only the making of a cache fails.
        let newcomer = cdn.start_edge(&Host::local(), 2, &origin.address, &flags);
        expect_refusal(&newcomer, "f1", "library changed");
        assert_mentions(&origin.get("/health", &[]).text(), &["library changed"]);
        for index in 1..12 {
            expect_refusal(&edge, &format!("f{index}"), "library changed");
        }
        cdn.expect(edge.download("f0"), "f0");
        assert_eq!(edge.metric("keys_left"), 6, "one request is enough to find the origin mended");

        cdn.sandbox.write("lib/f3", &original);
        for daemon in [edge.ready(), newcomer.ready()] {
            cdn.expect(daemon.download("f3"), "f3");
            assert_eq!(daemon.log().matches("serving from the cache").count(), 1);
        }
        origin.ready().stop();
    }
}

#[test]
fn clients_that_wait_for_keys_are_told_when_none_will_come() {
    let Some(cdn) = with_small_files() else { return };
    std::fs::create_dir(cdn.sandbox.path("spool")).unwrap();
    let line = "serve lib --site site --credentials credentials/origin.json --spool spool";
    let origin = Daemon::start(&cdn.sandbox, &Host::local(), line);
    cdn.edge(1, &origin.address, "").stop();
    std::fs::remove_dir_all(cdn.sandbox.path("edge-1/cache/keys")).unwrap();
    std::fs::remove_dir(cdn.sandbox.path("spool")).unwrap();

    let edge = cdn.start_edge(&Host::local(), 1, &origin.address, "");
    expect_refusal(&edge, "f1", "temporary file");
    assert_eq!(origin.get("/health", &[]).status, 503);
}

#[test]
fn a_top_up_that_was_refused_shows_until_one_succeeds() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "");
    cdn.expect(edge.download("f0"), "f0");
    let original = cdn.sandbox.read("lib/f3");
    cdn.sandbox.write("lib/f3", b"changed");
    edge.stop();
    let edge = cdn.start_edge(&Host::local(), 1, &origin.address, "--quiet 0.2");
    wait_until("the top-up is refused", || edge.get("/health", &[]).text().contains("make keys"));
    cdn.sandbox.write("lib/f3", &original);
    assert_eq!(edge.ready().metric("keys_left"), 8);
}

#[test]
fn a_download_of_a_cache_resumes_after_a_broken_link_and_after_restarts() {
    let sandbox = Sandbox::with_library(&[8 << 20; 8]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let origin = cdn.origin("");
    let tap = Tap::new(&cdn, &origin);
    let has = |bytes: u64| {
        let entries = std::fs::read_dir(cdn.sandbox.path("edge-1")).unwrap();
        entries.flatten().any(|entry| entry.metadata().is_ok_and(|file| file.len() >= bytes))
    };
    let edge = tap.stall_after(7 << 19, || cdn.start_edge(&Host::local(), 1, &tap.address, ""));
    wait_until("the edge has stored the start", || has(3 << 20));
    tap.connect(Some(&origin));
    let edge = edge.ready();
    assert_mentions(&tap.calls().concat(), &["range: bytes=0-", "range: bytes=3145728-"]);
    assert_eq!(origin.log().matches("made a cache").count(), 1);

    drop(edge);
    std::fs::remove_dir_all(cdn.sandbox.path("edge-1")).unwrap();
    let edge = tap.stall_after(41 << 19, || cdn.start_edge(&Host::local(), 1, &tap.address, ""));
    wait_until("the edge has stored the start", || has(20 << 20));
    drop((edge, origin));
    let origin = cdn.origin("--deadline 0");
    cdn.expect(cdn.edge(1, &origin.address, "").download("f5"), "f5");
    assert!(origin.metric("cache_bytes_total") < 13 << 20 && !has(1 << 20));
}

#[test]
fn sighup_reloads_the_origins_credentials() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0 --bind localhost");
    let revoked = cdn.edge(1, &origin.address, "--bind localhost");
    assert_mentions(&cdn.sandbox.ok("enroll --out credentials --renew 1,2"), &["SIGHUP"]);
    let renewed = cdn.start_edge(&Host::local(), 2, &origin.address, "");
    expect_refusal(&renewed, "f1", "SIGHUP");

    let reload = |count: usize| {
        origin.signal(Signal::HUP);
        wait_until("it has reloaded", || origin.log().matches("SIGHUP").count() == count);
    };
    reload(1);
    let renewed = renewed.ready();
    expect_refusal(&revoked, "f1", "token is not valid");
    cdn.sandbox.write("credentials/origin.json", b"{");
    reload(2);
    assert_mentions(&origin.log(), &["changed nothing"]);
    cdn.expect(renewed.download("f1"), "f1");

    let header = format!("Authorization: bearer 2.{}", cdn.token(2));
    assert_eq!(origin.get("/v1/catalog", &["-H", &header]).status, 200);
    for server in [renewed, origin] {
        server.stop();
    }
}

#[test]
fn the_certificate_has_the_host_names_that_enroll_was_given() {
    let sandbox = Sandbox::with_library(&[100; 2]);
    sandbox.fails(2, "enroll --out credentials --edges 2 --host origin.test:7443");
    sandbox.ok("enroll --out credentials --edges 2 --host origin.test,192.0.2.1");
    sandbox.ok("enroll --out credentials --edges 2 --host origin.test");
    let refusal = sandbox.fails(1, "enroll --out credentials --edges 2 --host other.test");
    assert_mentions(&refusal, &["not for other.test", "new folder"]);

    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let origin = cdn.origin("");
    // Whatever the name, curl connects to the origin on loopback.
    let status = |host: &str| {
        let mut curl = crate::support::Curl::command(&Host::local());
        curl.arg("--cacert").arg(cdn.sandbox.path("credentials/origin.crt"));
        curl.args([
            "--connect-to",
            &format!("::{}", origin.address),
            &format!("https://{host}/health"),
        ]);
        crate::support::Curl::start(curl).response().status
    };
    assert_eq!(
        ["origin.test", "192.0.2.1", "localhost", "other.test"].map(status),
        [200, 200, 200, 0]
    );
}

#[test]
fn malformed_orders_and_reports_fail_nobody_else() {
    let Some(cdn) = with_small_files() else { return };
    cdn.sandbox.ok("place lib --out site --users 3 --active 2 --t 1 --keys 2");
    // A copy of a cache spends the same key on another file.
    crate::common::succeeded(
        std::process::Command::new("cp")
            .args(["-a", "site/user-2", "copy"])
            .current_dir(cdn.sandbox.path(""))
            .output()
            .unwrap(),
    );
    let request = |cache: &str, name: &str| {
        cdn.sandbox.ok(&format!("request {cache} {name} --out request"));
        let bytes = cdn.sandbox.read("request");
        [&(bytes.len() as u32).to_le_bytes()[..], &bytes].concat()
    };
    let [first, second, clash, foreign] =
        [("site/user-2", "f0"), ("site/user-2", "f1"), ("copy", "f2"), ("site/user-3", "f0")]
            .map(|(it, name)| request(it, name));
    let origin = cdn.origin("--deadline 0");
    let header = format!("Authorization: Bearer 2.{}", cdn.token(2));
    let post = |path: &str, body: &[u8]| {
        cdn.sandbox.write("body", body);
        origin.get(&cdn.path(path), &["-H", &header, "--data-binary", "@body"])
    };
    for (body, status) in [
        (Vec::new(), 400),
        (first[..first.len() - 1].to_vec(), 400),
        (vec![0xff; 40], 400),
        ([&first[..], &clash].concat(), 400),
        ([&first[..], &foreign].concat(), 403),
        (vec![0; 1 << 20], 413),
    ] {
        assert_eq!(post("/orders", &body).status, status);
    }
    let announced: serde_json::Value =
        serde_json::from_slice(&post("/orders", &[first, second].concat()).body).unwrap();
    let reports = format!("/broadcasts/{}/reports", announced["id"].as_str().unwrap());
    for body in ["", "{}", r#"{"seen": -1}"#, r#"{"seen": 0, "loss": 0, "lacks": []}"#] {
        assert_eq!(post(&reports, body.as_bytes()).status, 400, "{body}");
    }
    assert_eq!(post("/updates", b"").status, 409);
    assert_eq!(["requests_total", "failures_total"].map(|name| origin.metric(name)), [2, 0]);
}

#[test]
fn servers_say_what_they_save_and_whom_they_trust_unless_they_are_told_to_be_quiet() {
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[1000; 4]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 0");
    let [edge, quiet] =
        [(1, ""), (2, "--log-level warn")].map(|it| cdn.edge(it.0, &origin.address, it.1));
    cdn.expect(quiet.download("f1"), "f1");
    assert_mentions(&origin.log(), &["saves no traffic", "trusts the enrolled edges"]);
    assert_mentions(&edge.log(), &["saves no traffic", "must trust it", "has no publisher"]);
    assert_eq!(quiet.log(), "");

    let mut plain = Curl::command(&Host::local());
    plain.arg(format!("http://{}/metrics", origin.address));
    let response = Curl::start(plain).response();
    assert!(response.status == 400 && response.text().contains("https://"));
}
