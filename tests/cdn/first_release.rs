//! Edges of earlier releases, against this origin. `VEILCAST_FIRST_RELEASE` and
//! `VEILCAST_SECOND_RELEASE` name their binaries.

use crate::common::{Sandbox, not_run};
use crate::support::{Cdn, Deployment, Host, MIB, Network, files_from};

const FIRST: &str = "VEILCAST_FIRST_RELEASE";
const SECOND: &str = "VEILCAST_SECOND_RELEASE";

/// The site and the credentials are that release's too.
fn old_site(release: &str, sizes: &[usize], users: u32) -> Option<(Cdn, String)> {
    let Ok(binary) = std::env::var(release) else {
        not_run(&format!("edges of an earlier release: {release} names no binary"));
        return None;
    };
    let sandbox = Sandbox::with_library(sizes);
    let place = format!("place lib --out site --only none --users {users} --active {users} --t 1");
    for line in [place, format!("enroll --out credentials --edges {users}")] {
        let mut command = std::process::Command::new(&binary);
        crate::common::succeeded(
            command.args(line.split(' ')).current_dir(sandbox.path("")).output().unwrap(),
        );
    }
    Some((Cdn::new(sandbox, users, &format!("--active {users} --t 1"))?, binary))
}

#[test]
fn they_share_broadcasts_with_new_edges_and_their_state_opens_in_a_new_one() {
    for release in [FIRST, SECOND] {
        share_broadcasts_and_state(release);
    }
}

fn share_broadcasts_and_state(release: &str) {
    let Some((cdn, binary)) = old_site(release, &[100_000; 12], 2) else { return };
    let origin = cdn.origin("--deadline 1");
    let mut old_host = Host::local();
    old_host.binary = binary;
    let old = cdn.start_edge(&old_host, 1, &origin.address, "--keys 2").ready();
    let edges = [old, cdn.edge(2, &origin.address, "")];
    for round in 0..3 {
        cdn.fetch_together(files_from(2 * round, &edges));
    }
    cdn.fetch_together((6..12).map(|index| (&edges[0], format!("f{index}"))));
    for server in edges {
        server.stop();
    }

    let caches = origin.metric("cache_bytes_total");
    for flags in ["", "--keys-from feed"] {
        cdn.expect(cdn.edge(1, &origin.address, flags).download("f1"), "f1");
    }
    assert_eq!(origin.metric("cache_bytes_total"), caches);
}

#[test]
fn they_read_the_multicast_beside_new_edges() {
    for release in [FIRST, SECOND] {
        read_the_multicast(release);
    }
}

fn read_the_multicast(release: &str) {
    let Some(mut network) = Network::new() else { return };
    let Some((cdn, binary)) = old_site(release, &[6 * MIB as usize; 4], 3) else { return };
    let mut ours = Deployment::of(cdn, &mut network, 3, "--rate 40", "--keys 4");
    for host in ours.hosts[1..3].iter_mut() {
        host.binary.clone_from(&binary);
    }
    let ours = ours.with_edges();
    ours.hosts[2].drop_packets("numgen random mod 100 < 3");
    ours.hosts[3].drop_packets("numgen random mod 100 < 15");
    ours.round(0);
    assert_eq!(
        ["broadcasts_total", "http_bytes_total"].map(|name| ours.origin.metric(name)),
        [1, 0]
    );
    ours.stop();
}

#[test]
fn those_of_the_second_release_follow_updates_with_keys_from_either_source() {
    let Some((cdn, binary)) = old_site(SECOND, &[30_000; 12], 2) else { return };
    let origin = cdn.origin("--deadline 0");
    let mut host = Host::local();
    host.binary = binary;
    let edges = [(1, "--keys-from origin"), (2, "--keys-from feed")]
        .map(|(user, flags)| cdn.start_edge(&host, user, &origin.address, flags).ready());
    cdn.publish(&[("f1", Some(b"new"))], "");
    for edge in &edges {
        edge.wait_for("updates_total", |updates| updates == 1);
        edge.wait_for("edition", |edition| edition == 1);
        cdn.expect(edge.download("f1"), "f1");
    }
}

#[test]
fn an_update_that_only_new_edges_can_read_has_the_old_ones_start_again() {
    let Some((cdn, binary)) = old_site(SECOND, &[100_000; 12], 2) else { return };
    let origin = cdn.origin("--deadline 0");
    let mut host = Host::local();
    host.binary = binary;
    let old = cdn.start_edge(&host, 1, &origin.address, "--keys-from feed").ready();
    let new = cdn.edge(2, &origin.address, "--keys-from feed");
    let mut edited = cdn.sandbox.read("lib/f1");
    edited[99_000] ^= 1;
    cdn.publish(&[("f1", Some(&edited))], "--old old");
    assert_eq!(cdn.sandbox.read("update")[12], 3, "the update's format version");
    for (edge, updates) in [(old, 0), (new, 1)] {
        edge.wait_for("edition", |edition| edition == 1);
        cdn.expect(edge.download("f1"), "f1");
        assert_eq!(edge.metric("updates_total"), updates);
    }
}
