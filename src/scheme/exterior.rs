//! The exterior-power code that every coded scheme is built on.
//!
//! There are n *positions*. A slot has a subfile for each t-subset W of them, and a round has a
//! message for each (t+1)-subset S. A user is a vector v over the positions, which is 1 at its
//! *pivot*. Subsets are numbered in colexicographic order.

use super::{Demands, System};
use crate::field::subsets::{Subsets, outside, with, without};
use crate::field::{self, Matrix};
use crate::program::{Block, Builder, Row};

/// The public coefficients of one round: a vector u[i] over the slots for each position.
pub(crate) struct Round {
    pub(super) u: Matrix,
    /// The positions whose vector is independent of all before it.
    pub(super) leaders: Vec<usize>,
    /// For each other position, its vector's coefficients over the first leaders.
    pub(super) recipes: Vec<Option<Vec<u8>>>,
    /// The user at each position, where that changes from round to round.
    pub(super) users: Vec<usize>,
    /// Weights, and queries that are all bits, whose product is `u`.
    pub(super) mixed_from: Option<(Matrix, Matrix)>,
}

impl Round {
    pub(super) fn new(u: Matrix, users: Vec<usize>) -> Self {
        let recipes = u.dependencies();
        let leaders = (0..recipes.len()).filter(|&position| recipes[position].is_none()).collect();
        Self { u, leaders, recipes, users, mixed_from: None }
    }

    pub(crate) fn rank(&self) -> usize {
        self.leaders.len()
    }

    /// c[position, leader] for a position that is no leader; leaders count from 0.
    pub(super) fn weight(&self, position: usize, leader: usize) -> u8 {
        self.recipes[position].as_ref().and_then(|recipe| recipe.get(leader)).map_or(0, |&c| c)
    }

    fn has_leader(&self, set: &[usize]) -> bool {
        set.iter().any(|&position| self.recipes[position].is_none())
    }
}

/// A user's code vector v.
pub(super) struct Vector {
    pub(super) pivot: usize,
    pub(super) elements: Vec<u8>,
}

impl Vector {
    pub(super) fn unit(pivot: usize, positions: usize) -> Self {
        Self { pivot, elements: (0..positions).map(|i| u8::from(i == pivot)).collect() }
    }
}

/// What a decoder has, and what it wants.
pub(super) struct Decoder<'a> {
    pub(super) vector: &'a Vector,
    /// The block of a streamed slot that holds C[Q], given Q and its rank.
    pub(super) cached: &'a dyn Fn(usize, &[usize]) -> Block,
    /// The first of the key's blocks.
    pub(super) key: Option<Block>,
    /// `factor` times the vector that the round serves this user, plus the key's pad.
    pub(super) demand: &'a [u8],
    pub(super) factor: u8,
    /// Whether the system allows only demands of bits, so that folding by bits shows nothing.
    pub(super) asks_in_bits: bool,
}

pub(super) struct Exterior {
    n: usize,
    t: usize,
    pub(super) subfiles: Subsets,
    messages: Subsets,
}

impl Exterior {
    pub(super) fn new(n: usize, t: usize) -> Self {
        Self { n, t, subfiles: Subsets::new(n, t), messages: Subsets::new(n, t + 1) }
    }

    fn subfile(&self, set: impl IntoIterator<Item = usize>) -> Block {
        self.subfiles.rank(set) as Block
    }

    /// Visits each (t-1)-subset Q that lacks the pivot.
    fn for_each_cached(&self, pivot: usize, visit: impl FnMut(usize, &[usize])) {
        if self.t > 0 {
            for_each_avoiding(self.n, self.t - 1, pivot, visit);
        }
    }

    /// C[Q] = sum over i outside Q of v[i] F[Q+i], into the lane that starts at `first`.
    pub(super) fn cache(&self, builder: &mut Builder, first: Block, v: &Vector) {
        self.for_each_cached(v.pivot, |rank, q| {
            let terms = outside(q, self.n).filter(|&i| v.elements[i] != 0);
            let (inputs, coefficients): (Vec<_>, Vec<_>) =
                terms.map(|i| (self.subfile(with(q, i)), v.elements[i])).unzip();
            builder.map(first + rank as Block, &inputs, &coefficients);
        });
    }

    /// key[W] = sum over slots of pad[n] F[n,W], for each W that lacks the pivot.
    pub(super) fn key(&self, builder: &mut Builder, first: Block, pivot: usize, pad: Row) {
        for_each_avoiding(self.n, self.t, pivot, |rank, w| {
            builder.fold(first + rank as Block, pad, self.subfile(w.iter().copied()));
        });
    }

    /// Visits each message that is sent, with its place among those.
    pub(super) fn for_each_sent(&self, round: &Round, mut visit: impl FnMut(Block, &[usize])) {
        let mut place = 0;
        self.messages.for_each(|_, s| {
            if round.has_leader(s) {
                visit(place, s);
                place += 1;
            }
        });
    }

    /// X[S] = sum over i in S, and slots, of u[i][n] F[n, S-i].
    pub(super) fn deliver(&self, builder: &mut Builder, first: Block, round: &Round) {
        let rows: Vec<Row> = match &round.mixed_from {
            Some((weights, queries)) => builder.mixed_rows(weights, queries),
            None => round.u.rows().map(|row| delivery_row(builder, row)).collect(),
        };
        self.for_each_sent(round, |place, s| {
            for &i in s {
                builder.fold(first + place, rows[i], self.subfile(without(s, i)));
            }
        });
    }

    /// Recovers the demand's subfiles into the blocks from `first` on. The messages that were sent
    /// start at `loaded`.
    pub(super) fn decode(
        &self,
        builder: &mut Builder,
        loaded: Block,
        first: Block,
        round: &Round,
        decoder: &Decoder,
    ) {
        let Decoder { vector: v, factor, .. } = *decoder;
        let result = |set: &[usize], i| first + self.subfile(with(set, i));

        // The cache cancels the other users' terms, and yields the demand's own coded subfiles.
        let mut rows: Vec<Row>;
        match &round.mixed_from {
            Some((weights, queries)) if decoder.asks_in_bits && field::all_bits(decoder.demand) => {
                let demand = builder.bit_row(decoder.demand);
                rows = builder.mixed_rows(weights, queries);
                rows[v.pivot] = demand;
            }
            _ => {
                rows = round.u.rows().map(|row| builder.row(&field::scaled(factor, row))).collect();
                rows[v.pivot] = builder.secret_row(decoder.demand);
            }
        }
        self.for_each_cached(v.pivot, |rank, q| {
            let source = (decoder.cached)(rank, q);
            for k in outside(q, self.n) {
                builder.fold(result(q, k), rows[k], source);
            }
        });

        let mut sent = loaded;
        let mut blocks = Vec::with_capacity(self.messages.count());
        self.messages.for_each(|_, s| {
            blocks.push(if round.has_leader(s) { sent } else { builder.allocate(1) });
            sent += Block::from(round.has_leader(s));
        });

        // D[W] += key[W] + sum over i outside W of v[i] X[W+i]. Rebuilding overwrites the sent
        // messages, so they are added before it and the rebuilt ones after.
        let add_messages = |builder: &mut Builder, were_sent: bool| {
            for_each_avoiding(self.n, self.t, v.pivot, |rank, w| {
                let key = decoder.key.filter(|_| were_sent).map(|key| (1, key + rank as Block));
                let messages = outside(w, self.n)
                    .filter(|&i| v.elements[i] != 0)
                    .map(|i| {
                        (field::mul(factor, v.elements[i]), blocks[self.messages.rank(with(w, i))])
                    })
                    .filter(|&(_, block)| (block < sent) == were_sent);
                builder.sum(first + self.subfile(w.iter().copied()), messages.chain(key));
            });
        };
        add_messages(builder, true);
        if ((sent - loaded) as usize) < blocks.len() {
            self.rebuild(builder, round, &blocks);
            add_messages(builder, false);
        }

        // D[Q+pivot] += sum over the other i outside Q of v[i] D[Q+i].
        self.for_each_cached(v.pivot, |_, q| {
            let others = outside(q, self.n).filter(|&i| i != v.pivot && v.elements[i] != 0);
            builder.sum(result(q, v.pivot), others.map(|i| (v.elements[i], result(q, i))));
        });
    }

    /// Computes the messages that were not sent, and destroys those that were.
    ///
    /// Replacing each leader l by the sum over non-leaders a of c[a,l] a takes every u to zero, and
    /// so takes X to zero. Each unsent message therefore equals what that substitution adds to it.
    /// Substituting one leader at a time costs at most n - rank terms for each sent message, where
    /// the closed form has a determinant for each of C(t + 1 + rank, rank) terms.
    fn rebuild(&self, builder: &mut Builder, round: &Round, blocks: &[Block]) {
        let mut gone = vec![false; self.n];
        for (index, &leader) in round.leaders.iter().enumerate() {
            gone[leader] = true;
            if (0..self.n).all(|a| round.weight(a, index) == 0) {
                continue;
            }
            self.messages.for_each(|rank, s| {
                if s.iter().all(|&position| !gone[position]) {
                    let source =
                        |a| blocks[self.messages.rank(with(s, leader).filter(|&i| i != a))];
                    let terms = s.iter().map(|&a| (round.weight(a, index), a));
                    let terms = terms.filter(|&(c, _)| c != 0).map(|(c, a)| (c, source(a)));
                    builder.sum(blocks[rank], terms);
                }
            });
        }
    }
}

/// A vector of a round, which is public, so that its values may choose how it is folded.
pub(super) fn delivery_row(builder: &mut Builder, vector: &[u8]) -> Row {
    if field::all_bits(vector) && vector.contains(&1) {
        builder.bit_row(vector)
    } else {
        builder.row(vector)
    }
}

/// A new key's pad, or a part of it. Only the system chooses how it is folded.
pub(super) fn pad_row(builder: &mut Builder, system: &System, pad: &[u8]) -> Row {
    if system.demands == Demands::Any { builder.secret_row(pad) } else { builder.bit_row(pad) }
}

/// Visits each k-subset of 0..n that lacks `avoided`, with its rank among those.
pub(super) fn for_each_avoiding(
    n: usize,
    k: usize,
    avoided: usize,
    mut visit: impl FnMut(usize, &[usize]),
) {
    let mut set = Vec::with_capacity(k);
    Subsets::new(n - 1, k).for_each(|rank, compact| {
        set.clear();
        set.extend(compact.iter().map(|&member| member + usize::from(member >= avoided)));
        visit(rank, &set);
    });
}
