//! The sizes of a scheme at one t, and whether they are within the limits. Nothing here allocates
//! in proportion to them, so a refusal is instant.

use std::ops::RangeInclusive;

use super::{Holder, Scheme, System, alphabet};
use crate::field::subsets::binomial;
use crate::{Advice, Error, Result, limits};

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
}

impl Dimensions {
    /// The error names a setting that works.
    pub(crate) fn new(system: System, scheme: Scheme, t: u32) -> Result<Self> {
        system.check()?;
        if scheme == Scheme::VirtualUsers && !system.private {
            let reason = "virtual-users exists only to hide demands";
            return Err(Error::invalid(reason).advising(Advice::PrivacyOrWedge));
        }
        let range = Self::t_range(&system, scheme);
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

    /// The values of t at which the scheme is defined. The end saturates.
    pub(crate) fn t_range(system: &System, scheme: Scheme) -> RangeInclusive<u64> {
        let positions = positions(system, scheme);
        if scheme == Scheme::SingleMessage { positions - 1..=positions - 1 } else { 0..=positions }
    }

    /// Every corner point of the scheme that is within the limits, in order of t.
    pub(crate) fn runnable(system: System, scheme: Scheme) -> impl Iterator<Item = Self> {
        let defined = scheme != Scheme::VirtualUsers || system.private;
        let range = Self::t_range(&system, scheme).take(limits::POSITIONS.most as usize + 1);
        range
            .filter(move |_| defined)
            .filter_map(move |t| Self::within_limits(system, scheme, t).ok())
    }

    /// For a checked system and a t in range. The error says which limit is exceeded.
    pub(crate) fn within_limits(system: System, scheme: Scheme, t: u64) -> Result<Self, String> {
        let check = |limit: limits::Limit, value| limit.excess(value).map_or(Ok(()), Err);
        let (n, users) = (positions(&system, scheme), u64::from(system.users));
        match scheme {
            Scheme::Wedge | Scheme::SingleMessage => check(limits::CODE_VECTORS, n)?,
            Scheme::Mds => check(limits::MDS_LENGTH, binomial(users, t))?,
            Scheme::PrivacyKeys | Scheme::VirtualUsers | Scheme::Uncoded => {}
        }
        check(limits::POSITIONS, n)?;
        let (subfiles, messages) = (binomial(n, t), binomial(n, t + 1));
        check(limits::SUBFILES, subfiles)?;
        check(limits::MESSAGES, messages)?;
        check(limits::ROUND_COEFFICIENTS, n * u64::from(system.slots))?;

        // To rebuild the messages that were not sent, each sent one is added to n - rank others.
        let ranks = 1..=n.saturating_sub(t + 1).min(top_rank(&system, scheme));
        let rebuilding = ranks.map(|rank| (messages - binomial(n - rank, t + 1)) * (n - rank));
        let delivering = messages * terms_per_message(scheme, t, subfiles);
        check(limits::TERMS, delivering + rebuilding.max().unwrap_or(0))?;

        let holders = if scheme == Scheme::Mds { users } else { n };
        let held = if t == 0 { 0 } else { binomial(holders - 1, t - 1) };
        let padded = system.private && !matches!(scheme, Scheme::VirtualUsers | Scheme::Uncoded);
        Ok(Self {
            system,
            scheme,
            t: t as usize,
            positions: n as usize,
            subfiles: subfiles as usize,
            held: held as usize,
            key_blocks: if padded { subfiles.saturating_sub(held) as usize } else { 0 },
        })
    }

    fn remedy(system: System, scheme: Scheme, t: usize) -> Advice {
        let nearest = |scheme| {
            let point = Self::runnable(system, scheme).min_by_key(|point| point.t.abs_diff(t));
            point.map(|point| point.t as u32)
        };
        match (nearest(scheme), nearest(Scheme::Wedge).filter(|_| scheme != Scheme::Wedge)) {
            (_, Some(t)) if scheme == Scheme::Mds => Advice::Wedge { t },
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

    /// Who holds the blocks that a decoder reads of each slot.
    pub(crate) fn holder(&self) -> Holder {
        match (self.scheme, self.t) {
            // The secret position serves one request, so all that it determines is part of the key.
            (Scheme::VirtualUsers, _) => Holder::Key,
            (Scheme::Uncoded, 0) => Holder::Broadcast,
            _ => Holder::Cache,
        }
    }

    /// The blocks of a cache's record in each stripe.
    pub(crate) fn cache_record(&self) -> u64 {
        if self.holder() == Holder::Cache { self.held_of_all_slots() } else { 0 }
    }

    /// The blocks of a key's record in each stripe.
    pub(crate) fn key_record(&self) -> u64 {
        if self.holder() == Holder::Key { self.held_of_all_slots() } else { self.key_blocks as u64 }
    }

    fn held_of_all_slots(&self) -> u64 {
        self.held as u64 * u64::from(self.system.slots)
    }

    /// The blocks of a round's record in each stripe, when its requests have this rank.
    pub(crate) fn round_record(&self, rank: usize) -> u64 {
        if self.holder() == Holder::Broadcast {
            return self.system.slots.into();
        }
        let messages = |positions: usize| binomial(positions as u64, self.t as u64 + 1);
        messages(self.positions) - messages(self.positions.saturating_sub(rank))
    }

    /// The same, at the most, for K' requests.
    pub(crate) fn full_round_record(&self) -> u64 {
        let all = self.scheme == Scheme::VirtualUsers;
        self.round_record(if all { self.slots() } else { self.system.full_rank() as usize })
    }

    /// Bounds on the workspace blocks and the terms that deliver a round of this rank.
    pub(crate) fn delivery_load(&self, rank: usize) -> (u64, u64) {
        let (messages, subfiles) = (self.round_record(rank), self.subfiles as u64);
        let combinations = if self.scheme == Scheme::Mds { self.positions + rank } else { 0 };
        let terms = messages * terms_per_message(self.scheme, self.t as u64, subfiles);
        (messages + combinations as u64 * subfiles, terms)
    }

    /// A bound on the workspace of any program for one round or one key.
    pub(crate) fn work_blocks(&self) -> u64 {
        self.delivery_load(self.positions).0 + 3 * self.subfiles as u64
    }
}

fn terms_per_message(scheme: Scheme, t: u64, subfiles: u64) -> u64 {
    (t + 1) * if scheme == Scheme::Mds { subfiles } else { 1 }
}

/// Saturates, since virtual users can be astronomically many.
fn positions(system: &System, scheme: Scheme) -> u64 {
    match scheme {
        Scheme::Wedge | Scheme::Mds | Scheme::SingleMessage => system.active.into(),
        Scheme::PrivacyKeys => system.users.into(),
        Scheme::VirtualUsers => alphabet::size(system).saturating_mul(system.users.into()),
        Scheme::Uncoded => 1,
    }
}

/// No round has a higher rank.
fn top_rank(system: &System, scheme: Scheme) -> u64 {
    positions(system, scheme).min(system.slots.into())
}
