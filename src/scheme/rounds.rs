//! Splits more requests than one round can serve into as few rounds as possible.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};

/// Which users can share a round.
#[derive(Clone, Copy)]
pub(crate) enum Seating {
    /// Up to `seats` queries, from users who all differ modulo `period`.
    Distinct { seats: usize, period: u32 },
    /// The round is the same whoever asks.
    Everyone,
}

impl Seating {
    pub(crate) fn admits(self, users: &[u32]) -> bool {
        let Self::Distinct { seats, period } = self else { return true };
        let classes: BTreeSet<u32> = users.iter().map(|user| user % period).collect();
        users.len() <= seats && classes.len() == users.len()
    }

    /// Lists each round as ascending indices into `users`. A round's load grows ever more slowly
    /// with its size, so rounds are filled, longest queues first, and not balanced.
    pub(crate) fn arrange(self, users: &[u32]) -> Vec<Vec<usize>> {
        let Self::Distinct { seats, period } = self else {
            return vec![(0..users.len()).collect()];
        };
        let mut classes: BTreeMap<u32, VecDeque<usize>> = BTreeMap::new();
        for (index, user) in users.iter().enumerate() {
            classes.entry(user % period).or_default().push_back(index);
        }
        let ranked = |queue: VecDeque<usize>| (queue.len(), Reverse(queue));
        let mut queues: BinaryHeap<_> = classes.into_values().map(ranked).collect();
        let mut rounds = Vec::new();
        while !queues.is_empty() {
            let seated: Vec<_> = std::iter::from_fn(|| queues.pop()).take(seats).collect();
            let mut round = Vec::new();
            for (_, Reverse(mut queue)) in seated {
                round.extend(queue.pop_front());
                if !queue.is_empty() {
                    queues.push(ranked(queue));
                }
            }
            round.sort_unstable();
            rounds.push(round);
        }
        rounds
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    #[test]
    fn everyone_is_seated_in_the_fewest_rounds() {
        let mut random = Random::new(1);
        for _ in 0..300 {
            let seats = 1 + random.below(5);
            let period = 1 + random.below(9) as u32;
            let users: Vec<u32> = (0..=random.below(30)).map(|_| random.below(20) as u32).collect();
            let seating = Seating::Distinct { seats, period };
            let rounds = seating.arrange(&users);
            let users_of = |round: &[usize]| round.iter().map(|&i| users[i]).collect::<Vec<_>>();
            assert!(rounds.iter().all(|round| seating.admits(&users_of(round))));

            let mut seated = rounds.concat();
            seated.sort_unstable();
            assert_eq!(seated, (0..users.len()).collect::<Vec<_>>());
            let queue = |class| users.iter().filter(|&user| user % period == class).count();
            let fewest = (0..period).map(queue).max().unwrap().max(users.len().div_ceil(seats));
            assert_eq!(rounds.len(), fewest);
        }
    }
}
