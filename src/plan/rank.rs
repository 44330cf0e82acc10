//! What a round sends on average. That follows the rank of its queries, which is a matter of chance.

use crate::limits;
use crate::scheme::{Demands, Dimensions, QueryKind, System};

/// The chance of each rank, for a round that queries join one by one.
pub(super) struct Ranks {
    chances: Vec<f64>,
    joining: Joining,
}

enum Joining {
    /// For each rank, the chance that a uniform query depends on those before it.
    Padded(Vec<f64>),
    /// Without privacy: for each slot, the chance of a request for it, and of none so far.
    Plain(Vec<(f64, f64)>),
}

impl Ranks {
    /// For a round with no queries yet. `slot_chances` are needed only without privacy.
    pub(super) fn new(system: System, slot_chances: impl Iterator<Item = f64>) -> Self {
        let joining = if system.private {
            let dimensions = System { active: u32::MAX, ..system }.full_rank();
            let element_bits = if system.demands == Demands::Any { 8 } else { 1 };
            let dependent = |rank: u32| match (dimensions - rank) * element_bits {
                bits @ ..64 => 1.0 / (1u64 << bits) as f64,
                _ => 0.0,
            };
            Joining::Padded((0..=dimensions.min(most_seats(system))).map(dependent).collect())
        } else {
            Joining::Plain(slot_chances.map(|chance| (chance, 1.0)).collect())
        };
        Self { chances: vec![1.0], joining }
    }

    pub(super) fn add_query(&mut self) {
        let mut repeats = 1.0;
        let top = self.chances.len() - 1;
        let highest = match &mut self.joining {
            Joining::Padded(dependent) => dependent.len() - 1,
            Joining::Plain(slots) => {
                for (chance, unasked) in slots.iter_mut() {
                    repeats -= *chance * *unasked;
                    *unasked *= 1.0 - *chance;
                }
                slots.len()
            }
        };
        self.chances.resize(highest.min(top + 1) + 1, 0.0);
        for rank in (0..self.chances.len() - 1).rev() {
            let stays = match &self.joining {
                Joining::Padded(dependent) => dependent[rank],
                Joining::Plain(_) => repeats.max(0.0),
            };
            self.chances[rank + 1] += self.chances[rank] * (1.0 - stays);
            self.chances[rank] *= stays;
        }
    }

    /// The mean of what `measure` makes of the blocks in the round's record.
    pub(super) fn mean(&self, size: &Dimensions, measure: impl Fn(u64) -> f64) -> f64 {
        if size.scheme.design().query != QueryKind::Vector {
            return measure(size.full_round_record());
        }
        let likely = self.chances.iter().enumerate().filter(|&(_, &chance)| chance > 1e-9);
        likely.map(|(rank, chance)| chance * measure(size.round_record(rank))).sum()
    }
}

/// K', or the most that any round with queries could seat.
pub(super) fn most_seats(system: System) -> u32 {
    system.active.min(limits::POSITIONS.most as u32)
}
