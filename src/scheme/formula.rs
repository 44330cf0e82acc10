//! Counts of blocks, as formulas in t.
//!
//! A scheme states each of its sizes once, as a [`Formula`]. The engine evaluates it here, in 64
//! bits. The planner evaluates it exactly for its tables, and in floating point for its plots.

use std::ops::{Mul, Sub};

use crate::field::subsets::binomial;

/// A number of positions: `copies` times 1 + base + ... + base^(terms - 1). It has this form
/// because virtual users can be too many to write down.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct Population {
    pub(crate) copies: u32,
    pub(crate) base: u32,
    pub(crate) terms: u32,
}

impl Population {
    pub(super) fn of(count: u32) -> Self {
        Self { copies: count, base: 1, terms: 1 }
    }

    /// `u64::MAX` stands for any number too large to count.
    pub(crate) fn count(self) -> u64 {
        let series = match u64::from(self.base) {
            1 => self.terms.into(),
            base => base.checked_pow(self.terms).map_or(u64::MAX, |top| (top - 1) / (base - 1)),
        };
        series.saturating_mul(self.copies.into())
    }
}

/// A number of blocks, at any t. Below, n is the size of the population.
#[derive(Clone, Debug)]
pub(crate) enum Formula {
    Zero,
    /// The t-subsets: C(n,t).
    Subsets(Population),
    /// The t-subsets that hold a given member: C(n-1,t-1).
    SubsetsWithMember(Population),
    /// The (t+1)-subsets that hold any of r given members: C(n,t+1) - C(n-r,t+1).
    LargerSubsetsWithAny(Population, u32),
    Multiple(Box<Self>, u32),
    /// It stops at zero.
    Difference(Box<Self>, Box<Self>),
}

impl Formula {
    /// Right wherever the binomials in it fit in 64 bits, and otherwise saturated.
    pub(super) fn at(&self, t: u64) -> u64 {
        match self {
            Self::Zero => 0,
            Self::Subsets(n) => binomial(n.count(), t),
            Self::SubsetsWithMember(n) => {
                t.checked_sub(1).map_or(0, |k| binomial(n.count() - 1, k))
            }
            Self::LargerSubsetsWithAny(n, given) => {
                let others = n.count().saturating_sub((*given).into());
                match binomial(n.count(), t + 1) {
                    u64::MAX => u64::MAX,
                    all => all - binomial(others, t + 1),
                }
            }
            Self::Multiple(formula, factor) => formula.at(t).saturating_mul((*factor).into()),
            Self::Difference(more, less) => more.at(t).saturating_sub(less.at(t)),
        }
    }
}

impl Mul<u32> for Formula {
    type Output = Self;

    fn mul(self, factor: u32) -> Self {
        Self::Multiple(Box::new(self), factor)
    }
}

impl Sub for Formula {
    type Output = Self;

    fn sub(self, less: Self) -> Self {
        Self::Difference(Box::new(self), Box::new(less))
    }
}
