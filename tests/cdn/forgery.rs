//! An origin that sends wrong bytes under good checksums, to an edge that draws its own keys.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;

use crate::common::{Sandbox, assert_mentions, random_bytes};
use crate::forge::reseal;
use crate::support::{Cdn, Daemon, Host, PATIENCE, Tap, wait_until};

const FILE_BYTES: usize = 9 << 20;
const FORGED_BYTE: usize = 8 << 20;

/// The small file lies at the end of a slot, and the last file has two slots. Edge 1 has been filled,
/// with the flags that this returns.
fn signed_site() -> Option<(Cdn, Daemon, String)> {
    let sandbox =
        Sandbox::with_library(&[FILE_BYTES, FILE_BYTES, FILE_BYTES - 10, 10, 2 * FILE_BYTES]);
    let cdn = Cdn::new(sandbox, 2, &format!("--active 2 --t 1 --slot-size {FILE_BYTES}"))?;
    let publisher = cdn.sandbox.ok("publisher --out key");
    cdn.sandbox.ok("sign site --key key");
    let flags = format!("--keys-from feed --publisher {publisher}");
    let origin = cdn.origin("--deadline 0");
    cdn.edge(1, &origin.address, &flags).stop();
    Some((cdn, origin, flags))
}

/// Changes some bytes late in each large file, and has the site's stamps vouch for them as they are
/// now. The origin then takes them for the catalog's. Returns the true files.
fn forge_the_library(sandbox: &Sandbox) -> Vec<Vec<u8>> {
    let truths = (0..5).map(|index| sandbox.read(format!("lib/f{index}"))).collect();
    let mut stamps = sandbox.read("site/stamps");
    for index in [0, 1, 2, 4] {
        let name = format!("lib/f{index}");
        let mut bytes = sandbox.read(&name);
        for byte in bytes[FORGED_BYTE + index..][..200_000].iter_mut().step_by(1000) {
            *byte ^= 1;
        }
        sandbox.write(&name, &bytes);
        let file = sandbox.path(&name).metadata().unwrap();
        let time = |seconds: i64, nanos: i64| (seconds * 1_000_000_000 + nanos) as u64;
        let stamp = [
            file.len(),
            time(file.mtime(), file.mtime_nsec()),
            time(file.ctime(), file.ctime_nsec()),
            file.ino(),
        ];
        // After the preamble, the placement and the count.
        stamps[20 + 32 + 4 + 32 * index..][..32]
            .copy_from_slice(&stamp.map(u64::to_le_bytes).concat());
    }
    reseal(&mut stamps);
    sandbox.write("site/stamps", &stamps);
    truths
}

/// Asks three times, as a stubborn client does. Whatever it gets of a body must be the true file's.
/// Returns whether it ever got all that it asked for.
fn insist(edge: &Daemon, name: &str, truth: &[u8]) -> bool {
    let ask = |_| {
        let mut client = TcpStream::connect(&edge.address).unwrap();
        let mut reply = Vec::new();
        let last = truth.len() - 1;
        write!(client, "GET /files/{name} HTTP/1.0\r\nRange: bytes=0-{last}\r\n\r\n").unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        let _ = client.read_to_end(&mut reply);
        let Some(end) = reply.windows(4).position(|four| four == b"\r\n\r\n") else { return false };
        let body = if reply.starts_with(b"HTTP/1.0 502") { &[] } else { &reply[end + 4..] };
        assert!(truth.starts_with(body), "a wrong byte of {name} was served");
        body == truth
    };
    [0; 3].map(ask).contains(&true)
}

/// The edge's calls, from its first attempt and its second, which ends with the second of these.
///
/// The tap sorts by connection, and the pauses are random, so this takes the calls as a set. A fetch
/// that a client had caused would show in the edge's count of different requests.
fn two_attempts(tap: &Tap, last: &str) -> BTreeSet<String> {
    let count = || tap.calls().iter().filter(|call| call.contains(last)).count();
    wait_until("the edge tries again", || count() >= 2);
    tap.calls().into_iter().collect()
}

#[test]
fn a_forged_broadcast_gives_no_wrong_byte_and_the_same_calls_whichever_file_was_wanted() {
    let Some((cdn, origin, flags)) = signed_site() else { return };
    let truths = forge_the_library(&cdn.sandbox);

    let observe = |index: usize, len: usize| {
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.edge(1, &tap.address, &flags);
        let succeeded = insist(&edge, &format!("f{index}"), &truths[index][..len]);
        let calls = two_attempts(&tap, "DELETE");
        assert_mentions(&edge.get("/health", &[]).text(), &["did not pass its check"]);
        assert_eq!(edge.log().matches("serving from the cache").count(), 1, "it kept its cache");
        drop(edge);
        let cache = veilcast::Cache::open(cdn.sandbox.path("edge-1/cache")).unwrap();
        let pending = cache.status().unwrap().pending;
        for open in pending.iter() {
            assert!(cache.abandon(&open.demand).unwrap());
        }
        (succeeded, (calls, pending.len()))
    };
    let (succeeded, expected) = observe(0, FILE_BYTES);
    assert!(!succeeded);
    // This client has its bytes before the forgery, and so has no cause to ask again.
    assert_eq!(observe(1, 1000), (true, expected.clone()));
    assert_eq!(observe(3, 10), (false, expected.clone()));
    // The control: a file of two slots is a demand that does show.
    assert_ne!(observe(4, 2 * FILE_BYTES).1, expected);
}

#[test]
fn a_forged_feed_gives_neither_a_cache_nor_a_key() {
    let Some((cdn, origin, flags)) = signed_site() else { return };
    let truths = forge_the_library(&cdn.sandbox);

    // The first edge lacks only keys, and the second has nothing.
    for user in [1, 2] {
        let observe = |index: usize| {
            let tap = Tap::new(&cdn, &origin);
            if let Ok(cache) = veilcast::Cache::open(cdn.sandbox.path(format!("edge-{user}/cache")))
            {
                let demand = veilcast::Demand::file("f0");
                while cache.request(&demand).is_ok() && cache.abandon(&demand).unwrap() {}
            }
            let edge = cdn.start_edge(&Host::local(), user, &tap.address, &flags);
            assert!(!insist(&edge, &format!("f{index}"), &truths[index]));
            assert_eq!((edge.metric("keys_left"), edge.metric("requests_total")), (0, 0));
            let mut calls = two_attempts(&tap, "/feeds");
            // Whether the last fragment comes before the forgery is found is a race, with no demand in it.
            calls.retain(|call| !call.starts_with("DELETE"));
            calls
        };
        assert_eq!(observe(0), observe(3));
    }
    assert!(!cdn.sandbox.exists("edge-2/cache"));
}

#[test]
fn a_forged_update_changes_nothing_and_shows_no_demand() {
    let Some((cdn, origin, flags)) = signed_site() else { return };
    drop(origin);
    let new = random_bytes(50, 5000);
    cdn.publish(&[("f1", Some(&new))], "--old old --sign key");
    let kept = std::fs::read_dir(cdn.sandbox.path("site/updates"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let sound = cdn.sandbox.read(&kept);
    let mut forged = cdn.sandbox.read(&kept);
    let place = forged.windows(64).position(|bytes| bytes == &new[..64]).unwrap();
    forged[place] ^= 1;
    reseal(&mut forged);
    cdn.sandbox.write(&kept, &forged);

    let origin = cdn.origin("--deadline 0");
    let observe = |name: &str| {
        let tap = Tap::new(&cdn, &origin);
        let edge = cdn.start_edge(&Host::local(), 1, &tap.address, &flags);
        assert!(!insist(&edge, name, &cdn.sandbox.read(format!("lib/{name}"))));
        two_attempts(&tap, "DELETE")
    };
    assert_eq!(observe("f1"), observe("f0"));

    cdn.sandbox.write(&kept, &sound);
    let edge = cdn.edge(1, &origin.address, &flags);
    cdn.expect(edge.download("f1"), "f1");
    assert_eq!(origin.metric("feeds_total"), 0, "the edge kept its cache and its keys");
}

#[test]
fn an_edge_that_draws_its_keys_sends_no_pad_and_spends_none_of_the_origins() {
    let Some(cdn) = Cdn::new(Sandbox::with_library(&[2000; 40]), 2, "--active 2 --t 1") else {
        return;
    };
    let origin = cdn.origin("--deadline 0");
    let headers = || -> BTreeSet<Vec<u8>> {
        let keys = std::fs::read_dir(cdn.sandbox.path("edge-1/cache/keys")).unwrap();
        // After the preamble, the placement and the user: the ticket, and the pad after its length.
        keys.map(|key| std::fs::read(key.unwrap().path()).unwrap()[56..56 + 16 + 4 + 40].to_vec())
            .collect()
    };
    let trusting = cdn.edge(1, &origin.address, "");
    assert_eq!(trusting.metric("keys_from{source=\"origin\"}"), 1);
    assert_mentions(&trusting.log(), &["must trust it"]);
    trusting.stop();
    let origins = headers();
    let tap = Tap::new(&cdn, &origin);

    let edge = cdn.edge(1, &tap.address, "--keys-from feed");
    assert_eq!(edge.metric("keys_from{source=\"feed\"}"), 1);
    assert_mentions(&edge.log(), &["draws its own keys"]);
    let own = &headers() - &origins;
    for name in (0..12).map(|index| format!("f{index}")) {
        cdn.expect(edge.download(&name), &name);
    }
    let heard = tap.heard();
    let was_sent = |bytes: &[u8]| heard.windows(bytes.len()).any(|found| found == bytes);
    assert!(
        !origins.iter().any(|key| was_sent(&key[..16]))
            && !own.iter().any(|key| was_sent(&key[20..]))
    );
    // The control: a query is its pad but for one element, so the search finds one half of each.
    assert!(own.len() == 8 && own.iter().all(|key| was_sent(&key[20..40]) || was_sent(&key[40..])));
    assert_eq!(origin.metric("keys_total"), 8);
}
