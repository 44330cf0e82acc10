//! A library that changes while it is served.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, RwLock};
use std::time::Instant;

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::support::{Cdn, Daemon, Host, PATIENCE, Tap, wait_until};

const KEEPING_KEYS: &str = "--old old";

fn with_small_files() -> Option<Cdn> {
    Cdn::new(Sandbox::with_library(&[30_000; 12]), 3, "--active 2 --t 1")
}

fn reach(edition: u64, edge: &Daemon) {
    edge.wait_for("edition", |found| found == edition);
}

#[test]
fn an_update_reaches_the_edges_and_drops_only_what_it_outdates() {
    for source in ["origin", "feed"] {
        let Some(cdn) = with_small_files() else { return };
        let origin = cdn.origin("--deadline 0");
        let edge = cdn.edge(1, &origin.address, &format!("--keys-from {source}"));
        for name in ["f0", "f1", "f2"] {
            cdn.expect(edge.download(name), name);
        }
        let date = |name: &str| {
            let head = edge.get(&format!("/files/{name}"), &["--head"]);
            format!("-HIf-Modified-Since: {}", head.header("last-modified").unwrap())
        };
        let dates = ["f0", "f1"].map(date);
        let supplies =
            || ["cache_bytes_total", "key_bytes_total", "feeds_total"].map(|it| origin.metric(it));
        let before = supplies();

        let [changed, added] = [20, 21].map(|seed| random_bytes(seed, 30_000));
        cdn.publish(&[("f1", Some(&changed)), ("f2", None), ("new", Some(&added))], KEEPING_KEYS);
        reach(1, &edge);
        assert_eq!(edge.metric("kept_files"), 1);
        assert_eq!(edge.get("/files/f0", &[&dates[0]]).status, 304);
        assert!(edge.get("/files/f1", &[&dates[1]]).body == changed);
        assert_eq!(edge.download("f2").response().status, 404);
        for name in ["f0", "new"] {
            cdn.expect(edge.download(name), name);
        }
        assert_eq!(
            (edge.metric("requests_total"), supplies()),
            (5, before),
            "its keys have followed"
        );

        // Without the old bytes its keys are void, and it gets new ones.
        cdn.publish(&[("f3", Some(&random_bytes(22, 100)))], "");
        reach(2, &edge);
        cdn.expect(edge.download("f3"), "f3");
        assert_ne!(supplies(), before);
    }
}

#[test]
fn an_edge_catches_up_by_updates_or_else_starts_again() {
    let Some(cdn) = with_small_files() else { return };
    let origin = cdn.origin("--deadline 0");
    for user in [1, 2] {
        cdn.edge(user, &origin.address, "").stop();
    }
    drop(origin);
    for seed in 20..23 {
        cdn.publish(&[("f1", Some(&random_bytes(seed, 30_000)))], KEEPING_KEYS);
    }
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "");
    cdn.expect(edge.download("f1"), "f1");
    assert_eq!((edge.metric("updates_total"), origin.metric("cache_bytes_total")), (3, 0));

    // The site drops updates once they come to more than a feed.
    for seed in 23..30 {
        cdn.publish(&[("f1", Some(&random_bytes(seed, 30_000)))], KEEPING_KEYS);
    }
    assert!((4..8).contains(&std::fs::read_dir(cdn.sandbox.path("site/updates")).unwrap().count()));
    origin.wait_for("edition", |edition| edition == 10);
    cdn.expect(cdn.edge(2, &origin.address, "").download("f1"), "f1");
    assert_mentions(&origin.log(), &["fill their caches anew"]);
}

#[test]
fn the_origin_serves_the_old_edition_until_the_library_is_the_new_one() {
    let Some(cdn) = with_small_files() else { return };
    let sandbox = &cdn.sandbox;
    std::fs::rename(sandbox.path("lib"), sandbox.path("first")).unwrap();
    let turn_to = |folder: &str| {
        std::os::unix::fs::symlink(folder, sandbox.path("link")).unwrap();
        std::fs::rename(sandbox.path("link"), sandbox.path("lib")).unwrap();
    };
    turn_to("first");
    let origin = cdn.origin("--deadline 0");
    let edge = cdn.edge(1, &origin.address, "--keep 0");
    for index in 0..12 {
        let seed = if index == 1 { 50 } else { index };
        sandbox.write(format!("second/f{index}"), &random_bytes(seed, 30_000));
    }
    sandbox.ok("update second --site site --old first --out update");
    wait_until("the origin has looked", || origin.log().contains("cannot follow"));
    assert!(!origin.log().contains("update the site"), "the site has just been updated");
    cdn.expect(edge.download("f1"), "f1");

    turn_to("second");
    cdn.expect(edge.download("f1"), "f1");
    assert_eq!((edge.metric("edition"), origin.metric("failures_total")), (1, 0));
}

#[test]
fn a_response_that_has_begun_outlasts_an_update_of_its_file() {
    let sandbox = Sandbox::with_library(&[21 << 20, 10, 10, 10]);
    let Some(cdn) = Cdn::new(sandbox, 2, "--active 2 --t 0 --one-per-slot") else { return };
    let origin = cdn.origin("--deadline 0");
    let tap = Tap::new(&cdn, &origin);
    let edge = cdn.edge(1, &tap.address, "--keys 3");
    let old = cdn.sandbox.read("lib/f0");
    let download = tap.stall_after(9 << 20, || edge.download("f0"));
    wait_until("the response has begun", || download.received().len() > 1 << 20);

    cdn.publish(&[("f0", Some(b"new"))], KEEPING_KEYS);
    origin.wait_for("edition", |edition| edition == 1);
    tap.go_on();
    assert!(download.response().body == old);
    reach(1, &edge);
    cdn.expect(edge.download("f0"), "f0");
}

/// Were it otherwise, removing a file would tell the origin who was asking for it.
#[test]
fn a_request_that_an_update_overtakes_is_made_again_even_if_its_file_is_gone() {
    let requests_after = |wanted: &[&str]| {
        let cdn = with_small_files()?;
        let origin = cdn.origin("--deadline 1000");
        let [edge, other] = [1, 2].map(|user| cdn.edge(user, &origin.address, ""));
        let downloads: Vec<_> = wanted.iter().map(|name| edge.download(name)).collect();
        origin.wait_for("requests_waiting", |waiting| waiting == wanted.len() as u64);
        cdn.publish(&[("f1", None), ("f2", Some(b"new"))], KEEPING_KEYS);
        for edge in [&edge, &other] {
            reach(1, edge);
        }
        origin.wait_for("requests_waiting", |waiting| waiting == wanted.len() as u64);

        cdn.expect(other.download("f5"), "f5");
        for (download, &name) in downloads.into_iter().zip(wanted) {
            if name == "f1" {
                assert_eq!(download.response().status, 404)
            } else {
                cdn.expect(download, name)
            }
        }
        edge.wait_for("broadcasts_total", |received| received == 1);
        Some(edge.metric("requests_total"))
    };
    let Some(expected) = requests_after(&["f0"]) else { return };
    assert_eq!([["f1"], ["f2"]].map(|wanted| requests_after(&wanted)), [Some(expected); 2]);
    // The control: the count does show how many were asked for.
    assert_ne!(requests_after(&["f0", "f1"]), Some(expected));
}

#[test]
fn an_edge_with_a_publisher_takes_only_what_that_has_signed() {
    for source in ["feed", "origin"] {
        let Some(cdn) = with_small_files() else { return };
        let [publisher, _] =
            ["key", "other"].map(|it| cdn.sandbox.ok(&format!("publisher --out {it}")));
        assert_eq!(cdn.sandbox.ok("publisher --out key"), publisher);
        let origin = cdn.origin("--deadline 0");
        let flags = format!("--keys-from {source} --publisher {publisher}");
        let edge = cdn.start_edge(&Host::local(), 1, &origin.address, &flags);
        let is_refused = |name: &str| {
            wait_until("the edge refuses", || {
                edge.get("/health", &[]).text().contains("not signed")
            });
            assert_eq!(edge.download(name).response().status, 502);
        };
        let is_served = |edition: u64, name: &str| {
            wait_until("it is healthy", || edge.get("/health", &[]).status == 200);
            reach(edition, &edge);
            cdn.expect(edge.download(name), name);
        };
        is_refused("f0");
        cdn.sandbox.ok("sign site --key key");
        is_served(0, "f0");
        let first = cdn.sandbox.read("site/catalog.json");
        let original = cdn.sandbox.read("lib/f1");

        cdn.publish(&[("f1", Some(b"signed"))], "--old old --sign key");
        is_served(1, "f1");
        cdn.publish(&[("f1", Some(b"not signed"))], "--old old --sign other");
        is_refused("f2");
        assert_eq!(edge.download("f1").response().text(), "signed");
        cdn.sandbox.ok("sign site --key key");
        is_served(2, "f1");
        assert_eq!(edge.metric("updates_total"), 2);

        // An earlier edition was signed too, but is no longer the publisher's word.
        cdn.sandbox.write("lib/f1", &original);
        cdn.sandbox.write("site/catalog.json", &first);
        wait_until("the edge refuses", || {
            edge.get("/health", &[]).text().contains("earlier edition")
        });
        assert_eq!(edge.download("f1").response().text(), "not signed");
    }
}

#[test]
fn a_publishers_key_is_never_served_or_overwritten() {
    let sandbox = Sandbox::with_library(&[100; 2]);
    sandbox.ok("publisher --out lib/key");
    let placed = sandbox.json("place lib --out site --users 2 --active 2 --t 1");
    assert_mentions(&placed["skipped"].to_string(), &["key"]);
    sandbox.ok("publisher --out key");
    assert_mentions(
        &sandbox.fails(1, "update lib --site site --sign key --out key"),
        &["cannot write"],
    );
    sandbox.ok("enroll --out c --edges 1");
    assert_mentions(&sandbox.fails(1, "publisher --out c/edge-1.json"), &["not a publisher's key"]);
}

/// The versions that each name has had. A name that was ever absent has `None` among them.
type History = Mutex<HashMap<String, Vec<Option<Vec<u8>>>>>;

#[test]
fn under_load_and_kills_every_answer_is_one_whole_version() {
    const EDITIONS: u64 = 9;
    const FILE_BYTES: usize = 300_000;
    let Some(host) = Host::alone() else { return };
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[FILE_BYTES; 16]), 3, "--active 3 --t 1")
    else {
        return;
    };
    let publisher = cdn.sandbox.ok("publisher --out key");
    cdn.sandbox.ok("sign site --key key");
    let origin =
        cdn.origin_on(&host, &format!("--deadline 0.05 --rate 400 {}", host.multicast_flags()));
    let tap = host.within(|| Tap::new(&cdn, &origin));
    let flags = format!("--keys 24 --keep 1MB --publisher {publisher} {}", host.multicast_flags());
    let start = |user: u32| cdn.start_edge(&host, user, &tap.address, &flags);
    let edges = [1, 2, 3].map(start).map(|edge| RwLock::new(Some(edge.ready())));

    let version = |index: u64| {
        cdn.sandbox
            .exists(format!("lib/f{index}"))
            .then(|| cdn.sandbox.read(format!("lib/f{index}")))
    };
    let history: History =
        Mutex::new((0..20).map(|it| (format!("f{it}"), vec![version(it)])).collect());
    let is_over = AtomicBool::new(false);
    let started = Instant::now();
    let client = |edge: usize, step: u64| {
        let mut answers = 0;
        for name in (0..2000).map(|turn| format!("f{}", turn * step % 20)) {
            if is_over.load(Ordering::Relaxed) || started.elapsed() > 2 * PATIENCE {
                break;
            }
            let asked = edges[edge]
                .read()
                .unwrap()
                .as_ref()
                .map(|edge| (edge.download(&name), edge.address.clone()));
            let Some((download, address)) = asked else {
                std::thread::sleep(std::time::Duration::from_millis(50));
                continue;
            };
            let response = download.response();
            let was_killed =
                edges[edge].read().unwrap().as_ref().is_none_or(|now| now.address != address);
            let answer = match response.status {
                0 if was_killed => continue,
                200 => Some(response.body),
                404 => None,
                status => panic!("{name}: {status} {}", response.text()),
            };
            assert!(history.lock().unwrap()[&name].contains(&answer), "{name} is of no version");
            answers += 1;
        }
        answers
    };

    let answers: u64 = std::thread::scope(|scope| {
        let client = &client;
        let clients = [(0, 1), (1, 3), (2, 7), (0, 9)]
            .map(|(edge, step)| scope.spawn(move || client(edge, step)));
        for edition in 1..=EDITIONS {
            // One edge is away for each of two editions in three, and so has to catch up.
            let victim = &edges[edition as usize % 3];
            if edition % 3 != 0 {
                victim.write().unwrap().take();
            }
            let [replaced, toggled] =
                [edition % 5, 13 + edition % 7].map(|index| format!("f{index}"));
            let new = [100, 200]
                .map(|seed| random_bytes(seed + edition, FILE_BYTES - 1000 * edition as usize));
            let added = (!cdn.sandbox.exists(format!("lib/{toggled}"))).then_some(&new[1][..]);
            let changes = [(&*replaced, Some(&new[0][..])), (&*toggled, added)];
            for (name, bytes) in changes {
                history.lock().unwrap().get_mut(name).unwrap().push(bytes.map(<[u8]>::to_vec));
            }
            cdn.publish(&changes, "--old old --sign key");
            victim.write().unwrap().get_or_insert_with(|| start(edition as u32 % 3 + 1));
            for edge in edges.iter() {
                reach(edition, edge.read().unwrap().as_ref().unwrap());
            }
            let requests = origin.metric("requests_total");
            origin.wait_for("requests_total", |now| now > requests + 8);
        }
        is_over.store(true, Ordering::Relaxed);
        clients.map(|client| client.join().unwrap()).iter().sum()
    });

    for edge in edges.map(|edge| edge.into_inner().unwrap().unwrap()) {
        let present = (0..20).filter(|&index| version(index).is_some());
        cdn.fetch_together(present.map(|index| (&edge, format!("f{index}"))));
    }
    let keys = tap.keys_used_once();
    let updates = origin.metric("updates_total");
    eprintln!("{answers} answers, {keys} keys, and {updates} transfers of {EDITIONS} updates");
    assert!(answers > 8 * EDITIONS && keys as u64 > 8 * EDITIONS);
    assert_eq!(["cache_bytes_total", "key_bytes_total"].map(|name| origin.metric(name)), [0, 0]);
}
