//! The total traffic, keys included, for key packs and for a key feed.

use serde_json::{Value, json};
use veilcast::Settings;
use veilcast::planning::{Plan, Traffic};

use super::number::decimal;
use crate::cli::report::{Facts, bytes, count};

/// The traffic of the requests that spend the caches' keys, which one feed can renew.
pub struct Totals {
    traffic: Traffic,
    in_bytes: bool,
    keys: u32,
    requests: u64,
}

impl Totals {
    pub fn in_slots(traffic: Traffic, settings: &Settings) -> Self {
        let keys = settings.keys.max(1);
        let requests = u64::from(settings.users) * u64::from(keys);
        Self { traffic, in_bytes: false, keys, requests }
    }

    pub fn in_bytes(plan: &Plan) -> Self {
        let keys = plan.keys.max(1);
        let requests = plan.costs.requests_per_feed;
        Self { traffic: plan.traffic(), in_bytes: true, keys, requests }
    }

    /// With packs, with a feed, and by unicast.
    fn amounts(&self) -> [f64; 3] {
        [Traffic::with_packs, Traffic::with_feed, Traffic::unicast]
            .map(|total| total(&self.traffic, self.requests))
    }

    pub fn json(&self) -> Value {
        let number =
            |amount: f64| if self.in_bytes { json!(amount.round() as u64) } else { json!(amount) };
        let [packs, feed, unicast] = self.amounts().map(number);
        json!({
            "requests": self.requests,
            "with_packs": packs,
            "with_feed": feed,
            "unicast": unicast,
            "key_feed": number(self.traffic.key_feed()),
            "feed_beats_packs_from": self.traffic.feed_beats_packs_from(),
            "feed_beats_unicast_from": self.traffic.feed_beats_unicast_from(),
        })
    }

    pub fn paragraphs(&self) -> [String; 3] {
        let requests = count(self.requests, "request");
        let keys = count(self.keys, "key");
        let heading =
            format!("Total traffic for {requests} in full rounds, with {keys} for each user:");
        let [packs, feed, unicast] = self.amounts();
        let compared = |amount: f64| match amount / unicast {
            ratio if ratio.is_finite() => {
                format!("{}, {ratio:.2} times unicast", self.show(amount))
            }
            _ => self.show(amount),
        };
        let key_feed = self.show(self.traffic.key_feed());
        let mut facts = Facts::default();
        facts
            .add("with key packs", compared(packs))
            .add("with a key feed", format!("{}; the feed is {key_feed} of that", compared(feed)))
            .add("by unicast", format!("{}, with the same cache size", self.show(unicast)));
        [heading, facts.to_string(), self.verdict(packs >= unicast)]
    }

    fn verdict(&self, packs_lose: bool) -> String {
        let thresholds =
            [self.traffic.feed_beats_packs_from(), self.traffic.feed_beats_unicast_from()];
        let [packs, unicast] = thresholds.map(|threshold| match threshold {
            Some(requests) => format!("from {} on", count(requests, "request")),
            None => "never".to_owned(),
        });
        let mut lines = Vec::new();
        if packs_lose {
            lines
                .push("With key packs, coding lowers the peak load, not the total traffic.".into());
        }
        lines.push(format!("A multicast feed beats packs {packs}, and unicast {unicast}."));
        if thresholds.into_iter().flatten().any(|threshold| threshold > self.requests) {
            let most = self.requests;
            lines.push(format!(
                "Here one feed serves at most {most}; with more --keys it serves more."
            ));
        }
        lines.join("\n")
    }

    fn show(&self, amount: f64) -> String {
        if self.in_bytes {
            bytes(amount as u64).to_string()
        } else {
            count(decimal(amount), "slot")
        }
    }
}
