//! When feeds go out, who takes them, and what updates do to them.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::thread;
use std::time::Duration;

use crate::common::{Sandbox, random_bytes};
use crate::support::{Cdn, Deployment, MIB, Network, Scenario, files_from};

/// Changes the file `news` again and again, for as long as `work` takes.
fn while_publishing(cdn: &Cdn, period: Duration, flags: &str, work: impl FnOnce()) {
    thread::scope(|scope| {
        let (working, ended) = channel::<()>();
        scope.spawn(move || {
            let goes_on = |_: &u64| ended.recv_timeout(period) == Err(RecvTimeoutError::Timeout);
            for seed in (1000..).take_while(goes_on) {
                cdn.publish(&[("news", Some(&random_bytes(seed, 300)))], flags);
            }
        });
        work();
        drop(working);
    });
}

fn library_with_news(sizes: &[usize]) -> Sandbox {
    let sandbox = Sandbox::with_library(sizes);
    sandbox.write("lib/news", &[1; 300]);
    sandbox
}

#[test]
fn feeds_outlast_updates_that_come_every_two_seconds() {
    let feed_bytes = |period: u64| {
        let mut network = Network::new()?;
        let cdn = Cdn::new(library_with_news(&[MIB as usize / 4; 32]), 3, "--active 2 --t 1")?;
        // A feed takes longer than from one update to the next.
        let mut ours = Deployment::of(cdn, &mut network, 3, "--rate 12", "--keys 4 --keep 0");
        let started = [1, 2].map(|user| ours.start_edge(user));
        ours.edges = started.into_iter().map(|edge| edge.ready()).collect();
        let before = ours.origin.metric("feed_multicast_bytes_total");
        while_publishing(&ours.cdn, Duration::from_secs(period), "--old old", || {
            for round in 0..4 {
                ours.cdn.fetch_together(files_from(2 * round, &ours.edges));
            }
            ours.edges[0].wait_for("refills_total", |refills| refills > 1);
            let new = ours.start_edge(3).ready();
            ours.cdn.fetch_together([(&new, "f20".to_owned()), (&ours.edges[0], "f21".to_owned())]);
        });
        assert_eq!(ours.origin.metric("edition") >= 3, period == 2);
        Some(ours.origin.metric("feed_multicast_bytes_total") - before)
    };
    let costs = thread::scope(|scope| {
        [2, 1000].map(|period| scope.spawn(move || feed_bytes(period))).map(|it| it.join().unwrap())
    });
    let [Some(with_updates), Some(without)] = costs else { return };
    eprintln!("feeds with updates: {with_updates} bytes, and without: {without}");
    assert!(with_updates * 2 <= without * 3);
}

#[test]
fn updates_that_void_the_keys_bring_ever_fewer_feeds() {
    let Some(cdn) = Cdn::new(library_with_news(&[10_000; 4]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "--keys-from feed");
    while_publishing(&cdn, Duration::from_millis(200), "", || {
        edge.wait_for("edition", |edition| edition >= 14);
    });
    let feeds = origin.metric("feeds_total");
    assert!((2..=6).contains(&feeds), "{feeds}");
    cdn.expect(edge.download("f1"), "f1");
}

#[test]
fn a_feed_is_for_the_tier_that_is_low_and_all_who_can_use_it_take_it() {
    let Some(mut network) = Network::new() else { return };
    let sandbox = Sandbox::with_library(&[[20_000; 16], [400_000; 16]].concat());
    let Some(cdn) = Cdn::new(sandbox, 3, "--active 1 --t 0 --tiers 2") else { return };
    let ours = Deployment::of(cdn, &mut network, 3, "", "--keys 4 --keep 0").with_edges();
    let before = ours.sent("feeds");
    for (edge, name) in [(1, "f0"), (1, "f20"), (0, "f1"), (0, "f2"), (0, "f3")] {
        ours.cdn.expect(ours.edges[edge].download(name), name);
    }
    let left = |tier: u32| format!("tier_keys_left{{tier=\"{tier}\"}}");
    for edge in &ours.edges {
        edge.wait_for(&left(1), |left| left == 4);
    }
    assert_eq!(ours.edges[1].metric(&left(2)), 3);
    assert_eq!(ours.edges[2].metric("refills_total"), 1);
    assert!(ours.sent("feeds") - before < 16 * 20_000 * 5 / 4);

    let parts =
        ["broadcasts", "feeds", "updates", "repairs", "fallbacks", "caches_and_keys", "calls"];
    let added_up = parts.map(|part| ours.sent(part)).iter().sum::<u64>();
    for count in [added_up, ours.origin.metric("wire_bytes_total")] {
        let share = count as f64 / ours.hosts[0].sent_bytes() as f64;
        assert!((0.98..1.03).contains(&share), "{share}");
    }
    ours.stop();
}

#[test]
fn eight_edges_keep_their_budgets_and_share_their_feeds_when_clients_come_at_random() {
    let scenario = Scenario {
        weights: vec![1; 8],
        files: 160,
        file_bytes: 20e3,
        per_second: 16.0,
        seconds: 12.0,
    };
    let Some(outcome) = scenario.run() else { return };
    assert!(outcome.feeds > 0 && outcome.feed_cost <= 1.3, "{outcome:.3?}");
    assert!((0.9..=1.0).contains(&outcome.fullest), "{outcome:.3?}");
}

#[test]
#[ignore = "takes a quarter of an hour, and needs the machine to itself"]
fn thirty_two_edges_keep_to_their_plan_when_clients_come_at_random() {
    for busier in [1, 5] {
        let Some(outcome) = Scenario::of_32_edges(busier).run() else { return };
        eprintln!("{outcome:.3?}");
        assert!(outcome.feeds >= 3 && outcome.feed_cost <= 1.3 && outcome.fullest <= 1.0);
        assert!(outcome.sent <= 1.15 * outcome.planned);
    }
}
