//! The list of all possible demands, which virtual users ask for between them.
//!
//! Multiples of a vector count as one demand, since a user can scale what it decodes.

use super::formula::Population;
use super::{Demands, System};
use crate::field;

/// So many `copies` of the list. It has one demand that ends at slot 0, `base` that end at slot 1,
/// and so on.
pub(super) fn population(system: &System, copies: u32) -> Population {
    Population { copies, base: base(system) as u32, terms: system.slots }
}

/// The paper's Ñ, or `u64::MAX` if it is too large to count.
pub(crate) fn size(system: &System) -> u64 {
    population(system, 1).count()
}

/// The values that a coefficient can have before the last non-zero one.
fn base(system: &System) -> usize {
    match system.demands {
        Demands::Files => 1,
        Demands::Binary => 2,
        Demands::Any => 256,
    }
}

/// The demand at `index`. The list has the vectors whose last non-zero coefficient is 1, ordered
/// as numbers with slot 0 as the lowest digit.
pub(crate) fn demand(system: &System, index: usize) -> Vec<u8> {
    let base = base(system);
    let mut last = 0;
    let mut rest = index;
    while rest >= base.pow(last) {
        rest -= base.pow(last);
        last += 1;
    }
    let mut vector = vec![0; system.slots as usize];
    vector[last as usize] = 1;
    for digit in &mut vector[..last as usize] {
        *digit = (rest % base) as u8;
        rest /= base;
    }
    vector
}

/// The index of a non-zero demand, and the factor by which it exceeds the one listed there.
pub(crate) fn locate(system: &System, vector: &[u8]) -> (usize, u8) {
    let last = vector.iter().rposition(|&digit| digit != 0).expect("zero demands are refused");
    let base = base(system);
    let scale = field::inverse(vector[last]);
    // Counting each digit one higher skips the vectors that end earlier.
    let digits = vector[..last].iter().rev().map(|&digit| usize::from(field::mul(scale, digit)));
    (digits.fold(0, |index, digit| index * base + digit + 1), vector[last])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locate_inverts_demand() {
        for (demands, slots, count, factor) in
            [(Demands::Files, 5, 5, 1), (Demands::Binary, 4, 15, 1), (Demands::Any, 2, 257, 77)]
        {
            let system = System { users: 1, active: 1, slots, demands, private: true };
            assert_eq!(size(&system), count);
            for index in 0..count as usize {
                let vector = field::scaled(factor, &demand(&system, index));
                assert_eq!(locate(&system, &vector), (index, factor));
            }
        }
    }
}
