//! The bytes that requests in one tier add to a broadcast.

use std::collections::BTreeSet;

use super::arrangement::Arrangement;
use super::rank::{Ranks, most_seats};
use crate::catalog::layout::{Layout, Part};
use crate::format::sizes::Framing;
use crate::scheme::{self, QueryKind, Seating};

pub(crate) struct RoundCost {
    /// Once in each broadcast, whichever tiers it serves.
    pub(super) frame: f64,
    /// Once in each broadcast that serves this tier. An uncoded part is sent only that once.
    pub(super) opening: f64,
    /// The bytes of a slot that a cache does not hold.
    pub(super) lacked: f64,
    query: f64,
    coded: Vec<CodedPart>,
}

/// One user's demand for one slot, counted within the tier.
#[cfg_attr(not(feature = "logs"), allow(dead_code, reason = "only a replay needs it"))]
pub(crate) struct Query {
    pub(crate) user: u32,
    pub(crate) slot: u32,
}

struct CodedPart {
    part: Part,
    #[cfg_attr(not(feature = "logs"), allow(dead_code, reason = "only a replay needs it"))]
    seating: Seating,
    /// The mean bytes of a round, by the number of queries in it.
    rounds: Vec<f64>,
}

impl CodedPart {
    fn round(&self, queries: usize) -> f64 {
        self.rounds[queries.min(self.rounds.len() - 1)]
    }
}

impl RoundCost {
    /// One for each tier. Pinned files cost nothing, since they need not be asked for.
    pub(crate) fn of_tiers(arrangement: &Arrangement) -> Vec<Self> {
        let slots = |layout: &Layout| if layout.private() { 0 } else { layout.slots() as usize };
        let mut chances: Vec<_> = arrangement.tiers.iter().map(|t| vec![0.0; slots(t)]).collect();
        if !arrangement.tiers[0].private() {
            for unit in &arrangement.units {
                let (tier, slots) = arrangement.place_of(unit);
                for slot in slots {
                    chances[tier][slot as usize] += unit.chance;
                }
            }
        }
        arrangement.tiers.iter().zip(chances).map(|(tier, slots)| Self::new(tier, &slots)).collect()
    }

    fn new(layout: &Layout, slot_chances: &[f64]) -> Self {
        if layout.is_pinned() {
            return Self { frame: 0.0, opening: 0.0, lacked: 0.0, query: 0.0, coded: Vec::new() };
        }
        let Framing { frame, opening, query } = Framing::of(layout);
        let mut coded = Vec::new();
        let mut sent_once = 0;
        let mut lacked = 0.0;
        for part in layout.parts() {
            lacked +=
                part.bytes() as f64 * (1.0 - part.size.held as f64 / part.size.subfiles as f64);
            if part.scheme().design().query == QueryKind::Blank {
                sent_once += Framing::round(part, part.size.full_round_record());
            } else {
                let seating = scheme::code(&part.size).seating();
                coded.push(CodedPart { part: *part, seating, rounds: vec![0.0] });
            }
        }
        let opening = opening as f64 + sent_once as f64;

        let total: f64 = slot_chances.iter().sum();
        let mut ranks = Ranks::new(layout.system, slot_chances.iter().map(|chance| chance / total));
        let seats = if coded.is_empty() { 0 } else { most_seats(layout.system) };
        for _ in 0..seats {
            ranks.add_query();
            for CodedPart { part, rounds, .. } in &mut coded {
                rounds.push(ranks.mean(&part.size, |blocks| Framing::round(part, blocks) as f64));
            }
        }
        Self { frame: frame as f64, opening, lacked, query: query as f64, coded }
    }

    /// The mean bytes of one round, with its queries.
    pub(super) fn round(&self, queries: usize) -> f64 {
        self.coded.iter().map(|part| part.round(queries)).sum::<f64>() + queries as f64 * self.query
    }

    /// A broadcast for so many users, each of whom asks for so many slots of this tier.
    pub(super) fn broadcast(&self, users: usize, slots: usize) -> f64 {
        self.frame + self.opening + slots as f64 * self.round(users)
    }

    /// The mean bytes, and the rounds, of the broadcast for these queries.
    #[cfg_attr(not(feature = "logs"), allow(dead_code, reason = "only a replay needs it"))]
    pub(crate) fn serve(&self, queries: &[Query]) -> (f64, usize) {
        let users: Vec<u32> = queries.iter().map(|query| query.user).collect();
        let mut bytes = self.frame + self.opening + queries.len() as f64 * self.query;
        let mut most_rounds = 1;
        for coded in &self.coded {
            let size = &coded.part.size;
            let rounds = coded.seating.arrange(&users);
            most_rounds = most_rounds.max(rounds.len());
            for members in rounds {
                bytes += if size.system.private {
                    coded.round(members.len())
                } else {
                    // With no pads, the rank is the number of distinct slots.
                    let slots: BTreeSet<u32> = members.iter().map(|&at| queries[at].slot).collect();
                    Framing::round(&coded.part, size.round_record(slots.len())) as f64
                };
            }
        }
        (bytes, most_rounds)
    }
}
