//! Sites that the planner chose, served with no flag but the addresses.

use veilcast::Catalog;
use veilcast::storage::Source;

use crate::common::Sandbox;
use crate::support::{Cdn, Deployment, Network, Tap, peak_disk};

fn pool(users: u32, flags: &str) -> Option<(Cdn, Catalog)> {
    let sizes = Vec::from_iter((0..64).map(|index| 20_000 + 3000 * index));
    let flags = format!("--cache 60% --tiers auto --slot-size 32KiB --t 1 {flags}");
    let cdn = Cdn::new(Sandbox::with_library(&sizes), users, &flags)?;
    let catalog =
        Catalog::read(Source::open(cdn.sandbox.path("site/catalog.json")).unwrap()).unwrap();
    assert!(catalog.plan().unwrap().classes.len() > 1);
    Some((cdn, catalog))
}

/// The files that are not pinned, with the slots that each is asked for with.
fn sent_files(catalog: &Catalog) -> Vec<(String, u64)> {
    let sent = catalog.files().iter().filter(|file| !catalog.tier_of(file).is_pinned());
    sent.map(|file| (file.name().to_string(), catalog.request_slots(file) as u64)).collect()
}

#[test]
fn an_edge_takes_its_stock_and_its_budget_from_the_site() {
    let Some((cdn, catalog)) = pool(4, "--deadline 0.05") else { return };
    let plan = catalog.plan().unwrap();
    let origin = cdn.origin("");
    let edge = cdn.edge(1, &origin.address, "--keys-from feed");
    assert_eq!(edge.metric("keys_left"), u64::from(plan.keys[0]));

    let files = sent_files(&catalog);
    cdn.expect(edge.download(&files[0].0), &files[0].0);
    assert_eq!(edge.metric("keys_left"), u64::from(plan.keys[0]) - files[0].1);
    let edges = [edge];
    let fetch = |(name, _): &(String, u64)| {
        cdn.expect(edges[0].download(name), name);
        edges[0].metric("kept_bytes")
    };
    let (most_kept, peak) = peak_disk(&edges, || files.iter().map(fetch).max());
    assert!(peak <= plan.cache_bytes && most_kept > Some(0), "{peak}");
    assert!(edges[0].metric("refills_total") > 1);

    let by_hand = cdn.edge(2, &origin.address, "--keys 20 --disk 1GiB");
    assert_eq!(by_hand.metric("keys_left"), 20);
}

#[test]
fn requests_of_a_pool_wait_until_they_fill_their_rounds() {
    let Some(mut network) = Network::new() else { return };
    let Some((cdn, catalog)) = pool(4, "--requests-per-second 4") else { return };
    let seats = catalog.layout().active() as usize;
    let ours = Deployment::of(cdn, &mut network, 4, "", "").with_edges();
    let files = sent_files(&catalog);
    let of_class = |slots: u64| files.iter().filter(move |it| it.1 == slots).map(|it| &it.0);
    let longest = files.iter().map(|it| it.1).max().unwrap();
    let shortest = files.iter().map(|it| it.1).min().unwrap();
    assert!((2..4).contains(&seats), "an edge must be left over, and K' is {seats}");

    // K' edges wait, but one of them with fewer slots than the others.
    let mut asked = Vec::from_iter(of_class(longest).take(seats - 1));
    asked.extend(of_class(shortest).take(1));
    let mut downloads =
        Vec::from_iter(asked.iter().zip(&ours.edges).map(|(name, edge)| edge.download(name)));
    ours.origin.wait_for("requests_waiting", |waiting| waiting == seats as u64);
    assert_eq!(ours.origin.metric("broadcasts_total"), 0);
    for (name, edge) in of_class(longest).zip(&ours.edges[seats..]) {
        asked.push(name);
        downloads.push(edge.download(name));
    }
    for (download, name) in downloads.into_iter().zip(asked) {
        ours.cdn.expect(download, name);
    }
    assert_eq!(ours.origin.metric("broadcasts_total"), 1);
    ours.stop();
}

#[test]
fn calls_and_feeds_are_the_same_for_any_files_of_a_class() {
    let Some((cdn, catalog)) = pool(4, "--deadline 0") else { return };
    let origin = cdn.origin("");
    let files = sent_files(&catalog);
    let class = |slots: Option<u64>| Vec::from_iter(files.iter().filter(|it| Some(it.1) == slots));
    let long = class(files.iter().map(|it| it.1).max());
    let short = class(files.iter().map(|it| it.1).min());
    let observe = |user: u32, (name, _): &(String, u64)| {
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(user, &tap.address, "--keys-from feed --keep 0 --keys 12");
        let mut keys_left = Vec::new();
        for _ in 0..6 {
            cdn.expect(edge.download(name), name);
            // Without a group, a refill is due at a quarter.
            edge.wait_for("keys_left", |left| left > 3);
            keys_left.push(edge.metric("keys_left"));
        }
        let feeds = tap.calls().iter().filter(|call| call.contains("/feeds")).count();
        assert!(feeds > 1);
        (keys_left, feeds, tap.slots_of_longest_order(), tap.calls().len())
    };
    let expected = observe(1, long[0]);
    assert_eq!(observe(2, long[long.len() - 1]), expected);
    // The control is of another class.
    assert_ne!(observe(3, short[0]), expected);
}
