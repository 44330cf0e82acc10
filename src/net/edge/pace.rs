//! When an edge asks for a feed. It goes by the times and shapes of its requests, which the origin
//! has seen, and it outlasts an edition.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

/// So many of a tier's orders tell how fast its keys go.
const ORDERS: usize = 64;
/// A feed is taken to need this long before it begins, and this multiple of the last one's pace.
const STARTING_SECONDS: f64 = 1.0;
const SLOWER: f64 = 1.25;
/// A feed was wasted if an update voids its keys within so many times what it took.
const WASTED_WITHIN: u32 = 16;
const MOST_DOUBLINGS: u32 = 6;

#[derive(Default)]
pub struct Pace {
    /// By tier, when keys were spent and how many. The oldest come first.
    spent: BTreeMap<usize, VecDeque<(Instant, usize)>>,
    /// In bytes a second, as the origin has said.
    pub feed_rate: Option<u64>,
    /// When the last feed ended, and how long it took.
    last_feed: Option<(Instant, Duration)>,
    wasted_feeds: u32,
    /// No feed is asked for before this.
    pub paused_until: Option<Instant>,
}

impl Pace {
    pub fn note_spent(&mut self, tier: usize, keys: usize, now: Instant) {
        let spent = self.spent.entry(tier).or_default();
        if spent.len() == ORDERS {
            spent.pop_front();
        }
        spent.push_back((now, keys));
    }

    /// The keys that should last until a feed of this size has come, and at least those of an order.
    pub fn reserve(&self, tier: usize, feed_bytes: u64) -> Option<usize> {
        let lead = STARTING_SECONDS + SLOWER * feed_bytes as f64 / self.feed_rate?.max(1) as f64;
        let Some(spent) = self.spent.get(&tier) else { return Some(1) };
        let span = (spent.back()?.0 - spent.front()?.0).as_secs_f64();
        // A few orders in a row say little of the next.
        let share = lead / (span + 4.0 * lead);
        let sum = |power| spent.iter().map(|&(_, keys)| (keys as f64).powi(power)).sum::<f64>();
        let with_deviation = share * sum(1) + (share * sum(2)).sqrt();
        Some(with_deviation.max(sum(1) / spent.len() as f64).ceil() as usize)
    }

    pub fn note_feed(&mut self, began: Instant, now: Instant) {
        self.last_feed = Some((now, (now - began).max(Duration::from_secs(1))));
    }

    /// Where updates keep voiding new keys, the pauses between feeds grow.
    pub fn note_void_keys(&mut self, now: Instant) {
        let Some((ended, took)) = self.last_feed.take() else { return };
        if now > ended + WASTED_WITHIN * took {
            self.wasted_feeds = 0;
        }
        self.paused_until = Some(now + ((1 << self.wasted_feeds) - 1) * took);
        self.wasted_feeds = (self.wasted_feeds + 1).min(MOST_DOUBLINGS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn the_reserve_covers_what_is_spent_during_a_feed() {
        let mut pace = Pace { feed_rate: Some(1000), ..Pace::default() };
        let start = Instant::now();
        for order in 0..100 {
            pace.note_spent(0, 3, start + order * 10 * SECOND);
        }
        // A feed of 16 seconds sees about five keys go.
        let reserves = [0, 16_000].map(|feed_bytes| pace.reserve(0, feed_bytes).unwrap());
        assert!(reserves[0] == 3 && (7..12).contains(&reserves[1]), "{reserves:?}");
        assert_eq!(pace.reserve(1, 16_000), Some(1));
    }

    #[test]
    fn pauses_grow_while_feeds_are_wasted() {
        let mut pace = Pace::default();
        let start = Instant::now();
        let pauses = [1, 1, 1, 1, 100].map(|lasting| {
            pace.note_feed(start, start + 2 * SECOND);
            let now = start + (2 + lasting) * SECOND;
            pace.note_void_keys(now);
            (pace.paused_until.unwrap() - now).as_secs()
        });
        assert_eq!(pauses, [0, 2, 6, 14, 0]);
    }
}
