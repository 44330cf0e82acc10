//! What an edge has once trusted outlasts its cache, whatever its origin offers next.

use std::fs;

use crate::common::{Sandbox, assert_mentions};
use crate::support::{Cdn, Daemon, Host, Tap, place, wait_until};

const PRIVATE: &str = "--users 3 --active 2 --t 1";
const NOT_PRIVATE: &str = "--users 3 --active 2 --t 1 --no-privacy";
const NO_PRIVACY: &str = "has no privacy";
const REASSURANCE: &str = "cannot read";

/// An origin behind a tap, so that it can be replaced under a running edge.
struct Scene {
    origin: Daemon,
    tap: Tap,
    cdn: Cdn,
}

impl Scene {
    fn new() -> Option<Self> {
        let cdn = Cdn::new(Sandbox::with_library(&[5000; 12]), 3, "--active 2 --t 1")?;
        let origin = cdn.origin("--deadline 0");
        Some(Self { tap: Tap::new(&cdn, &origin), origin, cdn })
    }

    /// Places the library anew, and starts another origin.
    fn place(&mut self, flags: &str) {
        self.place_and(flags, &[]);
    }

    fn place_and(&mut self, flags: &str, commands: &[&str]) {
        self.tap.connect(None);
        fs::remove_dir_all(self.cdn.sandbox.path("site")).unwrap();
        place(&self.cdn.sandbox, flags);
        for command in commands {
            self.cdn.sandbox.ok(command);
        }
        self.origin = self.cdn.origin("--deadline 0");
        self.tap.connect(Some(&self.origin));
    }

    fn edge(&self, flags: &str) -> Daemon {
        self.cdn.start_edge(&Host::local(), 1, &self.tap.address, flags)
    }

    fn remove(&self, path: &str) {
        let path = self.cdn.sandbox.path(path);
        fs::remove_dir_all(&path).or_else(|_| fs::remove_file(&path)).unwrap();
    }

    /// The edge is unhealthy and says why, and has asked the origin for nothing but its catalog.
    #[track_caller]
    fn expect_refusal(&self, edge: &Daemon, why: &str) {
        let work = || {
            ["requests_total", "feeds_total", "cache_bytes_total"]
                .map(|name| self.origin.metric(name))
        };
        let before = work();
        wait_until("the edge refuses", || edge.get("/health", &[]).text().contains(why));
        let response = edge.download("f9").response();
        assert_eq!(response.status, 502);
        assert_mentions(&response.text(), &[why]);

        // It goes on asking for the status, and for nothing that costs more.
        let count = |call: &str| String::from_utf8_lossy(&self.tap.heard()).matches(call).count();
        let catalogs = count("/v1/catalog");
        let watches = count("veilcast-watch");
        wait_until("the edge looks again", || count("veilcast-watch") > watches);
        assert_eq!(edge.get("/health", &[]).status, 503);
        assert_eq!(count("/v1/catalog"), catalogs);
        assert_eq!(work(), before);
    }

    /// The edge gets a file from the present origin.
    #[track_caller]
    fn expect_service(&self, edge: &Daemon, name: &str) {
        let requests = self.origin.metric("requests_total");
        wait_until("the edge serves", || edge.download(name).response().status == 200);
        self.cdn.expect(edge.download(name), name);
        assert!(self.origin.metric("requests_total") > requests);
    }
}

#[test]
fn a_running_edge_follows_a_new_placement_unless_that_takes_its_privacy() {
    for source in ["--keys-from feed", "--keys-from origin"] {
        let Some(mut scene) = Scene::new() else { return };
        let edge = scene.edge(source);
        scene.expect_service(&edge, "f0");
        scene.place("--users 4 --active 3 --t 1");
        scene.expect_service(&edge, "f1");

        let keys = edge.metric("keys_left");
        scene.place(NOT_PRIVATE);
        scene.expect_refusal(&edge, NO_PRIVACY);
        scene.cdn.expect(edge.download("f1"), "f1");
        scene.place("--users 4 --active 3 --t 1");
        scene.expect_service(&edge, "f2");
        assert!(edge.metric("keys_left") < keys, "the refusal cost it neither cache nor keys");
        assert_eq!(edge.log().matches("serving from the cache").count(), 2);
        edge.stop();

        // The control: with leave, the same edge does send its demands in the clear.
        scene.place(NOT_PRIVATE);
        let edge = scene.edge(&format!("{source} --allow-no-privacy"));
        scene.expect_service(&edge, "f3");
        assert_eq!(edge.metric("private"), 0);
        assert!(edge.log().contains("NOT PRIVATE") && !edge.log().contains(REASSURANCE));
        edge.stop();
        scene.expect_refusal(&scene.edge(source), NO_PRIVACY);
    }
}

#[test]
fn privacy_outlasts_a_cache_that_is_lost_or_damaged_and_holds_for_earlier_state_folders() {
    let harms: [(&[&str], Option<&str>); 6] = [
        (&[], None),
        (&["cache"], None),
        // Earlier releases left only a cache.
        (&["trust.json"], None),
        (&["trust.json"], Some("cache/data")),
        (&["trust.json"], Some("cache/ledger")),
        (&["trust.json"], Some("cache/catalog.json")),
    ];
    let Some(mut scene) = Scene::new() else { return };
    for (removed, damaged) in harms {
        scene.place(PRIVATE);
        scene.edge("").ready().stop();
        for name in removed {
            scene.remove(&format!("edge-1/{name}"));
        }
        if let Some(name) = damaged {
            let path = format!("edge-1/{name}");
            let bytes = scene.cdn.sandbox.read(&path);
            scene.cdn.sandbox.write(&path, &bytes[..bytes.len() / 2]);
        }
        scene.place(NOT_PRIVATE);
        // The second start finds no cache where the first has discarded it.
        for _ in 0..2 {
            scene.expect_refusal(&scene.edge(""), NO_PRIVACY);
        }
        scene.remove("edge-1");
    }
    // The control: an edge with no past takes the site, and says what that means.
    let edge = scene.edge("");
    scene.expect_service(&edge, "f0");
    assert_mentions(&edge.log(), &["WARN", "NOT PRIVATE"]);
}

#[test]
fn an_edge_that_is_told_to_draw_its_keys_never_serves_without_privacy() {
    let Some(mut scene) = Scene::new() else { return };
    scene.place(NOT_PRIVATE);
    let refuses = |scene: &Scene| {
        let edge = scene.edge("--keys-from feed");
        scene.expect_refusal(&edge, "was told to draw its keys");
        assert!(!edge.log().contains(REASSURANCE));
    };
    refuses(&scene);
    scene.expect_service(&scene.edge(""), "f0");
    refuses(&scene);

    scene.place(PRIVATE);
    let edge = scene.edge("--keys-from feed");
    scene.expect_service(&edge, "f0");
    assert_eq!(edge.metric("private"), 1);
    assert_mentions(&edge.log(), &[REASSURANCE]);
}

#[test]
fn a_weaker_placement_needs_the_operators_or_the_publishers_word() {
    let Some(mut scene) = Scene::new() else { return };
    let publisher = scene.cdn.sandbox.ok("publisher --out key");
    for (flags, why) in [
        ("--users 2 --active 2 --t 1", "2 users"),
        ("--users 3 --active 2 --t 1 --demands files", "narrows the demands"),
        ("--users 3 --active 2 --t 1 --pin f[0-8]", "hide among only 3"),
    ] {
        for leave in ["--allow-weaker-catalog".to_owned(), format!("--publisher {publisher}")] {
            scene.place(PRIVATE);
            scene.edge("").ready().stop();
            scene.remove("edge-1/cache");
            scene.place_and(flags, &["sign site --key key"]);
            scene.expect_refusal(&scene.edge("--allow-no-privacy"), why);
            scene.expect_service(&scene.edge(&leave), "f10");
            // What has been accepted needs no leave again.
            scene.expect_service(&scene.edge(""), "f11");

            scene.place_and(NOT_PRIVATE, &["sign site --key key"]);
            scene.expect_refusal(&scene.edge(&leave), NO_PRIVACY);
            scene.remove("edge-1");
        }
    }
}

#[test]
fn an_update_that_leaves_a_small_crowd_is_fetched_once_and_refused() {
    let Some(mut scene) = Scene::new() else { return };
    scene.place(&format!("{PRIVATE} --pin f0"));
    let edge = scene.edge("");
    scene.expect_service(&edge, "f1");
    let names = ["f1", "f2", "f3", "f4", "f5", "f6", "f7", "f8"];
    scene.cdn.publish(&names.map(|name| (name, None)), "--old old --allow-removals");
    scene.expect_refusal(&edge, "hide among only 3");
    assert_eq!(scene.origin.metric("updates_total"), 1);
    assert_eq!(edge.metric("edition"), 0);
    edge.stop();

    let caches = scene.origin.metric("cache_bytes_total");
    let edge = scene.edge("--allow-weaker-catalog");
    scene.expect_service(&edge, "f9");
    assert_eq!(edge.metric("edition"), 1);
    assert_eq!(scene.origin.metric("cache_bytes_total"), caches);
}

#[test]
fn a_publisher_and_its_latest_edition_outlast_the_flag_and_the_cache() {
    let Some(mut scene) = Scene::new() else { return };
    let first = scene.cdn.sandbox.ok("publisher --out first");
    let second = scene.cdn.sandbox.ok("publisher --out second");
    scene.cdn.sandbox.ok("sign site --key first");
    scene.cdn.publish(&[("new", Some(b"new"))], "--old old --sign first");
    scene.origin.wait_for("edition", |edition| edition == 1);
    scene.expect_service(&scene.edge(&format!("--publisher {first}")), "new");

    // This placement is edition 0 again, with its good signature.
    scene.remove("edge-1/cache");
    scene.remove("lib/new");
    scene.place_and(PRIVATE, &["sign site --key first"]);
    scene.expect_refusal(&scene.edge(""), "earlier edition");
    // The control: an edge that never had the later edition takes it.
    scene.cdn.edge(2, &scene.origin.address, &format!("--publisher {first}")).stop();

    scene.place_and("--users 4 --active 2 --t 1", &["sign site --key second"]);
    let edge = scene.edge("");
    scene.expect_refusal(&edge, "not signed");
    assert_eq!(edge.metric("has_publisher"), 1);
    edge.stop();
    scene.expect_service(&scene.edge(&format!("--publisher {second}")), "f0");
}

#[test]
fn a_record_that_cannot_be_read_or_a_key_that_cannot_be_used_stops_the_edge() {
    let Some(scene) = Scene::new() else { return };
    let sandbox = &scene.cdn.sandbox;
    let publisher = sandbox.ok("publisher --out key");
    sandbox.ok("sign site --key key");
    scene.edge(&format!("--publisher {publisher}")).ready().stop();
    let sound = String::from_utf8(sandbox.read("edge-1/trust.json")).unwrap();

    let line = format!(
        "edge --origin {} --credentials credentials/edge-1.json --state edge-1 --port 0",
        scene.tap.address
    );
    let identity = format!("01{}", "00".repeat(31));
    assert_mentions(&sandbox.fails(2, &format!("{line} --publisher {identity}")), &["usable"]);
    assert_mentions(
        &sandbox.fails(1, &format!("{line} --access-log edge-1/trust.json")),
        &["cannot write"],
    );
    for (text, words) in [
        (sound[..40].to_owned(), "is not usable"),
        (sound.replace(publisher.trim(), &identity), "usable Ed25519"),
        (sound.replace("\"version\": 1", "\"version\": 2"), "upgrade"),
    ] {
        sandbox.write("edge-1/trust.json", text.as_bytes());
        assert_mentions(&sandbox.fails(1, &line), &[words]);
    }
    sandbox.write("edge-1/trust.json", sound.as_bytes());
    scene.expect_service(&scene.edge(""), "f0");
}
