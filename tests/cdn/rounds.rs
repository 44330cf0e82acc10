//! Gathering requests into broadcasts, round after round.

use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::common::{Sandbox, succeeded};
use crate::support::{Cdn, Curl, Daemon, Host, Tap, files_from, wait_until};

#[test]
fn four_of_eight_edges_share_one_broadcast_of_real_files() {
    let sandbox = Sandbox::new();
    let mut names = Vec::new();
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for entry in walkdir::WalkDir::new(&sources).sort_by_file_name().into_iter().flatten() {
        let Ok(bytes) = std::fs::read(entry.path()) else { continue };
        names.push(entry.path().strip_prefix(&sources).unwrap().display().to_string());
        sandbox.write(format!("lib/{}", names.last().unwrap()), &bytes);
    }
    let Some(cdn) = Cdn::new(sandbox, 8, "--active 4 --t 2") else { return };
    // Only the fourth request can set off the broadcast.
    let origin = cdn.origin("--deadline 1000");
    let edges: Vec<_> = (1..=8).map(|user| cdn.edge(user, &origin.address, "")).collect();

    let mut names = names.into_iter().step_by(7);
    for (round, asking) in (1..).zip([[0, 3, 4, 7], [1, 2, 5, 6]]) {
        cdn.fetch_together(asking.map(|edge| (&edges[edge], names.next().unwrap())));
        assert_eq!(origin.metric("broadcasts_total"), round);
    }
    assert_eq!(origin.metric("http_bytes_total"), 4 * origin.metric("broadcast_bytes_total"));
    assert_eq!(origin.metric("stored_broadcasts"), 0);
    for server in edges.into_iter().chain([origin]) {
        server.stop();
    }
}

#[test]
fn one_edge_alone_is_served_at_the_deadline() {
    let sandbox = Sandbox::with_library(&[40_000; 6]);
    let Some(cdn) = Cdn::new(sandbox, 8, "--active 4 --t 1") else { return };
    let origin = cdn.origin("--deadline 1.5");
    let [could_join, edge] = [6, 5].map(|user| cdn.edge(user, &origin.address, ""));
    cdn.expect(could_join.download("f1"), "f1");
    let before = origin.metric("broadcast_bytes_total");
    let start = Instant::now();
    cdn.expect(edge.download("f2"), "f2");
    assert!(start.elapsed() >= Duration::from_millis(1500));
    let sent = origin.metric("broadcast_bytes_total") - before;
    assert!(sent < 40_000, "one request needs 3/4 of a slot");
}

#[test]
fn nobody_waits_for_an_edge_that_is_idle() {
    const DEADLINE: Duration = Duration::from_secs(3);
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[1000; 12]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin(&format!("--deadline {}", DEADLINE.as_secs()));
    let [_idle, edge] = [1, 2].map(|user| cdn.edge(user, &origin.address, ""));
    let start = Instant::now();
    for name in (0..12).map(|file| format!("f{file}")) {
        cdn.expect(edge.download(&name), &name);
    }
    assert!(start.elapsed() < 6 * DEADLINE, "each request has waited out the deadline");
}

#[test]
fn twenty_rounds_run_through_key_refills() {
    let sandbox = Sandbox::with_library(&[30_000; 24]);
    let Some(cdn) = Cdn::new(sandbox, 8, "--active 4 --t 1") else { return };
    let origin = cdn.origin("--deadline 1000");
    let tap = Tap::new(&cdn, &origin);
    let edges = [1, 4, 6, 8].map(|user| cdn.edge(user, &tap.address, "--keys 2 --keep 0"));
    for round in 0..20 {
        cdn.fetch_together(files_from(round, &edges));
    }

    assert_eq!(origin.metric("broadcasts_total"), 20);
    assert_eq!(tap.keys_used_once(), 80);
    assert!(edges.iter().all(|edge| edge.metric("refills_total") >= 10));
    wait_until("the origin holds no keys or broadcasts", || origin.nameless_files() == 0);
}

#[test]
fn keys_are_topped_up_in_a_quiet_spell_and_not_before() {
    let sandbox = Sandbox::with_library(&[1000; 4]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    let origin = cdn.origin("--deadline 1000");
    let edges = [(1, "--quiet 1000"), (2, "--quiet 0.2")]
        .map(|(user, flags)| cdn.edge(user, &origin.address, flags));
    cdn.fetch_together(files_from(0, &edges));
    edges[1].wait_for("keys_left", |left| left == 8);
    assert_eq!(edges[0].metric("keys_left"), 7);
}

#[test]
fn every_kind_of_placement_is_served() {
    for placement in [
        "--t 1 --slot-size 10000",
        "--t 1 --no-privacy",
        "--t 1 --scheme mds",
        "--t 1 --scheme privacy-keys",
        "--cache 50% --scheme uncoded",
        "--cache 40%",
    ] {
        let sandbox = Sandbox::with_library(&[45_000, 20_000, 0, 45_000, 45_000, 45_000]);
        let Some(cdn) = Cdn::new(sandbox, 3, &format!("--active 2 {placement}")) else { return };
        let origin = cdn.origin("--deadline 1000");
        // A file of five slots needs more keys than the edge stocks. The empty file would be kept
        // with its slot, and leave the other edge waiting.
        let edges = [1, 3].map(|user| cdn.edge(user, &origin.address, "--keys 1 --keep 0"));
        for first in [0, 2] {
            cdn.fetch_together(files_from(first, &edges));
        }
    }
}

#[test]
fn a_burst_of_different_files_is_served() {
    let sandbox = Sandbox::with_library(&[20_000; 24]);
    let Some(cdn) = Cdn::new(sandbox, 4, "--active 2 --t 1") else { return };
    let origin = cdn.origin("--deadline 0.1 --store 1");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(2, &tap.address, "--keys 3");
    cdn.fetch_together((0..24).map(|index| (&edge, format!("f{index}"))));
    assert_eq!(tap.keys_used_once(), 24);
}

#[test]
fn memory_stays_flat_over_500_rounds() {
    const FILE_BYTES: usize = 64 << 10;
    let sandbox = Sandbox::with_library(&[FILE_BYTES; 10]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1") else { return };
    // Left to itself, glibc keeps a few freed megabytes for each thread, at random, which would
    // drown a small leak.
    let mut host = Host::local();
    host.environment.push(("MALLOC_MMAP_THRESHOLD_", "131072"));
    let origin = cdn.origin_on(&host, "--deadline 1000");
    // The budget holds two of the ten files, so each request takes a round.
    let edges = [1, 2].map(|user| {
        cdn.start_edge(&host, user, &origin.address, "--keep 128KiB --keys 16").ready()
    });
    let run = |rounds: usize| {
        let start = |edge: &Daemon| {
            let urls = (0..rounds).map(|round| edge.url(&format!("/files/f{}", round % 10)));
            let mut curl = Curl::command(&Host::local());
            curl.args(["--fail", "--fail-early"]).args(urls).stdout(Stdio::piped());
            let curl = curl.spawn().unwrap();
            std::thread::spawn(|| succeeded(curl.wait_with_output().unwrap()).stdout)
        };
        for received in edges.each_ref().map(start).map(|thread| thread.join().unwrap()) {
            assert_eq!(received.len(), rounds * FILE_BYTES);
            for (round, file) in received.chunks(FILE_BYTES).enumerate() {
                assert!(file == cdn.sandbox.read(format!("lib/f{}", round % 10)));
            }
        }
        [&origin, &edges[0], &edges[1]].map(|daemon| (daemon.heap_bytes(), daemon.open_files()))
    };
    let warm = run(100);
    let later = run(500);
    assert_eq!(origin.metric("broadcasts_total"), 600);
    eprintln!("heap bytes and open files: {warm:?}, then {later:?}");
    for ((heap, files), (later_heap, later_files)) in warm.into_iter().zip(later) {
        // Keeping each round's broadcast, key or file would take 16 MiB or more.
        assert!(later_heap < heap + (3 << 20) && later_files < files + 16);
    }
    let keys = std::fs::read_dir(cdn.sandbox.path("edge-1/cache/keys")).unwrap().count();
    assert!(keys <= 2 * 16, "{keys} keys are on disk");
}
