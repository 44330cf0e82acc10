//! All the traffic that requests cause, keys included.

use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive};

/// What requests cost in all, for each way of renewing keys, beside unicast with the same disk.
///
/// A request counts as its share of a full round. The first filling of the caches is left out, since
/// unicast fills caches of the same size. Amounts are in bytes, for requests for real files, from
/// [`Plan::traffic`](crate::Plan::traffic). They are in slots, for requests for one slot, from
/// [`Tradeoff::traffic`](crate::curves::Tradeoff::traffic).
///
/// ```
/// use veilcast::{Memory, Settings, curves::Tradeoff};
///
/// let mut settings = Settings::new(32, 8, Memory::T(3));
/// settings.keys = 8;
/// let tradeoff = Tradeoff::new(&settings, 32, None)?;
/// let traffic = tradeoff.traffic(&tradeoff.choose(settings.memory)?);
/// // One key feed gives each of the 32 users 8 keys.
/// assert_eq!(traffic.requests_per_feed(), 256);
/// assert_eq!(traffic.with_feed(256) / traffic.unicast(256), 0.5);
/// assert_eq!(traffic.feed_beats_unicast_from(), Some(65));
/// # Ok::<(), veilcast::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Traffic {
    /// These three are for one request.
    pub(super) broadcast: BigRational,
    pub(super) key: BigRational,
    pub(super) unicast: BigRational,
    /// It is sent once, however many keys are made from it.
    pub(super) key_feed: BigRational,
    pub(super) requests_per_feed: u64,
}

impl Traffic {
    /// The requests, of all users together, that spend the keys that the caches have room for. One
    /// feed serves no more than these.
    pub fn requests_per_feed(&self) -> u64 {
        self.requests_per_feed
    }

    /// The broadcasts for so many requests, and a key sent to the user for each.
    pub fn with_packs(&self, requests: u64) -> f64 {
        total(&(&self.broadcast + &self.key), requests)
    }

    /// The broadcasts for so many requests, and one key feed, multicast once, from which the users
    /// make all their keys.
    pub fn with_feed(&self, requests: u64) -> f64 {
        total(&self.broadcast, requests) + self.key_feed()
    }

    /// Sending each request, on its own and without privacy, what a plain cache lacks of it.
    pub fn unicast(&self, requests: u64) -> f64 {
        total(&self.unicast, requests)
    }

    /// The size of one key feed, or zero where requests spend no keys.
    pub fn key_feed(&self) -> f64 {
        total(&self.key_feed, 1)
    }

    /// The fewest requests for which [`with_feed`](Self::with_feed) is less than
    /// [`with_packs`](Self::with_packs), if it ever is.
    pub fn feed_beats_packs_from(&self) -> Option<u64> {
        self.requests_to_repay_feed(&self.key)
    }

    /// The fewest requests for which [`with_feed`](Self::with_feed) is less than
    /// [`unicast`](Self::unicast), if it ever is.
    pub fn feed_beats_unicast_from(&self) -> Option<u64> {
        self.requests_to_repay_feed(&(&self.unicast - &self.broadcast))
    }

    fn requests_to_repay_feed(&self, saving: &BigRational) -> Option<u64> {
        if !saving.is_positive() {
            return None;
        }
        (&self.key_feed / saving).to_integer().to_u64()?.checked_add(1)
    }
}

fn total(each: &BigRational, requests: u64) -> f64 {
    (each * BigRational::from_integer(requests.into())).to_f64().unwrap_or(f64::INFINITY)
}
