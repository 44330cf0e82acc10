//! Whole slots, bundles, pins and tiers, and misses that come together.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::common::{Sandbox, random_bytes};
use crate::support::{Cdn, Daemon, Host, PATIENCE, Tap};

/// Sends all the requests before it reads any answer, and checks those.
fn fetch_at_once(cdn: &Cdn, edge: &Daemon, names: impl Iterator<Item = String>) {
    let connect = |name| (TcpStream::connect(&edge.address).unwrap(), name);
    let mut clients: Vec<_> = names.map(connect).collect();
    for (client, name) in &mut clients {
        client.write_all(format!("GET /files/{name} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    }
    for (mut client, name) in clients {
        let mut reply = Vec::new();
        client
            .set_read_timeout(Some(PATIENCE))
            .and_then(|()| client.read_to_end(&mut reply))
            .unwrap();
        let is_right = reply.ends_with(&cdn.sandbox.read(format!("lib/{name}")));
        assert!(reply.starts_with(b"HTTP/1.0 200") && is_right, "{name}");
    }
}

#[test]
fn sixty_bundled_segments_spend_one_key_and_cost_one_slot() {
    let sandbox = Sandbox::with_library(&[8_000_000]);
    let segment = |title: u64, index: u64| format!("title-{title}/{index}.ts");
    for (title, index) in (0..2).flat_map(|title| (0..60).map(move |index| (title, index))) {
        sandbox.write(
            format!("lib/{}", segment(title, index)),
            &random_bytes(100 * title + index + 1, 140_000),
        );
    }
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1 --bundle title-*") else { return };
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "");
    // A lone request's load is the half of a slot that the cache lacks.
    let load = 60 * 140_000 / 2;

    for name in (0..60).map(|index| segment(0, index)) {
        cdn.expect(edge.download(&name), &name);
    }
    assert_eq!((edge.metric("requests_total"), edge.metric("keys_left")), (1, 7));
    let sent = origin.metric("http_bytes_total");
    eprintln!("sixty segments took {:.3} times one slot's load", sent as f64 / load as f64);
    assert!((load..load * 12 / 10).contains(&sent));

    fetch_at_once(&cdn, &edge, (0..60).rev().map(|index| segment(1, index)));
    assert_eq!(edge.metric("requests_total"), 2);
}

#[test]
fn the_files_in_a_long_files_last_slot_come_with_it() {
    let sandbox = Sandbox::with_library(&[25_000, 3000, 10_000]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1 --slot-size 10000") else { return };
    let origin = cdn.origin("--deadline 0");
    for (user, names, requests) in [(1, ["f0", "f1"], 1), (2, ["f1", "f0"], 2)] {
        let edge = cdn.edge(user, &origin.address, "");
        for name in names {
            cdn.expect(edge.download(name), name);
        }
        assert_eq!(edge.metric("requests_total"), requests);
    }
}

#[test]
fn pinned_files_are_served_at_once_and_each_tier_has_its_own_stock() {
    for source in ["origin", "feed"] {
        let sandbox = Sandbox::with_library(&[&[2000; 16][..], &[200_000; 16]].concat());
        sandbox.write("lib/pinned", &random_bytes(99, 1_300_000));
        let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1 --tiers 2 --pin pinned") else {
            return;
        };
        let origin = cdn.origin("--deadline 0");
        let edge = cdn.edge(1, &origin.address, &format!("--keys 4 --keep 0 --keys-from {source}"));
        let stocks =
            || [1, 2].map(|tier| edge.metric(&format!("tier_keys_left{{tier=\"{tier}\"}}")));
        edge.wait_for("keys_left", |left| left == 4);

        for name in (0..3).map(|index| format!("f{index}")) {
            cdn.expect(edge.download(&name), &name);
        }
        edge.wait_for("keys_left", |left| left == 4);
        assert_eq!(stocks(), [4, 4], "the tier that spent nothing got nothing");
        cdn.expect(edge.download("f20"), "f20");
        assert_eq!(stocks(), [4, 3]);

        let address = origin.address.clone();
        drop((origin, edge));
        let edge = cdn.start_edge(&Host::local(), 1, &address, &format!("--keys-from {source}"));
        cdn.expect(edge.download("pinned"), "pinned");
        let part = edge.get("/files/pinned", &["--range", "1000000-"]);
        assert!(part.body == cdn.sandbox.read("lib/pinned")[1_000_000..]);
        assert_eq!((edge.metric("requests_total"), edge.metric("client_hits_total")), (0, 2));
    }
}

#[test]
fn a_hundred_misses_at_once_succeed_and_share_one_broadcast() {
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[20_000; 101]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 1000");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(1, &tap.address, "--keys 140");
    let other = cdn.edge(2, &origin.address, "");
    std::thread::scope(|scope| {
        scope.spawn(|| fetch_at_once(&cdn, &edge, (0..100).map(|index| format!("f{index}"))));
        origin.wait_for("requests_waiting", |waiting| waiting == 100);
        cdn.expect(other.download("f100"), "f100");
    });
    assert_eq!((edge.metric("broadcasts_total"), tap.keys_used_once()), (1, 100));
    assert!(other.metric("http_bytes_total") < 20_000, "over HTTP, it paid for the other's rounds");
}

/// The deadline is far beyond the test's patience.
#[test]
fn the_origin_waits_for_no_edge_that_is_not_there() {
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[2000; 8]), 8, "--active 4 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 1000");
    let [first, second, third] = [1, 2, 3].map(|user| cdn.edge(user, &origin.address, ""));
    cdn.fetch_together(
        [&first, &second, &third].into_iter().zip(["f0", "f1", "f2"].map(String::from)),
    );
    assert_eq!(origin.metric("broadcasts_total"), 1);

    let waiting = first.download("f3");
    origin.wait_for("requests_waiting", |waiting| waiting == 1);
    drop((second, third));
    cdn.expect(waiting, "f3");
    cdn.expect(first.download("f4"), "f4");
}

#[test]
fn an_edge_draws_its_keys_under_every_kind_of_placement() {
    for placement in [
        "--t 1 --slot-size 10000",
        "--t 1 --no-privacy",
        "--t 1 --scheme mds",
        "--t 1 --scheme virtual-users --demands files",
        "--cache 50% --scheme uncoded",
        "--cache 40%",
    ] {
        let sandbox = Sandbox::with_library(&[45_000, 20_000, 0, 45_000, 45_000, 45_000]);
        let Some(cdn) = Cdn::new(sandbox, 3, &format!("--active 2 {placement}")) else { return };
        let origin = cdn.origin("--deadline 0");
        let leave = if placement.contains("--no-privacy") { "--allow-no-privacy" } else { "" };
        let edge = cdn.edge(3, &origin.address, &format!("--keys 1 --keys-from feed {leave}"));
        fetch_at_once(&cdn, &edge, (0..6).map(|index| format!("f{index}")));
    }
}
