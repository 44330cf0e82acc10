//! The runnable point for a cache size, counted in slots.

use num_rational::BigRational;
use num_traits::{One, Zero};

use super::{Exact, Tradeoff};
use crate::plan::{Traffic, budget};
use crate::scheme::{Dimensions, Scheme, System};
use crate::{Advice, Error, Layout, Memory, Result, Size, limits};

/// A corner point, or two that share each slot.
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Choice {
    /// The corners, by rising memory.
    pub parts: Vec<Portion>,
    /// M: the slots in a cache, with its keys.
    pub memory: Exact,
    /// R: the slots in a broadcast for K' requests, at the most.
    pub load: Exact,
    /// The slots in one key.
    pub key: Exact,
    /// The slots in a key feed, from which all users can make keys; zero if keys take no room.
    pub key_feed: Exact,
}

/// A corner point's part in a [`Choice`].
#[derive(Clone, PartialEq, Eq, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Portion {
    /// The scheme.
    pub scheme: Scheme,
    /// Its parameter.
    pub t: u32,
    /// The share of each slot that it serves.
    pub share: Exact,
}

impl Tradeoff {
    /// What a placement makes of this memory, when slots are so large that headers and padding do
    /// not count. A cache size in bytes needs the size of a slot.
    pub fn choose(&self, memory: Memory) -> Result<Choice> {
        let slots = self.system.slots;
        let budget = match (memory, self.slot_bytes) {
            (Memory::T(t), _) => {
                let size = Dimensions::new(self.system, self.scheme.unwrap_or_default(), t)?;
                return Ok(self.mix(&[(size, BigRational::one())]));
            }
            (Memory::Cache(Size::Share(share)), _) => {
                // To nine places, so that 7% is 7/100 and not the float that is nearest to it.
                Exact::ratio((share * 1e9).round() as u64, 1_000_000_000).0
                    * Exact::ratio(slots, 1).0
            }
            (Memory::Cache(Size::Bytes(bytes)), Some(slot)) => Exact::ratio(bytes, slot.max(1)).0,
            (Memory::Cache(size), None) => {
                let reason =
                    format!("a cache of {size} cannot be counted in slots of unknown size");
                return Err(Error::invalid(reason).advising(Advice::SlotSizeOrShare));
            }
        };
        self.best_within(&budget)
    }

    /// A placement's layout, counted in slots.
    pub fn describe(&self, layout: &Layout) -> Choice {
        let share = |bytes: u64| Exact::ratio(bytes, layout.slot_bytes()).0;
        self.mix(
            &layout.parts().iter().map(|part| (part.size, share(part.bytes()))).collect::<Vec<_>>(),
        )
    }

    /// All the traffic that requests cause at this point, counted in slots.
    pub fn traffic(&self, choice: &Choice) -> Traffic {
        let held = &choice.memory.0 / Exact::ratio(self.system.slots, 1).0;
        Traffic {
            broadcast: &choice.load.0 / Exact::ratio(self.system.active, 1).0,
            key: choice.key.0.clone(),
            unicast: (BigRational::one() - held).max(BigRational::zero()),
            key_feed: choice.key_feed.0.clone(),
            requests_per_feed: u64::from(self.system.users) * u64::from(self.keys),
        }
    }

    /// The number of active users, below K', at which `wedge` serves K' requests in several rounds
    /// with the least load in all, and that load. It can beat one round where the points near this
    /// memory are too large to run.
    pub fn best_in_rounds(&self, memory: &Exact) -> Option<(u32, Exact)> {
        let in_rounds = |active: u32| {
            let system = System { active, ..self.system };
            let smaller = Self { system, scheme: Some(Scheme::default()), ..*self };
            let rounds = Exact::ratio(self.system.active.div_ceil(active), 1);
            Some((active, Exact(smaller.best_within(&memory.0).ok()?.load.0 * rounds.0)))
        };
        let fewer = 1..self.system.active.min(limits::CODE_VECTORS.most as u32 + 1);
        fewer.filter_map(in_rounds).min_by(|a, b| a.1.cmp(&b.1))
    }

    fn best_within(&self, budget: &BigRational) -> Result<Choice> {
        let corners =
            budget::corners(self.system, self.scheme, self.slot_bytes.unwrap_or(u64::MAX))?;
        let corners = budget::envelope(corners, self.keys);
        let memory = |size: Dimensions| self.mix(&[(size, BigRational::one())]).memory.0;
        let affordable = corners.partition_point(|&size| memory(size) <= *budget);
        Ok(match corners[affordable.saturating_sub(1)..] {
            [] => return Err(Error::invalid("a slot needs at least one byte")),
            [last] => self.mix(&[(last, BigRational::one())]),
            [lower, upper, ..] => {
                let share = (budget - memory(lower)) / (memory(upper) - memory(lower));
                self.mix(&[(lower, BigRational::one() - &share), (upper, share)])
            }
        })
    }

    fn mix(&self, shares: &[(Dimensions, BigRational)]) -> Choice {
        let shares = || shares.iter().filter(|(_, share)| !share.is_zero());
        let slots = |blocks: &dyn Fn(&Dimensions) -> u64| {
            Exact(
                shares()
                    .map(|(size, share)| Exact::ratio(blocks(size), size.subfiles).0 * share)
                    .sum(),
            )
        };
        let portion = |(size, share): &(Dimensions, BigRational)| Portion {
            scheme: size.scheme,
            t: size.t as u32,
            share: Exact(share.clone()),
        };
        let key = slots(&Dimensions::key_record);
        let fed_slots = if key.0.is_zero() { 0 } else { u64::from(self.system.slots) };
        Choice {
            parts: shares().map(portion).collect(),
            memory: slots(&|size| size.cache_record() + u64::from(self.keys) * size.key_record()),
            load: slots(&Dimensions::full_round_record),
            key,
            key_feed: slots(&|size| size.key_feed_blocks() as u64 * fed_slots),
        }
    }
}
