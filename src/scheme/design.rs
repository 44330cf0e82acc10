//! The one description of a scheme, from which all its sizes follow.

use std::ops::RangeInclusive;

use super::System;
use super::formula::{Formula, Population};

/// How a request states its demand.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum QueryKind {
    /// As a vector over the slots. With privacy a pad masks it, and a key holds the blocks of the
    /// pad's combination that the cache cannot make.
    Vector,
    /// As a shift from a secret position. A position serves one request, so all the blocks that a
    /// user holds are part of the key.
    Shift,
    /// Not at all, so a broadcast has to carry whatever the caches lack.
    Blank,
}

/// What sets a scheme apart, other than the steps of its [`Code`](super::Code).
pub(crate) struct Design {
    pub(crate) query: QueryKind,
    /// A slot has a subfile for each t-subset of these.
    pub(super) positions: fn(&System) -> Population,
    /// The blocks that a user holds of each slot, given the positions.
    pub(super) held: fn(&System, Population) -> Formula,
    /// The blocks that a round sends, given the positions and the rank of its requests.
    pub(super) round: fn(&System, Population, u32) -> Formula,
    /// The only t for K' active users. Other schemes take any t up to their number of positions.
    pub(super) only_t: Option<fn(u32) -> u32>,
    /// Why it cannot run at t, where that is for a limit that other schemes do not have.
    pub(super) own_excess: fn(&System, u64) -> Option<String>,
    /// The terms that make one message, given t and the number of subfiles.
    pub(super) message_terms: fn(u64, u64) -> u64,
    /// The slots' worth of scratch space that a round takes, given its positions and its rank.
    pub(super) scratch_slots: fn(u64, u64) -> u64,
    /// How many code vectors there are, if users can outnumber them.
    pub(super) code_vectors: Option<u32>,
    /// Whether all caches lack the same subfiles, so that a key feed need carry no others.
    pub(super) caches_lack_the_same: bool,
    /// Whether the default scheme has the same load at every t, with no more memory.
    pub(super) superseded: bool,
}

/// A scheme's sizes for one system, in blocks.
pub(crate) struct Formulas {
    /// A slot has C(n,t) blocks, for n of these.
    pub(crate) positions: Population,
    /// What a user holds of each slot.
    pub(super) held: Formula,
    /// The part of a key that mixes all slots.
    pub(super) mixed: Formula,
    pub(crate) cache: Formula,
    pub(crate) key: Formula,
    /// One round for K' requests, at the most.
    pub(crate) full_round: Formula,
}

impl Design {
    /// The classic scheme, with a position for each user. Others state where they differ from it.
    pub(super) const CLASSIC: Self = Self {
        query: QueryKind::Vector,
        positions: |system| Population::of(system.users),
        held: |_, positions| Formula::SubsetsWithMember(positions),
        round: |_, positions, rank| Formula::LargerSubsetsWithAny(positions, rank),
        only_t: None,
        own_excess: |_, _| None,
        message_terms: |t, _| t + 1,
        scratch_slots: |_, _| 0,
        code_vectors: None,
        caches_lack_the_same: false,
        superseded: false,
    };

    /// Hiding a position is all that a shift is for.
    pub(super) fn is_defined(&self, system: &System) -> bool {
        system.private || self.query != QueryKind::Shift
    }

    /// The values of t at which the scheme has a corner point. The end saturates.
    pub(crate) fn t_range(&self, system: &System) -> RangeInclusive<u64> {
        match self.only_t.map(|only_t| only_t(system.active).into()) {
            Some(t) => t..=t,
            None => 0..=(self.positions)(system).count(),
        }
    }

    pub(crate) fn formulas(&self, system: &System) -> Formulas {
        let positions = (self.positions)(system);
        let held = (self.held)(system, positions);
        let of_all_slots = held.clone() * system.slots;
        let mixed = match self.query {
            QueryKind::Vector if system.private => Formula::Subsets(positions) - held.clone(),
            _ => Formula::Zero,
        };
        let (cache, key, rank) = match self.query {
            // A user's positions ask for every slot between them.
            QueryKind::Shift => (Formula::Zero, of_all_slots, system.slots),
            _ => (of_all_slots, mixed.clone(), system.full_rank()),
        };
        let full_round = (self.round)(system, positions, rank);
        Formulas { positions, held, mixed, cache, key, full_round }
    }
}
