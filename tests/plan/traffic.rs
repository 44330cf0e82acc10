//! The total traffic with key packs and with a key feed.

use serde_json::{Value, json};

use crate::common::{Sandbox, assert_mentions};
use crate::plan_command;

/// With packs and with a feed, as multiples of unicast.
fn ratios(traffic: &Value) -> [f64; 2] {
    let amount = |what: &str| traffic[what].as_f64().unwrap();
    ["with_packs", "with_feed"].map(|what| amount(what) / amount("unicast"))
}

fn thresholds(traffic: &Value) -> Value {
    json!([traffic["feed_beats_packs_from"], traffic["feed_beats_unicast_from"]])
}

#[test]
fn a_feed_halves_the_traffic_of_unicast_where_packs_add_two_thirds() {
    let sandbox = Sandbox::with_library(&[400_000; 32]);
    let flags = "--t 3 --keys 8";
    let in_slots = format!("{} {flags}", plan_command((32, 8, 32)));
    let traffic = sandbox.json(&in_slots)["recommendation"]["traffic"].take();
    // A request takes 5/32 of a slot of broadcast and 5/8 of key, or 15/32 by unicast.
    let expected = json!({
        "requests": 256,
        "with_packs": 200.0,
        "with_feed": 60.0,
        "unicast": 120.0,
        "key_feed": 20.0,
        "feed_beats_packs_from": 33,
        "feed_beats_unicast_from": 65,
    });
    assert_eq!(traffic, expected);

    let in_bytes = format!("plan --users 32 --active 8 --library lib {flags}");
    let advice = sandbox.json(&in_bytes)["recommendation"].take();
    assert_eq!(advice["traffic"], expected);
    assert!(advice["bytes"]["traffic"]["with_feed"].is_u64());
    for command in [in_slots, in_bytes] {
        let text = sandbox.ok(&command);
        assert_mentions(&text, &["256 requests", "1.67 times unicast", "0.50 times unicast"]);
        assert!(!text.contains("more --keys"), "{text}");
    }
}

#[test]
fn the_traffic_in_bytes_follows_that_in_slots_for_every_scheme() {
    let sandbox = Sandbox::new();
    for point in [
        "--t 1",
        "--cache 10%",
        "--cache 55% --keys 2",
        "--cache 95%",
        "--scheme mds --t 1",
        "--scheme single-message",
        "--scheme privacy-keys --t 2",
        "--scheme virtual-users --t 1 --demands files",
    ] {
        let command = format!("{} --slot-size 1GiB {point}", plan_command((6, 3, 5)));
        let advice = sandbox.json(&command)["recommendation"].take();
        let [slots, bytes] = [&advice["traffic"], &advice["bytes"]["traffic"]].map(ratios);
        assert!((0..2).all(|i| (bytes[i] / slots[i] - 1.0).abs() < 0.01), "{point}: {advice}");
    }
}

#[test]
fn a_feed_is_not_promised_to_win_where_it_cannot() {
    let sandbox = Sandbox::new();
    let command = |flags: &str| format!("{} {flags}", plan_command((6, 3, 20)));
    let traffic = |flags| sandbox.json(&command(flags))["recommendation"]["traffic"].take();
    // At t = 0 a message serves one user, so nothing repays the feed.
    assert_eq!(thresholds(&traffic("--t 0")), json!([21, null]));
    assert_mentions(&sandbox.ok(&command("--t 0")), &["unicast never", "at most 6", "more --keys"]);
    // Other schemes' keys are made from the whole library.
    assert_eq!(traffic("--scheme privacy-keys --t 3")["key_feed"], 20.0);

    let keyless = traffic("--t 1 --no-privacy");
    assert_eq!((ratios(&keyless), thresholds(&keyless)), ([0.5, 0.5], json!([null, 1])));
    assert!(!sandbox.ok(&command("--t 1 --no-privacy")).contains("feed"));
    // The caches hold everything, so unicast sends nothing.
    assert!(!sandbox.ok(&command("--t 2 --keys 30")).contains("times unicast"));
}
