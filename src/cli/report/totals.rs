//! The total traffic, keys included, for key packs and for a key feed.

use std::fmt::{self, Display, Formatter};

use serde::{Serialize, Serializer};
use veilcast::planning::{Plan, Traffic};

use super::number::decimal;
use super::{Facts, bytes, count};

/// The traffic of the requests that spend the caches' keys, which one feed can renew.
#[derive(Serialize)]
pub struct Totals {
    #[serde(skip)]
    keys: u32,
    requests: u64,
    with_packs: Amount,
    with_feed: Amount,
    unicast: Amount,
    key_feed: Amount,
    feed_beats_packs_from: Option<u64>,
    feed_beats_unicast_from: Option<u64>,
}

impl Totals {
    /// `keys` is how many a cache holds.
    pub fn in_slots(traffic: &Traffic, keys: u32) -> Self {
        Self::new(traffic, keys, Amount::Slots)
    }

    pub fn in_bytes(plan: &Plan) -> Self {
        Self::new(&plan.traffic(), plan.keys, Amount::Bytes)
    }

    fn new(traffic: &Traffic, keys: u32, amount: fn(f64) -> Amount) -> Self {
        let requests = traffic.requests_per_feed();
        Self {
            keys: keys.max(1),
            requests,
            with_packs: amount(traffic.with_packs(requests)),
            with_feed: amount(traffic.with_feed(requests)),
            unicast: amount(traffic.unicast(requests)),
            key_feed: amount(traffic.key_feed()),
            feed_beats_packs_from: traffic.feed_beats_packs_from(),
            feed_beats_unicast_from: traffic.feed_beats_unicast_from(),
        }
    }

    fn beside_unicast(&self, amount: Amount) -> String {
        let ratio = amount.value() / self.unicast.value();
        if ratio.is_finite() {
            format!("{amount}, {ratio:.2} times unicast")
        } else {
            amount.to_string()
        }
    }
}

impl Display for Totals {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let requests = count(self.requests, "request");
        let keys = count(self.keys, "key");
        writeln!(f, "Total traffic for {requests} in full rounds, with {keys} for each user:\n")?;

        let with_feed = self.beside_unicast(self.with_feed);
        let mut facts = Facts::default();
        facts
            .add("with key packs", self.beside_unicast(self.with_packs))
            .add("with a key feed", format!("{with_feed}; the feed is {} of that", self.key_feed))
            .add("by unicast", format!("{}, with the same cache size", self.unicast));
        writeln!(f, "{facts}\n")?;

        if self.with_packs.value() >= self.unicast.value() {
            writeln!(f, "With key packs, coding lowers the peak load, not the total traffic.")?;
        }
        let packs = when(self.feed_beats_packs_from);
        let unicast = when(self.feed_beats_unicast_from);
        write!(f, "A multicast feed beats packs {packs}, and unicast {unicast}.")?;
        let most = self.requests;
        let is_out_of_reach = |from: Option<u64>| from.is_some_and(|from| from > most);
        if is_out_of_reach(self.feed_beats_packs_from)
            || is_out_of_reach(self.feed_beats_unicast_from)
        {
            write!(f, "\nHere one feed serves at most {most}; with more --keys it serves more.")?;
        }
        Ok(())
    }
}

fn when(from: Option<u64>) -> String {
    match from {
        Some(requests) => format!("from {} on", count(requests, "request")),
        None => "never".to_owned(),
    }
}

#[derive(Clone, Copy)]
enum Amount {
    Slots(f64),
    Bytes(f64),
}

impl Amount {
    fn value(self) -> f64 {
        match self {
            Self::Slots(value) | Self::Bytes(value) => value,
        }
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Slots(slots) => serializer.serialize_f64(slots),
            Self::Bytes(amount) => serializer.serialize_u64(amount.round() as u64),
        }
    }
}

impl Display for Amount {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Slots(slots) => f.write_str(&count(decimal(slots), "slot")),
            Self::Bytes(amount) => bytes(amount as u64).fmt(f),
        }
    }
}
