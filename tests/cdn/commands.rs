//! Setting up, and the demo.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use serde_json::json;

use crate::common::{Sandbox, assert_mentions};
use crate::support::{Cdn, Host, requires};

#[test]
fn credentials_are_private_and_enrolling_again_keeps_them() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.json("enroll --out c --edges 2")["enrolled"], json!([1, 2]));
    let first = sandbox.read("c/edge-1.json");
    assert_eq!(sandbox.json("enroll --out c --edges 3 --renew 2")["enrolled"], json!([2, 3]));
    assert_eq!(sandbox.read("c/edge-1.json"), first);
    for name in ["c", "c/origin.json", "c/edge-1.json", "c/edge-2.json"] {
        assert_eq!(fs::metadata(sandbox.path(name)).unwrap().mode() & 0o077, 0, "{name}");
    }

    let refusal = |file| sandbox.fails(1, &format!("serve lib --site s --credentials c/{file}"));
    assert_mentions(&refusal("edge-1.json"), &["not an origin's credentials"]);
    let origin = String::from_utf8(sandbox.read("c/origin.json")).unwrap();
    sandbox.write("c/origin.json", origin.replace("\"version\": 1", "\"version\": 2").as_bytes());
    assert_mentions(&refusal("origin.json"), &["version 2", "upgrade"]);
    fs::set_permissions(sandbox.path("c/origin.json"), Permissions::from_mode(0o640)).unwrap();
    assert_mentions(&refusal("origin.json"), &["chmod 600"]);
}

/// The files named do not exist, so nothing could start even if a flag were let through.
#[test]
fn multicast_needs_both_a_group_and_an_interface() {
    let sandbox = Sandbox::new();
    for flags in [
        "--multicast 239.255.0.1:7400",
        "--interface 127.0.0.1",
        "--rate 10",
        "--multicast 127.0.0.1:7400 --interface 127.0.0.1",
        "--multicast 239.255.0.1:7400 --interface 0.0.0.0",
        "--multicast [ff15::1]:7400 --interface 127.0.0.1",
    ] {
        sandbox.fails(2, &format!("serve lib --site s --credentials c {flags}"));
    }
}

#[test]
fn an_edge_keeps_to_loopback_and_to_a_folder_of_its_own() {
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[100; 2]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("");
    let edge = cdn.start_edge(&Host::local(), 1, &origin.address, "").ready();
    assert!([&origin, &edge].iter().all(|daemon| daemon.address.starts_with("127.0.0.1:")));

    let refusal = |user: u32, state: &str| {
        let own = format!("--credentials credentials/edge-{user}.json --state {state}");
        cdn.sandbox.fails(1, &format!("edge --origin {} --port 0 {own}", origin.address))
    };
    assert_mentions(&refusal(1, "edge-1"), &["another edge is using"]);
    edge.stop();
    assert_mentions(&refusal(2, "edge-1"), &["user 1's"]);
    cdn.sandbox.write("home/cache/precious", b"kept");
    assert_mentions(&refusal(1, "home"), &["not a cache"]);
    assert_eq!(cdn.sandbox.read("home/cache/precious"), b"kept");
}

#[test]
fn the_demo_verifies_its_files_and_owns_up_to_http() {
    let sandbox = Sandbox::with_library(&[200_000; 24]);
    let report = sandbox.json("demo --cdn --no-multicast lib --users 6 --active 4 --t 2");
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert_eq!(report["verified"].as_array().unwrap().len(), 4);
    assert_eq!(figure("sent_http_bytes"), 4 * figure("broadcast_bytes"));
    assert!(figure("broadcast_bytes") < figure("unicast_with_cache_bytes"));
    let text = sandbox.ok("demo --cdn --no-multicast --size 2MiB");
    assert_mentions(&text, &["8 edges", "HTTP alone sends it to each edge", "verified"]);
}

#[test]
fn the_demo_multicasts_in_a_network_of_its_own_and_shows_the_saving() {
    let Some(()) = requires("network namespaces", &["unshare", "--net", "true"]) else { return };
    let report = Sandbox::new().json("demo --cdn --size 16MiB");
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert_eq!(
        (&report["transport"], report["verified"].as_array().unwrap().len()),
        (&json!("multicast"), 8)
    );
    assert_eq!(["sent_http_bytes", "sent_key_bytes", "sent_cache_bytes"].map(figure), [0; 3]);
    assert!(figure("broadcast_bytes") < figure("sent_multicast_bytes"));
    assert!(2 * figure("sent_multicast_bytes") < figure("unicast_with_cache_bytes"), "{report}");
}

#[test]
fn the_demo_says_why_it_falls_back_to_http() {
    let Some(()) = requires("strace", &["strace", "-o", "/dev/null", "true"]) else { return };
    let host = Host::under("strace -f -o /dev/null -e trace=unshare -e inject=unshare:error=EPERM");
    let output = host.veilcast().args(["demo", "--cdn", "--size", "2MiB", "--tiers", "2"]).output();
    let text = String::from_utf8(crate::common::succeeded(output.unwrap()).stdout).unwrap();
    assert_mentions(&text, &["HTTP alone", "cannot make a network namespace", "verified"]);
}
