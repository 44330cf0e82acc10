//! How long a client waits for a file that its edge does not have.

use crate::common::{Sandbox, succeeded};
use crate::median;
use crate::support::{Cdn, Curl, Daemon, Host, MIB};

const RUNS: usize = 7;

/// The seconds until the first byte, and until the last. The head leaves with the body's first byte.
fn time(host: &Host, edge: &Daemon, name: &str) -> [f64; 2] {
    let mut curl = Curl::command(host);
    curl.args([
        "--fail",
        "--output",
        "/dev/null",
        "--write-out",
        "%{time_starttransfer} %{time_total}",
    ]);
    let times = succeeded(curl.arg(edge.url(&format!("/files/{name}"))).output().unwrap()).stdout;
    let (first, last) = str::from_utf8(&times).unwrap().split_once(' ').unwrap();
    [first, last].map(|seconds| seconds.parse().unwrap())
}

pub fn first_byte(host: &Host) -> Option<()> {
    let cdn = Cdn::new(Sandbox::with_library(&[512 * MIB as usize; 4]), 3, "--active 2 --t 1")?;
    println!("an uncached file of 512 MiB   first byte   last byte   ratio");
    let multicast = host.multicast_flags();
    for (user, what, origin, edge) in [
        (1, "HTTP, the origin's keys", String::new(), ""),
        (2, "HTTP, its own keys", String::new(), "--keys-from feed"),
        (3, "multicast at 1000 Mbit/s", format!("{multicast} --rate 1000"), &*multicast),
    ] {
        let origin = cdn.origin_on(host, &format!("--deadline 0 {origin}"));
        // Enough keys that no refill falls within the runs.
        let edge =
            cdn.start_edge(host, user, &origin.address, &format!("--keys 11 --keep 0 {edge}"));
        edge.wait_for("keys_left", |left| left == 11);
        let runs: Vec<_> =
            (0..RUNS).map(|run| time(host, &edge, &format!("f{}", run % 4))).collect();
        let [first, last] = [0, 1].map(|which| median(runs.iter().map(|run| run[which]).collect()));
        let ratio = median(runs.iter().map(|[first, last]| first / last).collect());
        println!("{what:28} {first:9.3} s {last:9.3} s {ratio:7.3}");
        drop(edge);
        std::fs::remove_dir_all(cdn.sandbox.path(format!("edge-{user}"))).unwrap();
    }
    Some(())
}

/// The other edge would have a machine of its own. Here it shares the cores, so it runs once at the
/// lowest priority, and once as an equal.
pub fn filling(host: &Host) -> Option<()> {
    const KEYS: u64 = 256;
    let cdn = Cdn::new(Sandbox::with_library(&[32 * MIB as usize; 32]), 2, "--active 2 --t 1")?;
    println!("a miss of 32 MiB, while another edge is filled       alone   meanwhile   ratio");
    for (kernel, source, niceness) in [
        ("", "origin", 19),
        ("", "origin", 0),
        ("--kernel portable", "origin", 19),
        ("--kernel portable", "origin", 0),
        ("", "feed", 19),
        ("", "feed", 0),
    ] {
        let origin = cdn.origin_on(host, &format!("--deadline 0 {kernel}"));
        let edge = cdn.start_edge(host, 1, &origin.address, "--keys 40 --keep 0 --quiet 1000");
        edge.wait_for("keys_left", |left| left == 40);
        let miss = |run: usize| time(host, &edge, &format!("f{run}"))[1];
        let alone = median((0..2 * RUNS).map(miss).collect());

        let other_host = host.running(&format!("nice -n {niceness}"));
        let flags = format!("--keys {KEYS} --keys-from {source}");
        let other = cdn.start_edge(&other_host, 2, &origin.address, &flags);
        let is_filling = |_: &f64| other.metric("keys_left") < KEYS;
        // Spaced out, so that they meet each part of the filling.
        let spaced = |run| {
            std::thread::sleep(std::time::Duration::from_millis(400));
            miss(run)
        };
        let meanwhile: Vec<f64> = (0..2 * RUNS).map(spaced).take_while(is_filling).collect();
        assert!(meanwhile.len() >= 3, "the other edge was filled too soon");
        let worst = meanwhile.iter().copied().fold(0.0, f64::max);
        let meanwhile = median(meanwhile);
        let what = format!("keys from {source}, nice {niceness} {kernel}");
        println!(
            "{what:48} {alone:7.3} s {meanwhile:9.3} s {:7.2}; the worst {:.2}",
            meanwhile / alone,
            worst / alone
        );
        drop((edge, other));
        for state in ["edge-1", "edge-2"] {
            std::fs::remove_dir_all(cdn.sandbox.path(state)).unwrap();
        }
    }
    Some(())
}
