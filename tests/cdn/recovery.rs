//! Processes that die, links that break, and things that change on disk.

use std::fs;

use crate::common::{Sandbox, random_bytes};
use crate::support::{Cdn, Host, Tap, place, wait_until};

/// One edge's broadcast is 6 MiB, in two fragments.
fn with_large_file() -> Option<Cdn> {
    let mut sizes = [10; 8];
    sizes[0] = 6 << 20;
    Cdn::new(Sandbox::with_library(&sizes), 2, "--active 2 --t 0 --one-per-slot")
}

fn with_small_files() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[5000; 12]), 2, "--active 2 --t 1")
}

#[test]
fn an_origin_killed_mid_broadcast_is_asked_again() {
    let Some(cdn) = with_large_file() else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(1, &tap.address, "--keys 3");
    let download = tap.stall_after(5 << 20, || edge.download("f0"));
    edge.wait_for("http_bytes_total", |bytes| bytes > 0);
    drop(origin);

    let origin = cdn.origin("--deadline 0");
    tap.connect(Some(&origin));
    cdn.expect(download, "f0");
    let whole = origin.metric("broadcast_bytes_total");
    let sent = origin.metric("http_bytes_total");
    assert_eq!(sent, whole - (4 << 20), "the first fragment was there already");
    cdn.expect(edge.download("f1"), "f1");
    assert_eq!(tap.keys_used_once(), 2);
}

#[test]
fn an_edge_killed_mid_broadcast_finishes_its_request() {
    let Some(cdn) = with_large_file() else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(1, &tap.address, "--keys 4");
    let download = tap.stall_after(1 << 20, || edge.download("f0"));
    drop(edge);
    assert_eq!(download.response().status, 0);

    tap.connect(Some(&origin));
    let caches = origin.metric("cache_bytes_total");
    let edge = cdn.edge(1, &tap.address, "--keys 4");
    edge.wait_for("broadcasts_total", |received| received == 1);
    cdn.expect(edge.download("f1"), "f1");
    cdn.expect(edge.download("f0"), "f0");
    assert_eq!(tap.keys_used_once(), 2);
    assert_eq!(origin.metric("broadcasts_total"), 2, "the first broadcast was kept for the edge");
    assert_eq!(origin.metric("cache_bytes_total"), caches, "the edge kept its cache");
}

#[test]
fn an_edge_killed_at_any_moment_spends_no_key_twice() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    let start = || cdn.start_edge(&Host::local(), 1, &tap.address, "--keys 2");
    for moment in 0..16 {
        let edge = start();
        let _downloads = [0, 5, 7].map(|step| edge.download(&format!("f{}", (moment + step) % 12)));
        std::thread::sleep(std::time::Duration::from_millis(moment * 12));
        drop(edge);
    }
    let edge = start();
    cdn.fetch_together((0..12).map(|index| (&edge, format!("f{index}"))));
    assert!(tap.keys_used_once() >= 12);
}

#[test]
fn an_edge_that_was_offline_rejoins_and_settles_what_was_abandoned() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    tap.connect(None);
    let edge = cdn.start_edge(&Host::local(), 1, &tap.address, "--timeout 0.1 --quiet 0.2");
    assert_eq!(edge.get("/health", &[]).status, 503);
    tap.connect(Some(&origin));
    let edge = edge.ready();

    tap.connect(None);
    for index in (0..12).chain(0..12) {
        assert_eq!(edge.download(&format!("f{index}")).response().status, 504);
    }
    assert!(edge.metric("keys_left") >= 4, "only so many requests are made ahead of the origin");
    tap.connect(Some(&origin));
    edge.wait_for("kept_files", |kept| kept == 12);
    for name in (0..12).map(|index| format!("f{index}")) {
        wait_until("it is decoded", || edge.download(&name).response().status == 200);
        cdn.expect(edge.download(&name), &name);
    }
    assert_eq!(tap.keys_used_once(), 12);
    let status = cdn.sandbox.path("edge-1/cache");
    assert!(veilcast::Cache::open(status).unwrap().status().unwrap().pending.is_empty());
}

#[test]
fn a_damaged_cache_is_replaced_and_gives_no_wrong_byte() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    let damage = || {
        let mut data = cdn.sandbox.read("edge-1/cache/data");
        let middle = data.len() / 2;
        data[middle] ^= 1;
        cdn.sandbox.write("edge-1/cache/data", &data);
    };
    let edge = cdn.edge(1, &origin.address, "");
    let one_cache = origin.metric("cache_bytes_total");
    damage();
    cdn.expect(edge.download("f6"), "f6");
    assert_eq!(origin.metric("cache_bytes_total"), 2 * one_cache);
    assert!(!edge.log().contains("f6"));

    edge.stop();
    damage();
    let edge = cdn.edge(1, &origin.address, "");
    assert_eq!(origin.metric("cache_bytes_total"), 3 * one_cache);

    for key in fs::read_dir(cdn.sandbox.path("edge-1/cache/keys")).unwrap() {
        fs::remove_file(key.unwrap().path()).unwrap();
    }
    cdn.expect(edge.download("f7"), "f7");
}

#[test]
fn a_changed_library_is_refused_until_it_is_placed_again() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(1, &tap.address, "");
    cdn.expect(edge.download("f3"), "f3");

    cdn.sandbox.write("lib/f3", &random_bytes(77, 6000));
    let refusal = edge.download("f4").response();
    assert_eq!((refusal.status, refusal.text().contains("library changed")), (502, true));
    assert_eq!([&origin, &edge].map(|daemon| daemon.get("/health", &[]).status), [503; 2]);
    assert!(origin.log().contains("library changed") && !origin.log().contains("f3"));
    origin.stop();
    let again = "serve lib --site site --credentials credentials/origin.json --port 0";
    assert!(cdn.sandbox.fails(1, again).contains("f3"));

    fs::remove_dir_all(cdn.sandbox.path("site")).unwrap();
    place(&cdn.sandbox, "--users 2 --active 2 --t 1");
    let origin = cdn.origin("--deadline 0");
    tap.connect(Some(&origin));
    let edge = edge.ready();
    cdn.expect(edge.download("f4"), "f4");
    cdn.expect(edge.download("f3"), "f3");
}
