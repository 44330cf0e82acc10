//! What each stored block is, as a linear form in the blocks F[n, W] of a stripe.

use super::algebra::{Equations, add_scaled, mul, powers, subsets, unit};
use super::catalog::{Catalog, Part};
use super::files::{Key, Query};

/// The coefficient of F[n, W] is at n * L + W's place.
type Form = Vec<u8>;

fn alphabet(catalog: &Catalog) -> Vec<Vec<u8>> {
    let slots = catalog.slots();
    let base: usize = match &*catalog.demands {
        "files" => return (0..slots).map(|slot| unit(slot, slots)).collect(),
        "binary" => 2,
        _ => 256,
    };
    let digits = |number| (0..slots as u32).map(|n| (number / base.pow(n) % base) as u8).collect();
    let ends_in_one = |vector: &Vec<u8>| vector.iter().rfind(|&&digit| digit != 0) == Some(&1);
    (0..base.pow(slots as u32)).map(digits).filter(ends_in_one).collect()
}

/// Checks that the query is what the key makes of the demand.
pub fn check_query(catalog: &Catalog, query: &Query, key: &Key, demand: &[u8]) {
    assert_eq!(key.pad.len(), if catalog.has_pad() { catalog.slots() } else { 0 });
    if catalog.has_pad() && catalog.demands == "files" {
        assert_eq!(key.pad.iter().fold(0, |sum, element| sum ^ element), 1);
    }
    let mut vector = if catalog.has_vector() { demand.to_vec() } else { Vec::new() };
    add_scaled(&mut vector, 1, &key.pad);
    assert_eq!(query.vector, vector);

    let mut shift = 0;
    if catalog.has_shift() {
        let (alphabet, &factor) = (alphabet(catalog), demand.iter().rfind(|&&d| d != 0).unwrap());
        let is_multiple =
            |entry: &Vec<u8>| entry.iter().zip(demand).all(|(&e, &d)| mul(factor, e) == d);
        shift = (alphabet.iter().position(is_multiple).unwrap() + alphabet.len() - key.position)
            % alphabet.len();
    }
    assert_eq!(query.shift, shift);
}

pub struct Code<'a> {
    catalog: &'a Catalog,
    scheme: &'a str,
    t: usize,
    positions: usize,
    alphabet: Vec<Vec<u8>>,
    pub subfiles: Vec<Vec<usize>>,
    /// For `mds`: each t-subset of the users, and its row.
    generator: Vec<(Vec<usize>, Vec<u8>)>,
}

impl<'a> Code<'a> {
    pub fn new(catalog: &'a Catalog, part: &'a Part) -> Self {
        let (scheme, t) = (&*part.scheme, part.t);
        let alphabet = if scheme == "virtual-users" { alphabet(catalog) } else { Vec::new() };
        let positions = match scheme {
            "wedge" | "single-message" | "mds" => catalog.active,
            "privacy-keys" => catalog.users,
            "virtual-users" => catalog.users * alphabet.len(),
            "uncoded" => 1,
            _ => panic!("no scheme is named {scheme}"),
        };
        let (subfiles, mut generator) = (subsets(positions, t), Vec::new());
        if scheme == "mds" {
            let (len, mut first_rows) = (subfiles.len(), Equations::default());
            (0..len)
                .for_each(|row| assert!(first_rows.add(powers(row as u8, len), unit(row, len))));
            let rows = (0..=255).map(|row| first_rows.evaluate(powers(row, len)));
            generator = subsets(catalog.users, t).into_iter().zip(rows).collect();
        }
        Self { catalog, scheme, t, positions, alphabet, subfiles, generator }
    }

    /// F[a, set], or for `mds` E[a, set].
    fn block(&self, a: &[u8], set: &[usize]) -> Form {
        let row = match self.generator.iter().find(|(users, _)| users == set) {
            Some((_, row)) => row.clone(),
            None => unit(self.subfiles.iter().position(|w| w == set).unwrap(), self.subfiles.len()),
        };
        outer(a, &row)
    }

    fn sum(&self, terms: impl Iterator<Item = (u8, Form)>) -> Form {
        let mut sum = vec![0; self.catalog.slots() * self.subfiles.len()];
        terms.for_each(|(factor, form)| add_scaled(&mut sum, factor, &form));
        sum
    }

    fn slots(&self) -> impl Iterator<Item = Vec<u8>> {
        (0..self.catalog.slots()).map(|slot| unit(slot, self.catalog.slots()))
    }

    pub fn subfiles_of(&self, a: &[u8]) -> Vec<Form> {
        (0..self.subfiles.len()).map(|w| outer(a, &unit(w, self.subfiles.len()))).collect()
    }

    /// The cache's blocks, and then the key's.
    pub fn held(&self, user: usize, key: &Key) -> Vec<Form> {
        let (j, positions, mut forms) = (user - 1, self.positions, Vec::new());
        let own = |pivot| (pivot, unit(pivot, positions));
        let (pivot, v) = match self.scheme {
            "uncoded" => return self.slots().filter(|_| self.t == 1).collect(),
            "mds" => return self.held_under_mds(j, key),
            "privacy-keys" => own(j),
            "virtual-users" => own(j * self.alphabet.len() + key.position),
            _ => (0, powers(j as u8, positions)),
        };
        let smaller = self.t.checked_sub(1).map_or(Vec::new(), |size| subsets(positions, size));
        for slot in self.slots() {
            for q in smaller.iter().filter(|q| !q.contains(&pivot)) {
                forms.push(self.sum((0..positions).filter(|i| !q.contains(i)).map(|i| {
                    let mut set = [&q[..], &[i]].concat();
                    set.sort_unstable();
                    (v[i], self.block(&slot, &set))
                })));
            }
        }
        if self.catalog.private && self.scheme != "virtual-users" {
            let lacking = self.subfiles.iter().filter(|w| !w.contains(&pivot));
            forms.extend(lacking.map(|w| self.block(&key.pad, w)));
        }
        forms
    }

    fn held_under_mds(&self, j: usize, key: &Key) -> Vec<Form> {
        let (having, lacking): (Vec<_>, Vec<_>) =
            self.generator.iter().map(|(users, _)| users).partition(|users| users.contains(&j));
        let mut forms = Vec::new();
        self.slots().for_each(|slot| forms.extend(having.iter().map(|u| self.block(&slot, u))));
        if self.catalog.private {
            let count = self.subfiles.len().saturating_sub(having.len());
            forms.extend(lacking[..count].iter().map(|u| self.block(&key.pad, u)));
        }
        forms
    }

    pub fn messages(&self, round: &[&Query]) -> Vec<Form> {
        let mut u = vec![vec![0; self.catalog.slots()]; self.positions];
        // What a position is called in the name of a block.
        let mut names: Vec<usize> = (0..self.positions).collect();
        match self.scheme {
            "uncoded" => return self.slots().filter(|_| self.t == 0).collect(),
            "privacy-keys" => {
                round.iter().for_each(|query| u[query.user - 1] = query.vector.clone())
            }
            "virtual-users" => {
                let size = self.alphabet.len();
                for (query, j) in round.iter().flat_map(|query| (0..size).map(move |j| (query, j)))
                {
                    u[(query.user - 1) * size + j] =
                        self.alphabet[(j + query.shift) % size].clone();
                }
            }
            "mds" => {
                let asking = |j: usize| round.iter().find(|query| query.user == j + 1);
                names = (0..)
                    .filter(|&j| asking(j).is_none())
                    .take(self.positions - round.len())
                    .collect();
                names.extend(round.iter().map(|query| query.user - 1));
                names.sort_unstable();
                for (u, &j) in u.iter_mut().zip(&names) {
                    asking(j).inspect(|query| u.clone_from(&query.vector));
                }
            }
            _ => {
                let (m, mut equations) = (round.len(), Equations::default());
                for query in round {
                    assert!(equations.add(powers((query.user - 1) as u8, m), query.vector.clone()));
                }
                (0..m).for_each(|i| u[i] = equations.evaluate(unit(i, m)));
            }
        }
        let mut earlier = Equations::default();
        let is_leader: Vec<bool> = u.iter().map(|u| earlier.add(u.clone(), Vec::new())).collect();
        let message = |set: Vec<usize>| {
            self.sum(set.iter().map(|&i| {
                let others: Vec<_> =
                    set.iter().filter(|&&other| other != i).map(|&other| names[other]).collect();
                (1, self.block(&u[i], &others))
            }))
        };
        let sets = subsets(self.positions, self.t + 1).into_iter();
        sets.filter(|set| set.iter().any(|&i| is_leader[i])).map(message).collect()
    }
}

fn outer(over_slots: &[u8], over_subfiles: &[u8]) -> Form {
    over_slots.iter().flat_map(|&a| over_subfiles.iter().map(move |&b| mul(a, b))).collect()
}
