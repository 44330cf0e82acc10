//! Limits on the process, file systems that differ from ext4, and what stays in memory.

use std::collections::HashSet;
use std::fs;

use rustix::process::Signal;

use crate::common::{Sandbox, assert_mentions};
use crate::support::{Cdn, Daemon, Host, requires, wait_until};

const SERVE: &str = "serve lib --site site --credentials credentials/origin.json --deadline 0";

fn with_small_files() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[40_000; 12]), 2, "--active 2 --t 1")
}

/// Runs an origin and an edge under each limit in turn, up to the last, under which both must work.
/// Under the others each must refuse to start, with a message, or run and stop cleanly.
fn never_panics(cdn: &Cdn, limits: impl Iterator<Item = Host>) {
    let free_origin = cdn.origin("--deadline 0");
    let mut refusals = 0;
    let mut last = None;
    let edge_line = |origin: &Daemon| {
        let port = origin.address.rsplit_once(':').unwrap().1;
        format!("edge --origin localhost:{port} --credentials credentials/edge-1.json --state e")
    };
    for host in limits {
        for line in [SERVE, &edge_line(&free_origin)] {
            match Daemon::try_start(&cdn.sandbox, &host, line) {
                Ok(daemon) => daemon.stop_or_fail(),
                Err(daemon) => {
                    assert_mentions(&daemon.failure(), &["error: cannot"]);
                    refusals += 1;
                }
            }
        }
        last = Some(host);
    }
    assert!(refusals >= 2, "the limits had no effect");

    let host = last.unwrap();
    let origin = Daemon::start(&cdn.sandbox, &host, SERVE);
    let edge = cdn.edge(2, &origin.address, "");
    cdn.fetch_together((0..6).map(|index| (&edge, format!("f{index}"))));
    for server in [edge, origin] {
        server.stop();
    }
    let edge = Daemon::start(&cdn.sandbox, &host, &edge_line(&free_origin));
    cdn.fetch_together((0..6).map(|index| (&edge, format!("f{index}"))));
    edge.stop();
}

#[test]
fn an_origin_and_an_edge_that_are_refused_threads_stop_with_an_error() {
    // The limit counts the threads of the real user, and binds neither root nor these capabilities.
    let user = format!("--ruid={}", 3_000_000 + std::process::id());
    let limited = |threads: u32| {
        let capabilities = "--bounding-set=-sys_resource,-sys_admin";
        format!("setpriv {user} {capabilities} prlimit --nproc={threads}")
    };
    let probe = format!("{} true", limited(1));
    let Some(()) = requires("root, setpriv and prlimit", &probe.split(' ').collect::<Vec<_>>())
    else {
        return;
    };
    let Some(cdn) = with_small_files() else { return };
    never_panics(&cdn, (1..=4).chain([4096]).map(|threads| Host::under(&limited(threads))));

    let mut enroll = Host::under(&limited(1)).veilcast();
    enroll.args(["enroll", "--edges", "2", "--out"]).arg(cdn.sandbox.path("more"));
    crate::common::succeeded(enroll.output().unwrap());
}

#[test]
fn a_limit_on_open_files_is_an_error_and_no_panic() {
    let Some(()) = requires("prlimit", &["prlimit", "--version"]) else { return };
    let Some(cdn) = with_small_files() else { return };
    let limited = |files: u32| Host::under(&format!("prlimit --nofile={files}"));
    never_panics(&cdn, (4..=12).chain([64]).map(limited));

    for files in 4..=6 {
        let mut enroll = limited(files).veilcast();
        enroll.args(["enroll", "--edges", "2", "--out"]).arg(cdn.sandbox.path("more"));
        assert!(matches!(enroll.output().unwrap().status.code(), Some(0 | 1)));
    }
    assert_eq!(cdn.sandbox.json("enroll --out more --edges 3")["enrolled"][0], 3);
}

#[test]
fn kept_files_leave_descriptors_for_the_next_fetch() {
    let Some(()) = requires("prlimit", &["prlimit", "--version"]) else { return };
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[100; 48]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.start_edge(&Host::under("prlimit --nofile=56"), 1, &origin.address, "");
    for name in (0..48).map(|index| format!("f{index}")) {
        cdn.expect(edge.download(&name), &name);
    }
}

/// Has an edge replace its cache under strace, and returns the edge's log and the trace.
fn replace_a_cache(cdn: &Cdn, strace: &str) -> (String, String) {
    let origin = cdn.origin("--deadline 0");
    let host = Host::under(&format!("strace -D -f -qq -y -o trace {strace}"));
    let edge = cdn.start_edge(&host, 1, &origin.address, "").ready();
    let mut data = cdn.sandbox.read("edge-1/cache/data");
    let middle = data.len() / 2;
    data[middle] ^= 1;
    cdn.sandbox.write("edge-1/cache/data", &data);
    cdn.expect(edge.download("f6"), "f6");
    let log = edge.log();
    edge.stop();
    assert_eq!(log.matches("serving from the cache").count(), 2);
    (log, String::from_utf8_lossy(&cdn.sandbox.read("trace")).into_owned())
}

/// NFS cannot delete an open file. It renames it, and the folder then cannot be removed.
#[test]
fn an_edge_closes_its_cache_before_it_removes_it() {
    let Some(()) = requires("strace", &["strace", "-o", "/dev/null", "true"]) else { return };
    let Some(cdn) = with_small_files() else { return };
    let (_, trace) = replace_a_cache(&cdn, "-e trace=close,/^rename");
    let calls = |call: &'static str, path: &'static str| {
        let lines = trace.lines().enumerate();
        lines.filter(move |(_, line)| line.contains(call) && line.contains(path)).map(|(at, _)| at)
    };
    let closed = calls("close(", "edge-1/cache/data>").next().unwrap();
    assert!(closed < calls("rename", ".veilcast-discarded").last().unwrap(), "{trace}");
}

#[test]
fn an_old_cache_that_cannot_be_removed_yet_is_left_for_later() {
    let Some(()) = requires("strace", &["strace", "-o", "/dev/null", "true"]) else { return };
    let Some(cdn) = with_small_files() else { return };
    let (log, _) = replace_a_cache(&cdn, "-e trace=unlinkat -e inject=unlinkat:error=EBUSY");
    assert_mentions(&log, &["cannot remove", "left for later"]);
    let discarded = || {
        let names = fs::read_dir(cdn.sandbox.path("edge-1")).unwrap();
        names.filter(|entry| format!("{entry:?}").contains("discarded")).count()
    };
    assert_eq!(discarded(), 1);
    let origin = cdn.origin("");
    let _edge = cdn.edge(1, &origin.address, "");
    assert_eq!(discarded(), 0);
}

#[test]
fn keys_that_were_sent_stay_in_the_memory_of_neither_side() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("");
    let edge = cdn.edge(1, &origin.address, "");
    let keys = fs::read_dir(cdn.sandbox.path("edge-1/cache/keys")).unwrap();
    let keys: Vec<_> = keys.map(|key| fs::read(key.unwrap().path()).unwrap()).collect();
    // A key's header has public parts, and its end is padding.
    let secret: HashSet<&[u8]> =
        keys.iter().flat_map(|key| key[1000..18_000].windows(32)).collect();
    assert_eq!(keys.len(), 8);

    for daemon in [&origin, &edge] {
        let wiped = || !daemon.heap().chunks(32).any(|bytes| secret.contains(bytes));
        wait_until("no key is left in memory", wiped);
    }
    // The control: the search does find a secret that the edge has to keep.
    let token = cdn.token(1);
    let token: HashSet<&[u8]> = token.as_bytes().windows(32).collect();
    assert!(edge.heap().chunks(32).any(|bytes| token.contains(bytes)));
}

#[test]
fn a_fatal_signal_ends_a_server_as_it_ends_any_program() {
    let Some(()) = requires("prlimit", &["prlimit", "--version"]) else { return };
    let Some(cdn) = with_small_files() else { return };
    let host = Host::under("prlimit --core=0");
    for signal in [Signal::ABORT, Signal::SEGV, Signal::BUS, Signal::QUIT, Signal::TERM] {
        let origin = cdn.origin_on(&host, "");
        let edge = cdn.start_edge(&host, 1, &origin.address, "").ready();
        // The control: a request to stop is not fatal.
        let expected = (signal != Signal::TERM).then_some(signal.as_raw());
        for server in [edge, origin] {
            server.signal(signal);
            assert_eq!(server.fatal_signal(), expected);
        }
    }
}
