//! `demo`, `bench`, `backends` and `completions`.

use std::fs;
use std::process::Command;

use crate::common::{Sandbox, assert_mentions, not_run, succeeded};

#[test]
fn the_demo_generates_a_library_reports_and_cleans_up() {
    let sandbox = Sandbox::new();
    let output = succeeded(
        sandbox.command("demo --size 6MiB").env("TMPDIR", sandbox.path("")).output().unwrap(),
    );
    let report = String::from_utf8(output.stdout).unwrap();
    let phrases = [
        "generates a library",
        "22 others offline",
        "kernel",
        "GB/s",
        "with the same cache",
        "with no cache",
    ];
    assert_mentions(&report, &phrases);
    assert_eq!(report.lines().skip_while(|line| !line.starts_with("verified")).count(), 8);
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "a pipe gets no progress bars");
    assert_eq!(fs::read_dir(sandbox.path("")).unwrap().count(), 0);
}

#[test]
fn the_demo_runs_on_a_folder_of_fewer_files_than_users() {
    let report = Sandbox::with_library(&[300_000, 0, 299_000]).json("demo lib");
    assert_eq!(report["generated"], false);
    assert_eq!(report["verified"].as_array().unwrap().len(), 8);
    assert!(
        report["broadcast_bytes"].as_u64().unwrap() < report["unicast_bytes"].as_u64().unwrap()
    );
}

#[test]
fn a_terminal_gets_progress_bars() {
    let demo = format!("'{}' demo --size 6MiB", env!("CARGO_BIN_EXE_veilcast"));
    let on_terminal = |line| {
        Command::new("script").args(["-qec", line, "/dev/null"]).env("TERM", "xterm").output()
    };
    if !on_terminal("true").is_ok_and(|output| output.status.success()) {
        return not_run("progress bars: util-linux's `script` is needed for a terminal");
    }
    let screen = succeeded(on_terminal(&demo).unwrap()).stdout;
    // Drawing is limited in rate, so only the first phase is sure to be seen.
    assert_mentions(&String::from_utf8_lossy(&screen), &["hashing    [", "/6.00 MiB", "verified"]);
}

#[test]
fn bench_measures_and_verifies_each_back_end() {
    let sandbox = Sandbox::with_library(&[200_000; 4]);
    let report = sandbox.json("bench lib --users 4 --active 2 --t 1 --runs 2");
    let measured = report["backends"].as_array().unwrap();
    let adapters = sandbox.json("backends")["adapters"].as_array().unwrap().clone();
    assert_eq!(measured.len(), 2 + adapters.len());
    assert_eq!(
        (&measured[0]["verified_files"], &measured[1]["backend"]),
        (&4.into(), &"reference".into())
    );
    assert!(
        measured[2..]
            .iter()
            .zip(&adapters)
            .all(|(gpu, adapter)| gpu["software_adapter"] == adapter["software"])
    );
    assert_eq!(
        (&report["read"]["bytes"], &measured[0]["deliver"]["bytes"]),
        (&800_000.into(), &800_000.into())
    );

    let table = sandbox.ok("bench --size 1MiB --backend cpu --runs 1");
    assert_mentions(
        &table,
        &["32 files", "% of read", "8 files verified", "count the library's bytes"],
    );
}

#[test]
fn bench_counts_the_files_of_every_round() {
    let sandbox = Sandbox::with_library(&[5000; 4]);
    let bench = "bench lib --users 4 --active 2 --t 1 --demands files --backend cpu --runs 1";
    let report = sandbox.json(&format!("{bench} --rounds 3"));
    assert_eq!(report["backends"][0]["files_delivered"]["bytes"], 3 * 2 * 5000);
    assert_mentions(&sandbox.ok(&format!("{bench} --rounds 3")), &["3 rounds", "MB/s of files"]);
    let refused = sandbox.command(&format!("{bench} --rounds 5")).output().unwrap();
    assert_mentions(&String::from_utf8(refused.stderr).unwrap(), &["lower --rounds"]);
}

#[test]
fn backends_lists_the_kernels_best_first() {
    let kernels: Vec<_> =
        veilcast::Kernel::available().into_iter().map(veilcast::Kernel::name).collect();
    assert_eq!(Sandbox::new().json("backends")["kernels"], serde_json::json!(kernels));
    assert_eq!(
        (kernels[0], kernels[kernels.len() - 1]),
        (veilcast::Kernel::best().name(), "portable")
    );
}

#[test]
fn completions_know_the_commands_and_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert_mentions(
            &Sandbox::new().ok(&format!("completions {shell}")),
            &["deliver", "one-per-slot", "privacy-keys"],
        );
    }
}
