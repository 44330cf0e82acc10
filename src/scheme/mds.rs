//! `mds`: Theorem 3 of the paper.
//!
//! A slot's C(K',t) subfiles are coded into one subfile for each t-subset of all K users, and a user
//! caches those whose subset it is in. Among K' users, that is the classic scheme on coded subfiles.

use super::design::Design;
use super::exterior::{Decoder, Exterior, Round, Vector, delivery_row, for_each_avoiding, pad_row};
use super::formula::{Formula, Population};
use super::rounds::Seating;
use super::{Code, DecodeBlocks, Dimensions, Query, Secret, blocks};
use crate::field::Matrix;
use crate::field::subsets::{Subsets, binomial, with, without};
use crate::limits::MDS_LENGTH;
use crate::program::{Block, Builder, Row};

pub(super) const MDS: Design = Design {
    positions: |system| Population::of(system.active),
    held: |system, _| Formula::SubsetsWithMember(Population::of(system.users)),
    own_excess: |system, t| MDS_LENGTH.excess(binomial(system.users.into(), t)),
    // Each of a message's t + 1 coded subfiles is made from all the plain ones.
    message_terms: |t, subfiles| (t + 1) * subfiles,
    scratch_slots: |positions, rank| positions + rank,
    superseded: true,
    ..Design::CLASSIC
};

pub(super) struct Mds {
    size: Dimensions,
    /// The t-subsets of users, who count from 0 here. A subset's rank is its row of `generator`.
    coded: Subsets,
    generator: Matrix,
    exterior: Exterior,
}

impl Mds {
    pub(super) fn new(size: &Dimensions) -> Self {
        let coded = Subsets::new(size.system.users as usize, size.t);
        let generator = Matrix::systematic(coded.count(), size.subfiles);
        Self { size: *size, coded, generator, exterior: Exterior::new(size.positions, size.t) }
    }

    /// The coded subfiles in the user's cache, in order.
    fn cached_rows(&self, user: usize) -> Vec<usize> {
        let mut rows = Vec::new();
        self.coded.for_each(|rank, set| rows.extend(set.contains(&user).then_some(rank)));
        rows
    }

    /// The coded subfiles of the pad's combination that a key holds: the first that are not cached.
    fn key_rows(&self, user: usize) -> Vec<usize> {
        let mut rows = Vec::new();
        for_each_avoiding(self.size.system.users as usize, self.size.t, user, |_, set| {
            rows.push(self.coded.rank(set.iter().copied()));
        });
        rows.truncate(self.size.key_blocks);
        rows
    }

    /// The coded subfile for a t-subset of a round's positions.
    fn row_of(&self, round: &Round, positions: impl Iterator<Item = usize>) -> usize {
        self.coded.rank(positions.map(|position| round.users[position]))
    }

    /// The coded subfiles for all t-subsets of a round's positions, in order.
    fn round_rows(&self, round: &Round) -> Vec<usize> {
        let mut rows = Vec::new();
        self.exterior.subfiles.for_each(|_, w| rows.push(self.row_of(round, w.iter().copied())));
        rows
    }

    /// Combines the first `count` blocks of every slot by `row`, into new workspace blocks.
    fn combine(builder: &mut Builder, row: Row, count: usize) -> Vec<Block> {
        let targets = blocks(builder.allocate(count), count);
        for (&target, source) in targets.iter().zip(0..) {
            builder.fold(target, row, source);
        }
        targets
    }

    /// Adds to `plain` the subfiles whose coded subfiles at `rows` are in `coded`.
    fn solve(&self, builder: &mut Builder, plain: &[Block], rows: &[usize], coded: &[Block]) {
        let inverse = self.generator.select(rows.iter().copied()).inverse();
        builder.product(plain, inverse.expect("the code is MDS").elements(), coded);
    }

    /// Makes each position's combination from the leaders', and codes that into its messages.
    fn combine_then_code(
        &self,
        builder: &mut Builder,
        first: Block,
        round: &Round,
        led: &[Vec<Block>],
    ) {
        let subfiles = self.size.subfiles;
        let mut shares = vec![(Vec::new(), Vec::new()); self.size.positions];
        self.exterior.for_each_sent(round, |place, s| {
            for &i in s {
                shares[i].0.push(first + place);
                shares[i].1.extend(self.generator.row(self.row_of(round, without(s, i))));
            }
        });
        for (i, (messages, matrix)) in shares.iter().enumerate() {
            if let Ok(leader) = round.leaders.binary_search(&i) {
                builder.product(messages, matrix, &led[leader]);
                continue;
            }
            let combination = blocks(builder.allocate(subfiles), subfiles);
            for (w, &block) in combination.iter().enumerate() {
                builder.sum(
                    block,
                    led.iter().enumerate().map(|(l, led)| (round.weight(i, l), led[w])),
                );
            }
            builder.product(messages, matrix, &combination);
        }
    }

    /// Codes only the leaders' combinations, and makes the messages from those.
    fn code_then_combine(
        &self,
        builder: &mut Builder,
        first: Block,
        round: &Round,
        led: &[Vec<Block>],
    ) {
        let subfiles = self.size.subfiles;
        let generator = self.generator.select(self.round_rows(round));
        let coded: Vec<Block> = led.iter().map(|_| builder.allocate(subfiles)).collect();
        for (&coded, plain) in coded.iter().zip(led) {
            builder.product(&blocks(coded, subfiles), generator.elements(), plain);
        }
        self.exterior.for_each_sent(round, |place, s| {
            let terms = s.iter().flat_map(|&i| {
                let w = self.exterior.subfiles.rank(without(s, i)) as Block;
                let weight = move |l| round.weight(i, l) | u8::from(round.leaders[l] == i);
                coded.iter().enumerate().map(move |(l, &coded)| (weight(l), coded + w))
            });
            builder.sum(first + place, terms);
        });
    }
}

impl Code for Mds {
    fn place_cache(&self, builder: &mut Builder, user: u32) {
        let first = builder.lane(self.size.held);
        let subfiles = blocks(0, self.size.subfiles);
        for (row, output) in self.cached_rows(user as usize - 1).into_iter().zip(first..) {
            match subfiles.get(row) {
                Some(&systematic) => builder.map(output, &[systematic], &[1]),
                None => builder.map(output, &subfiles, self.generator.row(row)),
            }
        }
    }

    fn place_key(&self, builder: &mut Builder, first: Block, user: u32, secret: &Secret) {
        if self.size.key_blocks > 0 {
            let pad = pad_row(builder, &self.size.system, &secret.pad);
            let padded = Self::combine(builder, pad, self.size.subfiles);
            let generator = self.generator.select(self.key_rows(user as usize - 1));
            builder.product(&blocks(first, self.size.key_blocks), generator.elements(), &padded);
        }
    }

    fn seating(&self) -> Seating {
        Seating::Distinct { seats: self.size.positions, period: self.size.system.users }
    }

    /// The lowest-numbered absent users fill the empty seats, and ask for nothing.
    fn round(&self, queries: &[&Query]) -> Round {
        let mut users: Vec<usize> = queries.iter().map(|query| query.user as usize - 1).collect();
        let absent = (0..).filter(|user| users.binary_search(user).is_err());
        let fillers: Vec<usize> = absent.take(self.size.positions - users.len()).collect();
        users.extend(fillers);
        users.sort_unstable();
        let mut u = Matrix::zero(self.size.positions, self.size.slots());
        for query in queries {
            let position = users.partition_point(|&user| user < query.user as usize - 1);
            u.row_mut(position).copy_from_slice(&query.vector);
        }
        Round::new(u, users)
    }

    /// The library is first folded down to the leaders' combinations, so that the dense generator
    /// touches `rank` slots' worth of bytes and not N. The rest goes in the cheaper of two orders.
    fn deliver(&self, builder: &mut Builder, first: Block, round: &Round) {
        let Dimensions { subfiles, t, positions, .. } = self.size;
        let fold = |&leader: &usize| {
            let row = delivery_row(builder, round.u.row(leader));
            Self::combine(builder, row, subfiles)
        };
        let led: Vec<Vec<Block>> = round.leaders.iter().map(fold).collect();

        let rank = round.rank();
        let terms = self.size.round_record(rank) as usize * (t + 1);
        let asking = round.u.rows().filter(|row| row.iter().any(|&element| element != 0)).count();
        let combine_first = ((asking - rank) * rank + terms * asking / positions) * subfiles;
        let code_first = rank * (subfiles * subfiles + terms);
        if combine_first <= code_first {
            self.combine_then_code(builder, first, round, &led);
        } else {
            self.code_then_combine(builder, first, round, &led);
        }
    }

    fn decode(
        &self,
        builder: &mut Builder,
        at: DecodeBlocks,
        round: &Round,
        user: u32,
        secret: &Secret,
        demand: &[u8],
    ) {
        let Dimensions { held, key_blocks, subfiles, positions, .. } = self.size;
        let user = user as usize - 1;
        let messages = self.size.round_record(round.rank()) as Block;
        let plain = blocks(at.output, subfiles);
        let cached_rows = self.cached_rows(user);

        if held >= subfiles {
            // The cache alone holds enough coded subfiles of every slot.
            let demand = builder.secret_row(demand);
            let coded = Self::combine(builder, demand, subfiles);
            self.solve(builder, &plain, &cached_rows[..subfiles], &coded);
            return;
        }

        // The round yields coded subfiles of the query's combination ...
        let pivot = round.users.partition_point(|&other| other < user);
        let decoder = Decoder {
            vector: &Vector::unit(pivot, positions),
            cached: &|_, q| {
                let row = self.row_of(round, with(q, pivot));
                cached_rows.partition_point(|&cached| cached < row) as Block
            },
            key: None,
            demand: round.u.row(pivot),
            factor: 1,
            asks_in_bits: false,
        };
        let first = builder.allocate(subfiles);
        self.exterior.decode(builder, at.loaded, first, round, &decoder);
        let coded = blocks(first, subfiles);
        self.solve(builder, &plain, &self.round_rows(round), &coded);

        // ... and the cache and the key yield those of the pad's. The demand is their sum.
        if key_blocks > 0 {
            let pad = builder.secret_row(&secret.pad);
            let mut coded = Self::combine(builder, pad, held);
            coded.extend(blocks(at.loaded + messages, key_blocks));
            self.solve(builder, &plain, &[cached_rows, self.key_rows(user)].concat(), &coded);
        }
    }

    fn key_feed_subfiles(&self) -> Vec<Block> {
        blocks(0, self.size.subfiles)
    }
}
