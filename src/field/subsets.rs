//! The k-subsets of 0..n, numbered in colexicographic order.

/// C(n, k), or `u64::MAX` if it is at least that. It is 0 when k > n.
pub(crate) fn binomial(n: u64, k: u64) -> u64 {
    if k > n {
        return 0;
    }
    let mut value = 1u128;
    for i in 0..k.min(n - k) {
        value = value * u128::from(n - i) / u128::from(i + 1);
        if value >= u128::from(u64::MAX) {
            return u64::MAX;
        }
    }
    value as u64
}

/// Numbers and lists the k-subsets of 0..n. A subset is its members in ascending order, and its
/// rank is the sum of C(member, place) with places counted from 1.
pub(crate) struct Subsets {
    n: usize,
    k: usize,
    /// C(i + slack, i + 1) at `i * (n - k + 1) + slack`: only the band that members can reach.
    terms: Vec<usize>,
}

impl Subsets {
    /// The caller has checked that C(n, k) is small enough to list.
    pub(crate) fn new(n: usize, k: usize) -> Self {
        let width = (n + 1).saturating_sub(k);
        let mut terms = vec![0; k * width];
        for i in 0..k {
            for slack in 1..width {
                let above = if i == 0 { 1 } else { terms[(i - 1) * width + slack] };
                terms[i * width + slack] = above + terms[i * width + slack - 1];
            }
        }
        Self { n, k, terms }
    }

    pub(crate) fn count(&self) -> usize {
        binomial(self.n as u64, self.k as u64) as usize
    }

    pub(crate) fn rank(&self, members: impl IntoIterator<Item = usize>) -> usize {
        let term = |(i, member)| self.terms[i * (self.n - self.k + 1) + member - i];
        members.into_iter().enumerate().map(term).sum()
    }

    /// Visits each subset with its rank, in order.
    pub(crate) fn for_each(&self, mut visit: impl FnMut(usize, &[usize])) {
        let mut members: Vec<usize> = (0..self.k).collect();
        for rank in 0..self.count() {
            visit(rank, &members);
            for i in 0..self.k {
                if i + 1 == self.k || members[i] + 1 < members[i + 1] {
                    members[i] += 1;
                    break;
                }
                members[i] = i;
            }
        }
    }
}

/// The set with one more member.
pub(crate) fn with(set: &[usize], member: usize) -> impl Iterator<Item = usize> {
    let (below, above) = set.split_at(set.partition_point(|&other| other < member));
    below.iter().copied().chain([member]).chain(above.iter().copied())
}

/// The set with one member less.
pub(crate) fn without(set: &[usize], member: usize) -> impl Iterator<Item = usize> {
    set.iter().copied().filter(move |&other| other != member)
}

/// The members of 0..n that the set lacks.
pub(crate) fn outside(set: &[usize], n: usize) -> impl Iterator<Item = usize> {
    let mut members = set.iter().peekable();
    (0..n).filter(move |candidate| members.next_if_eq(&candidate).is_none())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn binomials_are_exact_or_saturate() {
        assert_eq!(binomial(12, 6), 924);
        assert_eq!(binomial(3, 4), 0);
        assert_eq!(binomial(66, 33), 7_219_428_434_016_265_740);
        assert_eq!(binomial(1000, 500), u64::MAX);
        assert_eq!(binomial(u64::MAX - 1, u64::MAX - 1), 1);
    }

    #[test]
    fn subsets_come_in_colexicographic_order() {
        let mut listed = vec![];
        Subsets::new(4, 2).for_each(|_, set| listed.push(set.to_vec()));
        assert_eq!(listed, [[0, 1], [0, 2], [1, 2], [0, 3], [1, 3], [2, 3]]);
    }

    #[test]
    fn rank_inverts_listing() {
        for n in 0..9 {
            for k in 0..=n + 1 {
                let subsets = Subsets::new(n, k);
                let mut visited = 0;
                subsets.for_each(|rank, set| {
                    assert_eq!(subsets.rank(set.iter().copied()), rank);
                    assert_eq!(outside(set, n).count(), n - k);
                    visited += 1;
                });
                assert_eq!(visited, binomial(n as u64, k as u64));
            }
        }
    }
}
