//! Numbers of any size.

use std::fmt;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{One, ToPrimitive, Zero};

/// No binomial is worked out beyond this length, which is about 600 digits.
pub(super) const MOST_BITS: u64 = 2048;

/// A fraction in lowest terms, and never negative. It shows and serializes as `5/3` or `1`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Exact(pub(super) BigRational);

impl Exact {
    pub(super) fn ratio(numerator: impl Into<BigInt>, denominator: impl Into<BigInt>) -> Self {
        Self(BigRational::new(numerator.into(), denominator.into()))
    }

    /// The nearest float, which is infinite beyond 10^308.
    pub fn to_f64(&self) -> f64 {
        self.0.to_f64().unwrap_or(f64::INFINITY)
    }

    /// The base-10 logarithm, which is finite for any value but zero.
    pub fn log10(&self) -> f64 {
        let log10 = |number: &BigInt| {
            let dropped = number.bits().saturating_sub(64);
            let leading = (number >> dropped).to_f64().unwrap_or_default();
            leading.log10() + dropped as f64 * std::f64::consts::LOG10_2
        };
        log10(self.0.numer()) - log10(self.0.denom())
    }
}

impl fmt::Display for Exact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_string())
    }
}

impl fmt::Debug for Exact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for Exact {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A row of Pascal's triangle, from its ends inwards as far as the entries fit in [`MOST_BITS`].
pub(super) struct Binomials {
    n: BigInt,
    entries: Vec<BigInt>,
}

impl Binomials {
    pub(super) fn new(n: BigInt) -> Self {
        let mut entries = vec![BigInt::one()];
        for k in (1u64..).take_while(|k| BigInt::from(2 * k) <= n) {
            let next = &entries[entries.len() - 1] * (&n + 1 - k) / k;
            if BigInt::bits(&next) > MOST_BITS {
                break;
            }
            entries.push(next);
        }
        Self { n, entries }
    }

    /// C(n, k), unless it is too long.
    pub(super) fn get(&self, k: u64) -> Option<BigInt> {
        let k = BigInt::from(k);
        if k > self.n {
            return Some(BigInt::zero());
        }
        self.entries.get((&self.n - &k).min(k).to_usize()?).cloned()
    }
}
