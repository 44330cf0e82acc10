//! Many processes at once, and processes that are killed.

use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Output};
use std::time::Instant;

use rustix::process::{Pid, Signal, kill_process};

use crate::common::{Sandbox, assert_mentions, succeeded};
use crate::support::{CACHE, PLACE, failure, keys_used_once, wait_until};

fn all_at_once(sandbox: &Sandbox, lines: impl Iterator<Item = String>) -> Vec<Output> {
    let children: Vec<_> = lines.map(|line| sandbox.spawn(&line)).collect();
    children.into_iter().map(|child| child.wait_with_output().unwrap()).collect()
}

fn reports(outputs: Vec<Output>) -> Vec<serde_json::Value> {
    outputs
        .into_iter()
        .map(|output| serde_json::from_slice(&succeeded(output).stdout).unwrap())
        .collect()
}

#[test]
fn concurrent_requests_never_share_a_key() {
    let sandbox = Sandbox::placed(&[100; 24], "--only 1 --keys 16");
    let outputs =
        all_at_once(&sandbox, (0..24).map(|file| format!("request {CACHE} f{file} --out -")));
    let (served, refused): (Vec<_>, Vec<_>) =
        outputs.into_iter().partition(|output| output.status.success());
    let requests: Vec<_> = served.into_iter().map(|output| output.stdout).collect();
    assert_eq!((requests.len(), keys_used_once(&requests), sandbox.status()), (16, 16, (0, 16, 0)));
    refused.into_iter().for_each(|output| assert_mentions(&failure(output), &["veilcast rekey"]));
}

#[test]
fn concurrent_requests_for_one_file_spend_one_key() {
    let sandbox = Sandbox::placed(&[100; 2], "--only 1 --keys 4");
    let outputs = all_at_once(&sandbox, (0..12).map(|_| format!("request {CACHE} f1 --out -")));
    let requests: Vec<_> = outputs.into_iter().map(|output| succeeded(output).stdout).collect();
    assert_eq!((keys_used_once(&requests), sandbox.status()), (1, (3, 1, 0)));
}

#[test]
fn concurrent_imports_add_a_pack_once_and_lose_no_request() {
    let sandbox = Sandbox::placed(&[100; 6], "--only 1 --keys 6");
    sandbox.rekey(5);
    let lines = (0..6).flat_map(|file| {
        [
            format!("import {CACHE} pack --json"),
            format!("request {CACHE} f{file} --out r{file} --json"),
        ]
    });
    let added = reports(all_at_once(&sandbox, lines))
        .iter()
        .filter_map(|report| report["added"].as_u64())
        .sum::<u64>();
    let requests: Vec<_> = (0..6).map(|file| sandbox.read(format!("r{file}"))).collect();
    assert_eq!((added, keys_used_once(&requests), sandbox.status()), (5, 6, (5, 6, 0)));
    sandbox.ok(&format!("verify {CACHE}"));
}

#[test]
fn concurrent_placements_agree_on_one_catalog_and_one_cache_each() {
    let sandbox = Sandbox::with_library(&[300_000; 4]);
    let place =
        |user| format!("place lib --out site --users 6 --active 6 --t 2 --only 1,{user} --json");
    let reports = reports(all_at_once(&sandbox, (2..=6).map(place)));
    assert_eq!(reports.iter().filter(|report| report["new_catalog"] == true).count(), 1);
    assert_eq!(reports.iter().filter(|report| report["placed"][0] == 1).count(), 1);
    assert_eq!(sandbox.json("verify site")["users"], serde_json::json!([1, 2, 3, 4, 5, 6]));
    assert!(sandbox.temporaries().is_empty());

    (1..=6).for_each(|user| {
        _ = sandbox.ok(&format!("request site/user-{user} f{} --out r{user}", user % 4))
    });
    sandbox.ok("deliver lib r1 r2 r3 r4 r5 r6 --site site --out broadcast");
    for user in 1..=6 {
        sandbox.ok(&format!("decode site/user-{user} broadcast --out decoded"));
        assert!(sandbox.read("decoded") == sandbox.read(format!("lib/f{}", user % 4)));
    }
}

#[test]
fn requests_killed_at_any_time_never_share_a_key() {
    const ROUNDS: u32 = 60;
    let sandbox = Sandbox::placed(&[10; 2 * ROUNDS as usize], "--only 1 --keys 120");
    let (mut requests, mut killed) = (Vec::new(), 0);
    for round in 0..ROUNDS {
        // A whole run, which also shows how long one takes under the present load.
        let start = Instant::now();
        let whole = sandbox.spawn(&format!("request {CACHE} f{} --out -", 2 * round));
        requests.push(succeeded(whole.wait_with_output().unwrap()).stdout);
        let delay = start.elapsed() * round / ROUNDS;

        let mut child = sandbox.spawn(&format!("request {CACHE} f{} --out -", 2 * round + 1));
        std::thread::sleep(delay);
        child.kill().unwrap();
        let output = child.wait_with_output().unwrap();
        killed += u32::from(output.status.signal().is_some());
        requests.extend((!output.stdout.is_empty()).then_some(output.stdout));
    }
    for file in 0..2 * ROUNDS {
        let cache = veilcast::Cache::open(sandbox.path(CACHE)).unwrap();
        requests.push(
            cache.request(&veilcast::Demand::file(format!("f{file}"))).unwrap().as_bytes().to_vec(),
        );
    }
    assert!(killed > 0);
    assert_eq!((keys_used_once(&requests), sandbox.status()), (120, (0, 120, 0)));
    sandbox.ok(&format!("verify {CACHE}"));
}

#[test]
fn a_kill_halfway_through_a_stream_changes_nothing() {
    let sandbox = Sandbox::placed(&[2_000_000; 2], "--only 1");
    sandbox.ask("f0");
    sandbox.rekey(2);
    sandbox.write("decoded", b"old");
    let before = sandbox.snapshot(CACHE);
    for (line, input) in
        [("import site/user-1 -", "pack"), ("decode site/user-1 - --out decoded", "broadcast")]
    {
        for _ in 0..3 {
            let (mut child, bytes) = (sandbox.spawn(line), sandbox.read(input));
            // Far more than a pipe holds, so the child has worked on most of it.
            child.stdin.as_mut().unwrap().write_all(&bytes[..bytes.len() * 3 / 4]).unwrap();
            child.kill().unwrap();
            assert!(child.wait().unwrap().signal().is_some());
            assert!(sandbox.temporaries().len() <= 2, "{:?}", sandbox.temporaries());
        }
    }
    let after = sandbox.snapshot(CACHE);
    assert!(before.iter().all(|(file, hash)| after[file] == *hash));
    assert_eq!((sandbox.read("decoded"), sandbox.status()), (b"old".to_vec(), (0, 1, 0)));

    assert_eq!(sandbox.json("import site/user-1 pack")["added"], 2);
    assert!(sandbox.decode() == sandbox.read("lib/f0") && sandbox.temporaries().is_empty());
}

/// Starts a placement of a million keys, and returns once it is making caches.
fn start_long_placement(sandbox: &Sandbox) -> Child {
    let earlier = sandbox.temporaries();
    let child = sandbox
        .spawn("place lib --out site --users 1000000 --active 2 --t 1 --only 1-2000 --keys 500");
    wait_until(|| {
        sandbox
            .temporaries()
            .iter()
            .any(|new| !earlier.contains(new) && new.join("user-1/ledger").exists())
    });
    child
}

#[test]
fn a_killed_placement_leaves_no_cache_and_the_next_clears_up() {
    let sandbox = Sandbox::with_library(&[20_000; 2]);
    for _ in 0..3 {
        let mut child = start_long_placement(&sandbox);
        child.kill().unwrap();
        child.wait().unwrap();
        assert_eq!((sandbox.temporaries().len(), sandbox.exists(CACHE)), (1, false));
    }
    sandbox.ok("place lib --out site --users 1000000 --active 2 --t 1 --only 1");
    assert!(sandbox.temporaries().is_empty());
    sandbox.fetch("f1");
}

#[test]
fn an_interrupted_placement_leaves_no_site() {
    let sandbox = Sandbox::with_library(&[20_000; 2]);
    let child = start_long_placement(&sandbox);
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert_mentions(&failure(child.wait_with_output().unwrap()), &["cancelled"]);
    assert!(!sandbox.exists("site"));
    sandbox.ok(PLACE);
}
