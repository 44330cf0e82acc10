//! The sizes of a scheme at one t, and whether they are within the limits. Nothing here allocates
//! in proportion to them, so a refusal is instant.

use super::design::QueryKind;
use super::{Demands, Scheme, System};
use crate::field::subsets::binomial;
use crate::{Advice, Error, Result, limits};

/// Where a decoder's streamed slots come from.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Holder {
    Cache,
    Key,
    Broadcast,
}

/// A runnable corner point of a scheme. Sizes are in blocks, of which a slot has `subfiles`.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Dimensions {
    pub(crate) system: System,
    pub(crate) scheme: Scheme,
    pub(crate) t: usize,
    /// Subfiles are named by t-subsets of this many positions.
    pub(crate) positions: usize,
    pub(crate) subfiles: usize,
    /// The blocks that a user holds of each slot.
    pub(crate) held: usize,
    /// The blocks of a key that mix all slots.
    pub(crate) key_blocks: usize,
    cache_record: u64,
    key_record: u64,
    full_round_record: u64,
}

impl Dimensions {
    /// The error names a setting that works.
    pub(crate) fn new(system: System, scheme: Scheme, t: u32) -> Result<Self> {
        system.check()?;
        scheme.check(&system)?;
        let range = scheme.design().t_range(&system);
        if !range.contains(&t.into()) {
            let (least, most) = range.into_inner();
            return Err(Error::invalid(format!(
                "t = {t} is impossible: {scheme} with {} users and {} active takes {}",
                system.users,
                system.active,
                if least == most { format!("t = {most}") } else { format!("t from 0 to {most}") }
            )));
        }
        Self::within_limits(system, scheme, t.into()).map_err(|excess| {
            let reason = format!("{scheme} cannot run at t = {t}: {excess}");
            Error::limit(reason, Self::remedy(system, scheme, t as usize))
        })
    }

    /// Every corner point of the scheme that is within the limits, in order of t.
    pub(crate) fn runnable(system: System, scheme: Scheme) -> impl Iterator<Item = Self> {
        let design = scheme.design();
        let range = design.t_range(&system).take(limits::POSITIONS.most as usize + 1);
        range
            .filter(move |_| design.is_defined(&system))
            .filter_map(move |t| Self::within_limits(system, scheme, t).ok())
    }

    /// For a checked system and a t in range. The error says which limit is exceeded.
    pub(crate) fn within_limits(system: System, scheme: Scheme, t: u64) -> Result<Self, String> {
        let design = scheme.design();
        (design.own_excess)(&system, t).map_or(Ok(()), Err)?;
        let positions = (design.positions)(&system).count();
        check(limits::POSITIONS, positions)?;
        let subfiles = binomial(positions, t);
        check(limits::SUBFILES, subfiles)?;

        let formulas = design.formulas(&system);
        let size = Self {
            system,
            scheme,
            t: t as usize,
            positions: positions as usize,
            subfiles: subfiles as usize,
            held: formulas.held.at(t) as usize,
            key_blocks: formulas.mixed.at(t) as usize,
            cache_record: formulas.cache.at(t),
            key_record: formulas.key.at(t),
            full_round_record: formulas.full_round.at(t),
        };
        size.check_round()?;
        Ok(size)
    }

    /// The limits on the programs that deliver and decode one round.
    fn check_round(&self) -> Result<(), String> {
        // The slots themselves stream through a program, and take neither workspace nor terms.
        if self.holder() == Holder::Broadcast {
            return Ok(());
        }
        let n = self.positions;
        check(limits::MESSAGES, self.round_record(n))?;
        check(limits::ROUND_COEFFICIENTS, (n * self.slots()) as u64)?;
        // To rebuild the messages that were not sent, each sent one is added to n - rank others.
        let ranks = 1..=n.saturating_sub(self.t + 1).min(self.slots());
        let rebuilding = ranks.map(|rank| self.round_record(rank) * (n - rank) as u64);
        check(limits::TERMS, self.delivery_load(n).1 + rebuilding.max().unwrap_or(0))
    }

    fn remedy(system: System, scheme: Scheme, t: usize) -> Advice {
        let nearest = |scheme| {
            let point = Self::runnable(system, scheme).min_by_key(|point| point.t.abs_diff(t));
            point.map(|point| point.t as u32)
        };
        let default = Scheme::default();
        match (nearest(scheme), nearest(default).filter(|_| scheme != default)) {
            (_, Some(t)) if scheme.design().superseded => Advice::Wedge { t },
            (None, None) => {
                let most = limits::ROUND_COEFFICIENTS.most / u64::from(system.slots);
                let active = most.min(limits::CODE_VECTORS.most).min(system.active.into());
                Advice::MoreRounds { active: active as u32 }
            }
            (t, wedge_t) => Advice::OtherPoint { t, wedge_t },
        }
    }

    pub(crate) fn slots(&self) -> usize {
        self.system.slots as usize
    }

    /// This point of a scheme that has pads, for pads of any elements.
    pub(crate) fn for_any_demands(&self) -> Self {
        Self { system: System { demands: Demands::Any, ..self.system }, ..*self }
    }

    /// Who holds the blocks that a decoder reads of each slot.
    pub(crate) fn holder(&self) -> Holder {
        match (self.scheme.design().query, self.held) {
            (QueryKind::Shift, _) => Holder::Key,
            (QueryKind::Blank, 0) => Holder::Broadcast,
            _ => Holder::Cache,
        }
    }

    /// The blocks of a cache's record in each stripe.
    pub(crate) fn cache_record(&self) -> u64 {
        self.cache_record
    }

    /// The blocks of a key's record in each stripe.
    pub(crate) fn key_record(&self) -> u64 {
        self.key_record
    }

    /// The blocks of each slot that a key feed carries in each stripe.
    pub(crate) fn key_feed_blocks(&self) -> usize {
        self.subfiles - if self.scheme.design().caches_lack_the_same { self.held } else { 0 }
    }

    /// The blocks of each slot that stream past a decoder.
    pub(crate) fn streamed_blocks(&self) -> usize {
        if self.holder() == Holder::Broadcast { self.subfiles } else { self.held }
    }

    /// The blocks that a decoder loads for a round of this rank: the messages that do not stream
    /// past, and the key's blocks that do not either.
    pub(crate) fn loaded_blocks(&self, rank: usize) -> usize {
        let messages = if self.holder() == Holder::Broadcast { 0 } else { self.round_record(rank) };
        messages as usize + self.key_blocks
    }

    /// The blocks of a round's record in each stripe, when its requests have this rank.
    pub(crate) fn round_record(&self, rank: usize) -> u64 {
        let design = self.scheme.design();
        let system = &self.system;
        (design.round)(system, (design.positions)(system), rank as u32).at(self.t as u64)
    }

    /// The most blocks that a round's record has for K' requests.
    pub(crate) fn full_round_record(&self) -> u64 {
        self.full_round_record
    }

    /// Bounds on the workspace blocks and the terms that deliver a round of this rank.
    pub(crate) fn delivery_load(&self, rank: usize) -> (u64, u64) {
        let design = self.scheme.design();
        let messages = self.round_record(rank);
        let subfiles = self.subfiles as u64;
        let scratch = (design.scratch_slots)(self.positions as u64, rank as u64) * subfiles;
        (messages + scratch, messages * (design.message_terms)(self.t as u64, subfiles))
    }

    /// A bound on the workspace of any program for one round or one key.
    pub(crate) fn work_blocks(&self) -> u64 {
        self.delivery_load(self.positions).0 + 3 * self.subfiles as u64
    }
}

fn check(limit: limits::Limit, value: u64) -> Result<(), String> {
    limit.excess(value).map_or(Ok(()), Err)
}
