//! Bytes that flow as they arrive.

use std::io::Write;
use std::net::TcpStream;

use crate::common::Sandbox;
use crate::support::{Cdn, Curl, Daemon, Tap, wait_until};

const MIB: usize = 1 << 20;

/// One edge's broadcast is as long as the large file, in six fragments.
fn with_large_file() -> Option<Cdn> {
    let mut sizes = [10; 8];
    sizes[0] = 21 * MIB;
    Cdn::new(Sandbox::with_library(&sizes), 2, "--active 2 --t 0 --one-per-slot")
}

/// Returns once the client has the bytes of the two fragments that have come.
fn stalled_download(cdn: &Cdn, tap: &Tap, edge: &Daemon) -> Curl {
    let download = tap.stall_after(9 * MIB, || edge.call("/files/f0", &["--no-buffer"]));
    wait_until("the client has the first part", || download.received().len() > 7 * MIB);
    let received = download.received();
    let start = received.windows(4).position(|four| four == b"\r\n\r\n").unwrap() + 4;
    assert!(cdn.sandbox.read("lib/f0").starts_with(&received[start..]));
    download
}

#[test]
fn clients_get_verified_bytes_while_the_broadcast_arrives() {
    for source in ["origin", "feed"] {
        let Some(cdn) = with_large_file() else { return };
        let origin = cdn.origin("--deadline 0");
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(1, &tap.address, &format!("--keys 2 --keys-from {source}"));
        let download = stalled_download(&cdn, &tap, &edge);
        let early = edge.get("/files/f0", &["--range", "5000000-5000009"]);
        assert!(early.body == cdn.sandbox.read("lib/f0")[5_000_000..][..10]);
        assert_eq!(edge.metric("broadcasts_total"), 0, "the broadcast is still on its way");

        // A link that breaks and comes back is no failure.
        tap.connect(Some(&origin));
        cdn.expect(download, "f0");
        assert_eq!((edge.metric("requests_total"), edge.metric("client_broken_total")), (1, 0));
    }
}

#[test]
fn a_failure_after_the_first_byte_breaks_the_connection() {
    let Some(cdn) = with_large_file() else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(1, &tap.address, "--keys 2");
    let download = stalled_download(&cdn, &tap, &edge);

    cdn.sandbox.ok("enroll --out credentials --renew 1");
    let refusing = cdn.origin("");
    tap.connect(Some(&refusing));
    assert_eq!(download.response().status, 0, "curl took a part for the whole");
    assert_eq!(edge.metric("client_broken_total"), 1);
    assert_eq!(edge.download("f0").response().status, 502);
}

#[test]
fn a_slow_or_vanished_client_changes_nothing_that_the_edge_fetches() {
    let Some(cdn) = with_large_file() else { return };
    let observe = |client: &dyn Fn(&Daemon) -> Option<TcpStream>| {
        let origin = cdn.origin("--deadline 0");
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(1, &tap.address, "--keys 3 --keep 0");
        let _still_there = client(&edge);
        // A client that reads nothing has the edge's buffers full long before this.
        origin.wait_for("broadcasts_total", |made| made > 0);
        edge.wait_for("broadcasts_total", |received| received == origin.metric("broadcasts_total"));
        let mut calls = tap.calls();
        calls.sort();
        drop(edge);
        std::fs::remove_dir_all(cdn.sandbox.path("edge-1")).unwrap();
        calls
    };
    let ask = |edge: &Daemon| {
        let mut client = TcpStream::connect(&edge.address).unwrap();
        client.write_all(b"GET /files/f0 HTTP/1.0\r\n\r\n").unwrap();
        client
    };
    let reads = |edge: &Daemon| {
        cdn.expect(edge.download("f0"), "f0");
        None
    };

    let expected = observe(&reads);
    assert_eq!(observe(&|edge| Some(ask(edge))), expected);
    assert_eq!(observe(&|edge| Some(ask(edge)).filter(|_| false)), expected);
    // The control: a client that does cause another fetch is seen.
    let twice = |edge: &Daemon| {
        wait_until("it is fetched again", || {
            reads(edge).is_none() && edge.metric("requests_total") > 1
        });
        None
    };
    assert_ne!(observe(&twice), expected);
}
