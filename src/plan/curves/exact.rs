//! Numbers of any size, and a scheme's formulas in them.

use std::collections::BTreeMap;
use std::fmt;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{One, Pow, ToPrimitive, Zero};

use crate::scheme::{Formula, Population};

/// No binomial is worked out beyond this length, which is about 600 digits.
const MOST_BITS: u64 = 2048;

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

/// Evaluates formulas exactly. It keeps the rows of Pascal's triangle that it has worked out.
#[derive(Default)]
pub(super) struct Evaluator(BTreeMap<BigInt, Binomials>);

impl Evaluator {
    /// `None` if a binomial in the formula is too long.
    pub(super) fn at(&mut self, formula: &Formula, t: u64) -> Option<BigInt> {
        Some(match formula {
            Formula::Zero => BigInt::zero(),
            Formula::Subsets(n) => self.binomial(count(*n), t)?,
            Formula::SubsetsWithMember(_) if t == 0 => BigInt::zero(),
            Formula::SubsetsWithMember(n) => self.binomial(count(*n) - 1, t - 1)?,
            Formula::LargerSubsetsWithAny(n, given) => {
                // C(n,t+1) may be too long to keep where C(n,t) is not.
                let mut larger = |n: BigInt| Some(self.binomial(n.clone(), t)? * (n - t) / (t + 1));
                let n = count(*n);
                let others = (&n - given).max(BigInt::zero());
                larger(n)? - larger(others)?
            }
            Formula::Multiple(formula, factor) => self.at(formula, t)? * factor,
            Formula::Difference(more, less) => {
                (self.at(more, t)? - self.at(less, t)?).max(BigInt::zero())
            }
        })
    }

    fn binomial(&mut self, n: BigInt, k: u64) -> Option<BigInt> {
        self.0.entry(n).or_insert_with_key(|n| Binomials::new(n.clone())).get(k)
    }
}

fn count(Population { copies, base, terms }: Population) -> BigInt {
    if base == 1 {
        return BigInt::from(terms) * copies;
    }
    // With more terms than this, only t = 0 is short enough to list, and it is the same for any n.
    let terms = u64::from(terms).min(MOST_BITS + 1);
    (Pow::pow(BigInt::from(base), terms) - 1) / (base - 1) * copies
}

/// A row of Pascal's triangle, from its ends inwards as far as the entries fit in [`MOST_BITS`].
struct Binomials {
    n: BigInt,
    entries: Vec<BigInt>,
}

impl Binomials {
    fn new(n: BigInt) -> Self {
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
    fn get(&self, k: u64) -> Option<BigInt> {
        let k = BigInt::from(k);
        if k > self.n {
            return Some(BigInt::zero());
        }
        self.entries.get((&self.n - &k).min(k).to_usize()?).cloned()
    }
}
