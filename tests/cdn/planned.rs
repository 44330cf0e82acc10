//! Sites that the planner chose, served with no flag but the addresses.

use veilcast::Catalog;
use veilcast::storage::Source;

use crate::common::Sandbox;
use crate::support::{Cdn, Deployment, Network, wait_until};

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
    let folder_bytes = || -> u64 {
        let entries = walkdir::WalkDir::new(cdn.sandbox.path("edge-1")).into_iter().flatten();
        entries.filter_map(|entry| Some(entry.metadata().ok()?.len())).sum()
    };
    let kept_bytes = || {
        let page = edge.get("/metrics/clients", &[]).text();
        let line = page.lines().find(|line| !line.starts_with('#') && line.contains("kept_bytes"));
        line.unwrap().rsplit(' ').next().unwrap().parse::<u64>().unwrap()
    };
    let mut most_kept = 0;
    for (name, _) in &files {
        cdn.expect(edge.download(name), name);
        wait_until("the edge is within its budget", || {
            folder_bytes() + kept_bytes() <= plan.cache_bytes
        });
        most_kept = most_kept.max(kept_bytes());
    }
    assert!(edge.metric("refills_total") > 1 && most_kept > 0);

    let by_hand = cdn.edge(2, &origin.address, "--keys 20");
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
