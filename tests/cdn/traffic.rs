//! What leaves the origin's interface, with every header, between hosts in network namespaces.

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{Cdn, Daemon, Deployment, MIB, Network, files_from, peak_disk};

fn ratio(what: &str, bytes: u64, reference: f64) -> f64 {
    let ratio = bytes as f64 / reference;
    eprintln!(
        "{what}: {:.1} MiB, {ratio:.3} times {:.1} MiB",
        bytes as f64 / MIB as f64,
        reference / MIB as f64
    );
    ratio
}

#[test]
fn thirty_two_edges_take_less_than_unicast_in_total() {
    const EDGES: u32 = 32;
    const REQUESTS: u64 = 8;
    let Some(mut network) = Network::new() else { return };
    let sandbox = Sandbox::with_library(&[MIB as usize; 32]);
    let Some(cdn) = Cdn::new(sandbox, EDGES, "--active 8 --t 3 --demands files") else { return };
    // A stock of ten is refilled when eight are spent. So it ends as it began, and no key is left out
    // of the count.
    let flags = "--keys 10 --keep 0 --disk 18.5MiB";
    let ours = Deployment::of(cdn, &mut network, EDGES, "--rate 40", flags).with_edges();
    let first_fill = ours.hosts[0].sent_bytes();
    ratio("the first fill, against one library", first_fill, 32.0 * MIB as f64);

    let ((), disk) = peak_disk(&ours.edges, || {
        for wave in 0..REQUESTS as usize {
            let name = |edge: usize| format!("f{}", (edge + 3 * wave) % 32);
            let demands = ours.edges.iter().enumerate().map(|(index, edge)| (edge, name(index)));
            ours.cdn.fetch_together(demands);
        }
        for edge in ours.edges.iter() {
            edge.wait_for("keys_left", |left| left == 10);
        }
    });
    let sent = ours.hosts[0].sent_bytes() - first_fill;

    // Unicast caches the same share of every file, in all the room that an edge takes at its peak.
    let unicast = (u64::from(EDGES) * REQUESTS * (32 * MIB - disk) / 32) as f64;
    eprintln!("an edge has at most {:.2} MiB on disk", disk as f64 / MIB as f64);
    assert!(ratio("the key feed and all broadcasts, against unicast", sent, unicast) <= 0.65);
    let counts = ["broadcasts_total", "key_bytes_total", "cache_bytes_total"]
        .map(|it| ours.origin.metric(it));
    assert_eq!(counts, [32, 0, 0]);
    ours.stop();
}

#[test]
fn repairs_cost_little_more_than_the_losses() {
    let Some(mut network) = Network::new() else { return };
    let sandbox = Sandbox::with_library(&[6 * MIB as usize; 6]);
    let Some(cdn) = Cdn::new(sandbox, 4, "--active 4 --t 1") else { return };
    // The flags of the multicast are the defaults.
    let ours = Deployment::of(cdn, &mut network, 4, "", "--keys 12 --keep 0").with_edges();
    let load = 6.0 * MIB as f64 * 6.0 / 4.0;
    assert!(ratio("no loss", ours.round(0), load) <= 1.15);

    let at_random = |percent: u32| move |_| format!("numgen random mod 100 < {percent}");
    let in_bursts =
        |edge: usize| format!("numgen inc mod 1500 {}-{}", 300 * edge, 300 * edge + 149);
    let at_the_start = |_| "numgen inc mod 1000000 < 5".to_owned();
    type Rule<'a> = &'a dyn Fn(usize) -> String;
    let losses: [(&str, f64, Rule); 5] = [
        ("2% lost", 0.02, &at_random(2)),
        ("10% lost", 0.1, &at_random(10)),
        ("20% lost", 0.2, &at_random(20)),
        ("10% lost, in bursts of 150", 0.1, &in_bursts),
        ("the first five packets lost", 0.0, &at_the_start),
    ];
    for (what, loss, rule) in losses {
        for (edge, host) in ours.hosts[1..].iter().enumerate() {
            host.stop_dropping();
            host.drop_packets(&rule(edge));
        }
        assert!(ratio(what, ours.round(1), load / (1.0 - loss)) <= 1.25);
        assert!(ours.hosts[1..].iter().all(|host| host.dropped_packets() >= 5));
    }
    assert_eq!(ours.origin.metric("fallback_bytes_total"), 0);
    assert!(!ours.origin.log().contains("saving is being lost"));

    // An edge that hears nothing falls back to HTTP, and both sides say so.
    ours.hosts[1].drop_packets("");
    assert!(ratio("one edge deaf", ours.round(2), 2.0 * load) <= 1.15);
    for daemon in [&ours.origin, &ours.edges[0]] {
        assert_mentions(&daemon.log(), &["WARN", "saving is being lost"]);
        assert!(daemon.metric("fallback_bytes_total") as f64 >= load);
    }
    ours.hosts[1].stop_dropping();
    assert!(ratio("that edge hears again", ours.round(0), load) <= 1.15);
    ours.stop();
}

#[test]
fn an_edge_joins_a_feed_late_and_an_update_goes_out_once() {
    let Some(mut network) = Network::new() else { return };
    let sandbox = Sandbox::with_library(&[3 * MIB as usize; 8]);
    let Some(cdn) = Cdn::new(sandbox, 3, "--active 3 --t 1") else { return };
    let mut ours = Deployment::of(cdn, &mut network, 3, "--rate 40", "");
    ours.hosts[2].drop_packets("numgen random mod 100 < 5");
    let mut edges = vec![ours.start_edge(1), ours.start_edge(2)];
    ours.origin.wait_for("feed_multicast_bytes_total", |sent| sent > 5 * MIB);
    edges.push(ours.start_edge(3));
    ours.edges = edges.into_iter().map(Daemon::ready).collect();
    let feed =
        ratio("a feed that one edge joins late", ours.hosts[0].sent_bytes(), 24.0 * MIB as f64);
    assert!((1.2..2.0).contains(&feed), "only what it missed is repeated");
    assert_eq!(
        ["feeds_total", "fallback_bytes_total"].map(|name| ours.origin.metric(name)),
        [1, 0]
    );

    let before = ours.hosts[0].sent_bytes();
    let update = ours.cdn.publish(&[("f1", Some(&random_bytes(50, 3 << 20)))], "--old old");
    for edge in ours.edges.iter() {
        edge.wait_for("edition", |edition| edition == 1);
    }
    let sent = ours.hosts[0].sent_bytes() - before;
    assert!(ratio("an update", sent, update["bytes"].as_f64().unwrap() / 0.95) <= 1.25);
    ours.round(0);
    ours.stop();
}

#[test]
fn an_ipv6_group_carries_feeds_and_broadcasts() {
    let Some(mut network) = Network::new() else { return };
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[MIB as usize; 4]), 2, "--active 2 --t 1")
    else {
        return;
    };
    let hosts = [0; 3].map(|_| network.add_host());
    let origin = cdn.origin_on(
        &hosts[0],
        &format!("--bind 0.0.0.0 --deadline 1000 {}", hosts[0].ipv6_multicast_flags()),
    );
    let address = origin.address.replace("0.0.0.0", &hosts[0].address.to_string());
    hosts[2].drop_packets("numgen random mod 100 < 10");
    let start = |user: usize| {
        cdn.start_edge(&hosts[user], user as u32, &address, &hosts[user].ipv6_multicast_flags())
    };
    let edges = [1, 2].map(start).map(Daemon::ready);
    cdn.fetch_together(files_from(0, &edges));
    assert!(origin.metric("multicast_bytes_total") > 0 && origin.metric("repair_bytes_total") > 0);
    assert_eq!(origin.metric("fallback_bytes_total"), 0);
}

/// The same packets are lost in each run, so all that could differ is what the demand brings about.
#[test]
fn reports_and_repairs_do_not_depend_on_the_demand() {
    let Some(mut network) = Network::new() else { return };
    let sandbox = Sandbox::with_library(&[300_000, 1, 0, 600_000]);
    let Some(cdn) = Cdn::new(sandbox, 1, "--active 1 --t 0 --slot-size 300000") else { return };
    let ours = Deployment::of(cdn, &mut network, 1, "", "--keys 12 --keep 0").with_edges();
    let observe = |name: &str| {
        ours.hosts[1].stop_dropping();
        ours.hosts[1].drop_packets("numgen inc mod 1000000 10-39");
        let counts =
            || ["multicast_bytes_total", "repair_bytes_total"].map(|it| ours.origin.metric(it));
        let before = counts();
        let received = ours.edges[0].metric("broadcasts_total");
        ours.cdn.expect(ours.edges[0].download(name), name);
        ours.edges[0].wait_for("broadcasts_total", |now| now > received);
        let after = counts();
        [after[0] - before[0], after[1] - before[1]]
    };
    let expected = observe("f0");
    assert!(expected[1] > 30 * 1400);
    assert_eq!(["f1", "f2"].map(observe), [expected; 2]);
    // The control: a file of two slots is a demand that does show.
    assert_ne!(observe("f3"), expected);
}

#[test]
fn a_broadcast_goes_before_a_feed_that_is_on_the_air() {
    let Some(mut network) = Network::new() else { return };
    let sandbox = Sandbox::with_library(&[4 * MIB as usize; 12]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 0") else { return };
    let ours = Deployment::of(cdn, &mut network, 2, "--rate 20", "");
    let flags = format!("--keys-from origin {}", ours.hosts[1].multicast_flags());
    let edge = ours.start_edge_with(1, &flags).ready();
    let _filling = ours.start_edge(2);
    let sent =
        || ["multicast_bytes_total", "feed_multicast_bytes_total"].map(|it| ours.origin.metric(it));
    ours.origin.wait_for("feed_multicast_bytes_total", |sent| sent > 0);

    let download = edge.download("f0");
    let mut during = Vec::new();
    crate::support::wait_until("the broadcast is out", || {
        during.push(sent());
        during.last().unwrap()[0] > 4 * MIB
    });
    during.retain(|[broadcast, _]| (1..3 * MIB).contains(broadcast));
    let [broadcast, feed] = [0, 1].map(|which| during.last().unwrap()[which] - during[0][which]);
    assert!(
        feed > 0 && feed < broadcast / 4,
        "{feed} bytes of the feed, {broadcast} of the broadcast"
    );
    ours.cdn.expect(download, "f0");
}
