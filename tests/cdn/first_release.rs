//! Edges of the first release, against this origin. `VEILCAST_FIRST_RELEASE` names their binary.

use crate::common::{Sandbox, not_run};
use crate::support::{Cdn, Daemon, Deployment, Host, MIB, Network, files_from};

/// The site and the credentials are that release's too.
fn old_site(sizes: &[usize], users: u32) -> Option<(Cdn, String)> {
    let Ok(binary) = std::env::var("VEILCAST_FIRST_RELEASE") else {
        not_run("edges of the first release: VEILCAST_FIRST_RELEASE names no binary");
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
    let Some((cdn, binary)) = old_site(&[100_000; 12], 2) else { return };
    let (origin, mut old_host) = (cdn.origin("--deadline 1"), Host::local());
    old_host.binary = binary;
    let old = cdn.start_edge(&old_host, 1, &origin.address, "--keys 2").ready();
    let edges = [old, cdn.edge(2, &origin.address, "")];
    (0..3).for_each(|round| cdn.fetch_together(files_from(2 * round, &edges)));
    cdn.fetch_together((6..12).map(|index| (&edges[0], format!("f{index}"))));
    edges.into_iter().for_each(Daemon::stop);

    let caches = origin.metric("cache_bytes_total");
    for flags in ["", "--keys-from feed"] {
        cdn.expect(cdn.edge(1, &origin.address, flags).download("f1"), "f1");
    }
    assert_eq!(origin.metric("cache_bytes_total"), caches);
}

#[test]
fn they_read_the_multicast_beside_new_edges() {
    let Some(mut network) = Network::new() else { return };
    let Some((cdn, binary)) = old_site(&[6 * MIB as usize; 4], 3) else { return };
    let mut ours = Deployment::of(cdn, &mut network, 3, "--rate 40", "--keys 4");
    ours.hosts[1..3].iter_mut().for_each(|host| host.binary.clone_from(&binary));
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
