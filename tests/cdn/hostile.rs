//! An origin that lies about its transfers: it states false sizes, or answers with an earlier one.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::common::{Sandbox, assert_mentions};
use crate::support::{Cdn, Daemon, Host, MIB, Tap, wait_until};

fn with_small_files() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[5000; 12]), 2, "--active 2 --t 1")
}

fn count(tap: &Tap, call: &str) -> usize {
    tap.calls().iter().filter(|made| made.contains(call)).count()
}

#[test]
fn a_stated_size_buys_neither_memory_nor_disk() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    let lie =
        |tap: &Tap, bytes: u64| tap.forge(move |announcement| announcement["bytes"] = bytes.into());
    let expect_small = |edge: &Daemon| {
        let entries = fs::read_dir(cdn.sandbox.path("edge-1")).unwrap().flatten();
        let blocks: u64 = entries.map(|entry| entry.metadata().map_or(0, |it| it.blocks())).sum();
        assert!(blocks * 512 < MIB && edge.heap_bytes() < 64 * MIB);
        assert!(!edge.log().contains("panicked"));
    };
    for bytes in [1 << 40, u64::MAX] {
        for (flags, call) in [("--keys-from origin", "/caches"), ("--keys-from feed", "/feeds")] {
            let tap = Tap::new(&cdn, &origin);
            lie(&tap, bytes);
            let edge = cdn.start_edge(&Host::local(), 1, &tap.address, flags);
            wait_until("the edge tries again", || count(&tap, call) >= 2);
            expect_small(&edge);

            // The control: the same edge is filled and served once the sizes are true.
            tap.forge(|_| {});
            let edge = edge.ready();
            lie(&tap, bytes);
            let download = edge.download("f0");
            wait_until("the edge tries again", || count(&tap, "/orders") >= 2);
            expect_small(&edge);
            tap.forge(|_| {});
            cdn.expect(download, "f0");
            edge.stop();
            fs::remove_dir_all(cdn.sandbox.path("edge-1")).unwrap();
        }
    }
}

#[test]
fn a_pack_that_is_larger_than_its_keys_is_not_downloaded() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    cdn.edge(1, &origin.address, "--keys 1").stop();
    let tap = Tap::new(&cdn, &origin);
    tap.forge(|announcement| announcement["bytes"] = MIB.into());
    let edge = cdn.start_edge(&Host::local(), 1, &tap.address, "");
    wait_until("the edge refuses", || edge.get("/health", &[]).text().contains("larger than"));

    assert_eq!(count(&tap, "/broadcasts/"), 0);
    tap.forge(|_| {});
    edge.wait_for("keys_left", |left| left == 8);
}

/// The origin has seen a request for `f0` through. It answers the next with that broadcast again,
/// to learn whether the file is the same.
#[test]
fn a_broadcast_that_is_sent_again_fails_alike_whichever_file_is_wanted() {
    let Some(cdn) = with_small_files() else { return };
    let observe = |name: &str, replays: bool| {
        let origin = cdn.origin("--deadline 1000");
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(1, &tap.address, "--keys-from feed --keep 0");
        // The second user never collects, so each broadcast stays with the origin.
        cdn.sandbox.ok("place lib --out site --users 2 --active 2 --t 1 --only 2 --keys 2");
        let token = format!("Authorization: Bearer 2.{}", cdn.token(2));
        let ask = |own: &str, other: &str| {
            let download = edge.download(own);
            cdn.sandbox.ok(&format!("request site/user-2 {other} --out request"));
            origin.get(&cdn.path("/requests"), &["-H", &token, "--data-binary", "@request"]);
            download.response()
        };
        let mut first = None;
        tap.forge(move |announcement| {
            if replays {
                *announcement = first.get_or_insert(announcement.clone()).clone();
            }
        });
        assert_eq!(ask("f0", "f5").status, 200);
        let response = ask(name, "f6");
        if replays {
            assert_mentions(&response.text(), &["did not pass its check"]);
            wait_until("the edge tries again", || count(&tap, "DELETE") >= 4);
        }
        let mut calls = tap.calls();
        calls.sort();
        calls.dedup();
        let health = edge.get("/health", &[]).text();
        drop(edge);
        for folder in ["edge-1", "site/user-2"] {
            fs::remove_dir_all(cdn.sandbox.path(folder)).unwrap();
        }
        (response.status, health, calls)
    };
    let same = observe("f0", true);
    assert_eq!(same.0, 502);
    assert_eq!(observe("f1", true), same);
    // The control: an honest answer does look different.
    let honest = observe("f0", false);
    assert!(honest.0 == 200 && honest.1 != same.1);
}

/// A request that an update has made pointless is replaced by a decoy, which must not stand out by
/// its place in the order.
#[test]
fn the_order_of_requests_after_an_update_does_not_show_which_is_a_decoy() {
    let order_after = |removed: &str| {
        let sandbox = Sandbox::with_library(&[1000, 1000, 1000, 1000, 2000, 2000, 2000]);
        let cdn = Cdn::new(sandbox, 2, "--active 2 --t 1 --slot-size 1000")?;
        let origin = cdn.origin("--deadline 1000");
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(1, &tap.address, "");
        let _idle = cdn.edge(2, &origin.address, "");
        let mut downloads = Vec::new();
        for (waiting, name) in [(1, "f4"), (2, "f0")] {
            downloads.push(edge.download(name));
            origin.wait_for("requests_waiting", |now| now == waiting);
        }

        cdn.publish(&[(removed, None)], "--old old");
        origin.wait_for("requests_total", |requests| requests == 4);
        Some(tap.slots_of_longest_order())
    };
    let Some(expected) = order_after("f0") else { return };
    assert_eq!(expected, [1, 2]);
    assert_eq!(order_after("f4"), Some(expected));
}
