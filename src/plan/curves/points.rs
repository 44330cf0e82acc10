//! The corner points of each scheme, exactly, however far they are beyond running.

use serde::ser::SerializeStruct;

use super::Tradeoff;
use super::exact::{Evaluator, Exact};
use crate::plan::budget;
use crate::scheme::{Dimensions, Formula, Formulas, Scheme};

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
    /// The t of the scheme's last point, listed or not. It is `u64::MAX` if too large to count.
    pub highest_t: u64,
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
        let design = scheme.design();
        let (first, last) = design.t_range(&self.system).into_inner();
        if let Err(refusal) = scheme.check(&self.system) {
            let omitted = Some(refusal.problem().to_string());
            return Curve { scheme, points: Vec::new(), highest_t: 0, omitted };
        }
        let wanted: Vec<u64> = match last - first {
            span if span <= LISTED_IN_FULL => (first..=last).collect(),
            span if span <= HIGHEST_LISTED => (0..END).chain(last + 1 - END..=last).collect(),
            _ => (0..END).collect(),
        };
        let formulas = design.formulas(&self.system);
        let mut evaluator = Evaluator::default();
        let point = |&t: &u64| self.point(scheme, t, &formulas, &mut evaluator);
        let points: Vec<Point> = wanted.iter().filter_map(point).collect();
        let is_whole = points.len() as u64 > last - first;
        let omitted = if is_whole { None } else { Some(self.why_omitted(last)) };
        Curve { scheme, points, highest_t: last, omitted }
    }

    fn why_omitted(&self, highest_t: u64) -> String {
        if highest_t <= LISTED_IN_FULL {
            "the points whose values exceed 600 digits are not listed".into()
        } else if highest_t <= HIGHEST_LISTED {
            format!("t goes up to {highest_t}, so only the ends are listed")
        } else {
            format!(
                "t goes past 10^15, so only the start is listed; the end is memory {} and load 0",
                u64::from(self.system.slots) * u64::from(self.keys)
            )
        }
    }

    /// `None` if its values are too long.
    fn point(
        &self,
        scheme: Scheme,
        t: u64,
        formulas: &Formulas,
        evaluator: &mut Evaluator,
    ) -> Option<Point> {
        let mut blocks = |formula| evaluator.at(formula, t);
        let subfiles = Formula::Subsets(formulas.positions);
        let subfiles = blocks(&subfiles)?;
        let key = blocks(&formulas.key)?;
        let slots = |blocks| Exact::ratio(blocks, subfiles.clone());
        Some(Point {
            scheme,
            t,
            memory: slots(blocks(&formulas.cache)? + &key * self.keys),
            load: slots(blocks(&formulas.full_round)?),
            key: slots(key),
            subpacketization: Exact(subfiles.into()),
            why_not: self.why_not(scheme, t),
        })
    }

    fn why_not(&self, scheme: Scheme, t: u64) -> Option<String> {
        match Dimensions::within_limits(self.system, scheme, t) {
            Ok(size) => budget::too_fine(&size, self.slot_bytes?),
            Err(excess) => Some(excess),
        }
    }
}
