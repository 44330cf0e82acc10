//! An edge's disk: its budget, and a file system that fills up.

use std::io::Write;

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{Cdn, Host, peak_disk, requires, wait_until};

const FILE_BYTES: usize = 100_000;

fn site() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[FILE_BYTES; 24]), 4, "--active 4 --t 1 --demands files")
}

#[test]
fn a_request_of_many_slots_takes_no_room_outside_the_budget() {
    let sandbox = Sandbox::with_library(&[FILE_BYTES; 4]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 1 --slot-size 10000") else { return };
    let origin = cdn.origin("--deadline 0");
    let mut host = Host::local();
    host.environment.push(("TMPDIR", "absent"));
    let edge = cdn.start_edge(&host, 1, &origin.address, "--disk 1MB --timeout 20").ready();
    cdn.expect(edge.download("f1"), "f1");
}

#[test]
fn a_budget_that_cannot_work_is_refused_with_the_least_that_would() {
    let Some(cdn) = site() else { return };
    let origin = cdn.origin("--deadline 0");
    let start = |disk: u64| {
        cdn.start_edge(
            &Host::local(),
            1,
            &origin.address,
            &format!("--keys-from feed --disk {disk}"),
        )
    };
    let refusal = start(1000).failure();
    assert_mentions(&refusal, &["too small", "--disk"]);
    let least = refusal.split_once("that works is ").unwrap().1.split(' ').next().unwrap();
    let least: u64 = least.parse().unwrap();
    assert_eq!(origin.metric("feeds_total"), 0);

    let edges = [start(least).ready()];
    let fetch = || ["f1", "f2", "f3"].map(|name| cdn.expect(edges[0].download(name), name));
    assert!(peak_disk(&edges, fetch).1 <= least);
    drop(edges);
    assert_mentions(&start(least - 1).failure(), &[&least.to_string()]);
}

#[test]
fn a_budget_holds_through_bursts_feeds_packs_and_updates() {
    const BUDGET: u64 = 1_600_000;
    let Some(cdn) = site() else { return };
    let origin = cdn.origin("--deadline 0");
    let peak = |user: u32, flags: &str| {
        let edges = [cdn.edge(user, &origin.address, &format!("--keys 12 {flags}"))];
        let work = || {
            for round in 0..4 {
                cdn.fetch_together(
                    (0..5).map(|file| (&edges[0], format!("f{}", 5 * round + file))),
                );
                let bytes = random_bytes(u64::from(100 * user + round), FILE_BYTES);
                let edition = cdn.publish(&[("f23", Some(&bytes))], "--old old")["edition"].take();
                edges[0].wait_for("edition", |now| edition == now);
                cdn.expect(edges[0].download("f23"), "f23");
            }
        };
        let ((), peak) = peak_disk(&edges, work);
        assert!(edges[0].metric("refills_total") > 2);
        peak
    };
    for (user, source) in [(1, "feed"), (2, "origin")] {
        let peak = peak(user, &format!("--keys-from {source} --disk {BUDGET}"));
        assert!((BUDGET * 3 / 4..=BUDGET).contains(&peak), "{source}: {peak}");
    }
    // The control has no budget.
    assert!(peak(3, "--keys-from feed") > 2 * BUDGET);
}

#[test]
fn on_a_full_disk_an_edge_gives_up_kept_files_and_then_asks_for_no_feed() {
    let probe = ["unshare", "--mount", "mount", "-t", "tmpfs", "none", "/tmp"];
    let Some(cdn) = requires("root and unshare", &probe).and_then(|()| site()) else { return };
    let script = "mkdir edge-1; mount -t tmpfs -o size=4m,mode=700 none edge-1; exec \"$@\"";
    cdn.sandbox.write("on-a-small-disk", script.as_bytes());
    let host = Host::under("unshare --mount sh -e on-a-small-disk");
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.start_edge(&host, 1, &origin.address, "--keys-from feed --keys 12").ready();
    let mut names = (0..24).map(|file| format!("f{file}"));
    let mut fetch = || names.next().map(|name| cdn.expect(edge.download(&name), &name));
    let path = edge.state().join("ballast");
    let ballast = std::fs::File::options().create(true).append(true).open(path).unwrap();
    let fill_the_disk = || while (&ballast).write_all(&[1; 4096]).is_ok() {};
    let stored_keys = || std::fs::read_dir(edge.state().join("cache/keys")).unwrap().count() as u64;

    for _ in 0..8 {
        fetch();
    }
    wait_until("the spent keys are freed", || stored_keys() == 4);
    fill_the_disk();
    fetch();
    edge.wait_for("keys_left", |left| left > 6);
    assert!(edge.metric("kept_files") < 3 && origin.metric("feeds_total") == 2);

    // Now others take whatever it frees, but for a little.
    let mut left = edge.metric("keys_left");
    while left > 3 {
        wait_until("the spent key is freed", || stored_keys() == left);
        fill_the_disk();
        ballast.set_len(ballast.metadata().unwrap().len() - 40_000).unwrap();
        fetch();
        left -= 1;
    }
    wait_until("it says so", || edge.get("/health", &[]).text().contains("no room"));
    fetch();
    assert_eq!(origin.metric("feeds_total"), 2);

    ballast.set_len(0).unwrap();
    edge.wait_for("keys_left", |left| left == 12);
    fetch();
}
