//! The corner points of each scheme, exactly, however far they are beyond running.

use num_bigint::BigInt;
use num_traits::{Pow, Zero};
use serde::ser::SerializeStruct;

use super::exact::{Binomials, Exact, MOST_BITS};
use super::{Tradeoff, padded, positions, rank};
use crate::Error;
use crate::scheme::{Demands, Dimensions, Scheme, System};
use crate::tradeoff::budget;

/// A scheme whose t goes higher than this is listed only at its ends.
const LISTED_IN_FULL: u64 = 1024;
/// The points listed at each end. Those further in have too many subfiles to run.
const END: u64 = 4;
/// Readers of JSON would round a higher t.
const HIGHEST_LISTED: u64 = 1 << 53;

/// One scheme's corner points.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Curve {
    /// The scheme.
    pub scheme: Scheme,
    /// In order of t. Every runnable point is here.
    pub points: Vec<Point>,
    /// Which points are left out, and why, if any are.
    pub omitted: Option<String>,
}

/// A scheme at one t.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Point {
    /// The scheme.
    pub scheme: Scheme,
    /// Its parameter.
    pub t: u64,
    /// M: the slots in a cache, with its keys.
    pub memory: Exact,
    /// R: the slots in a broadcast for K' requests, at the most.
    pub load: Exact,
    /// L: the subfiles of a slot.
    pub subpacketization: Exact,
    /// The slots in one key.
    pub key: Exact,
    /// Why the point is not runnable, or `None` if it is.
    pub why_not: Option<String>,
}

impl serde::Serialize for Point {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Point", 8)?;
        fields.serialize_field("scheme", &self.scheme)?;
        fields.serialize_field("t", &self.t)?;
        fields.serialize_field("memory", &self.memory)?;
        fields.serialize_field("load", &self.load)?;
        fields.serialize_field("subpacketization", &self.subpacketization)?;
        fields.serialize_field("key", &self.key)?;
        fields.serialize_field("runnable", &self.why_not.is_none())?;
        fields.serialize_field("why_not", &self.why_not)?;
        fields.end()
    }
}

impl Tradeoff {
    /// A scheme's points: all of them, or its ends where they are too many or too long to list.
    pub fn curve(&self, scheme: Scheme) -> Curve {
        if let Some(reason) = self.undefined(scheme) {
            return Curve { scheme, points: Vec::new(), omitted: Some(reason) };
        }
        let (first, last) = Dimensions::t_range(&self.system, scheme).into_inner();
        let wanted: Vec<u64> = match last - first {
            span if span <= LISTED_IN_FULL => (first..=last).collect(),
            span if span <= HIGHEST_LISTED => (0..END).chain(last + 1 - END..=last).collect(),
            _ => (0..END).collect(),
        };
        let formulas = Formulas::new(self, scheme);
        let points: Vec<Point> = wanted.iter().filter_map(|&t| formulas.point(t)).collect();
        let omitted = (points.len() as u64 <= last - first).then(|| match last {
            _ if last <= LISTED_IN_FULL => {
                "the points whose values exceed 600 digits are not listed".into()
            }
            _ if last <= HIGHEST_LISTED => {
                format!("t goes up to {last}, so only the ends are listed")
            }
            _ => format!(
                "t goes past 10^15, so only the start is listed; the end is memory {} and load 0",
                u64::from(self.system.slots) * u64::from(self.keys)
            ),
        });
        Curve { scheme, points, omitted }
    }

    /// Why the scheme has no points at all, if it has none.
    pub(super) fn undefined(&self, scheme: Scheme) -> Option<String> {
        let first = *Dimensions::t_range(&self.system, scheme).start();
        match Dimensions::new(self.system, scheme, first as u32) {
            Err(Error::Invalid { reason, .. }) => Some(reason),
            _ => None,
        }
    }

    fn why_not(&self, scheme: Scheme, t: u64) -> Option<String> {
        match Dimensions::within_limits(self.system, scheme, t) {
            Ok(size) => budget::too_fine(&size, self.slot_bytes?),
            Err(excess) => Some(excess),
        }
    }
}

/// The counts of [`Dimensions`], without its limits. With n positions and requests of rank r, a
/// slot has C(n,t) subfiles, and a round has C(n,t+1) - C(n-r,t+1) messages.
struct Formulas<'a> {
    tradeoff: &'a Tradeoff,
    scheme: Scheme,
    /// n and n - r, each with its binomials.
    all: (BigInt, Binomials),
    followers: (BigInt, Binomials),
    /// A user holds a block of each slot for each t - 1 of the others.
    others: Binomials,
}

impl<'a> Formulas<'a> {
    fn new(tradeoff: &'a Tradeoff, scheme: Scheme) -> Self {
        let system = &tradeoff.system;
        let n = all_positions(system, scheme);
        let followers = (&n - rank(system, scheme)).max(BigInt::zero());
        let holders = if scheme == Scheme::Mds { system.users.into() } else { n.clone() };
        let [all, followers] = [n, followers].map(|n| (n.clone(), Binomials::new(n)));
        Self { tradeoff, scheme, all, followers, others: Binomials::new(holders - 1) }
    }

    /// `None` if its values are too long.
    fn point(&self, t: u64) -> Option<Point> {
        let (Tradeoff { system, keys, .. }, scheme) = (self.tradeoff, self.scheme);
        let subfiles = self.all.1.get(t)?;
        let held = if t == 0 { BigInt::zero() } else { self.others.get(t - 1)? };
        let of_all_slots = &held * system.slots;
        let (cache, key) = match scheme {
            Scheme::VirtualUsers => (BigInt::zero(), of_all_slots),
            _ if padded(system, scheme) => (of_all_slots, (&subfiles - held).max(BigInt::zero())),
            _ => (of_all_slots, BigInt::zero()),
        };
        // C(n,t+1) may be too long where C(n,t) is not.
        let subsets = |(n, row): &(BigInt, Binomials)| Some(row.get(t)? * (n - t) / (t + 1));
        let messages = match (scheme, t) {
            (Scheme::Uncoded, 0) => system.slots.into(),
            _ => subsets(&self.all)? - subsets(&self.followers)?,
        };
        Some(Point {
            scheme,
            t,
            memory: Exact::ratio(cache + &key * *keys, subfiles.clone()),
            load: Exact::ratio(messages, subfiles.clone()),
            key: Exact::ratio(key, subfiles.clone()),
            subpacketization: Exact(subfiles.into()),
            why_not: self.tradeoff.why_not(scheme, t),
        })
    }
}

fn all_positions(system: &System, scheme: Scheme) -> BigInt {
    let base = match (scheme, system.demands) {
        (Scheme::VirtualUsers, Demands::Any) => 256u32,
        (Scheme::VirtualUsers, Demands::Binary) => 2,
        _ => return positions(system, scheme).into(),
    };
    // With more slots than this, only t = 0 is short enough to list, and it is the same for any n.
    let exponent = u64::from(system.slots).min(MOST_BITS + 1);
    (Pow::pow(BigInt::from(base), exponent) - 1) / (base - 1) * system.users
}
