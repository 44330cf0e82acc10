//! `wedge`, and the three schemes of the paper that are the same code with other vectors.

use super::design::{Design, QueryKind};
use super::exterior::{Decoder, Exterior, Round, Vector, pad_row};
use super::formula::Population;
use super::rounds::Seating;
use super::{Code, DecodeBlocks, Demands, Dimensions, Holder, Query, Secret, alphabet};
use crate::field::{self, Matrix};
use crate::limits::CODE_VECTORS;
use crate::program::{Block, Builder};

pub(super) const WEDGE: Design = Design {
    positions: |system| Population::of(system.active),
    own_excess: |system, _| CODE_VECTORS.excess(system.active.into()),
    code_vectors: Some(CODE_VECTORS.most as u32),
    caches_lack_the_same: true,
    ..Design::CLASSIC
};

pub(super) const SINGLE_MESSAGE: Design =
    Design { only_t: Some(|active| active.saturating_sub(1)), ..WEDGE };

pub(super) const PRIVACY_KEYS: Design = Design::CLASSIC;

pub(super) const VIRTUAL_USERS: Design = Design {
    query: QueryKind::Shift,
    positions: |system| alphabet::population(system, system.users),
    ..Design::CLASSIC
};

pub(super) struct Wedge {
    size: Dimensions,
    vectors: Vectors,
    exterior: Exterior,
}

/// How users get their code vectors.
#[derive(Clone, Copy)]
enum Vectors {
    /// The powers of the user's point: `wedge`, and Theorem 4 at t = K' - 1.
    Powers,
    /// A position for each user: Theorem 2.
    OwnPosition,
    /// A secret one of the user's `alphabet` positions: Theorem 1.
    SecretPosition { alphabet: usize },
}

/// Users 256 apart share a point, and so never share a round.
fn point(user: u32) -> u8 {
    (user - 1) as u8
}

impl Wedge {
    pub(super) fn with_powers(size: &Dimensions) -> Self {
        Self::new(size, Vectors::Powers)
    }

    pub(super) fn with_own_positions(size: &Dimensions) -> Self {
        Self::new(size, Vectors::OwnPosition)
    }

    pub(super) fn with_secret_positions(size: &Dimensions) -> Self {
        Self::new(size, Vectors::SecretPosition { alphabet: alphabet::size(&size.system) as usize })
    }

    fn new(size: &Dimensions, vectors: Vectors) -> Self {
        Self { size: *size, vectors, exterior: Exterior::new(size.positions, size.t) }
    }

    fn vector(&self, user: u32, secret: &Secret) -> Vector {
        let index = user as usize - 1;
        let positions = self.size.positions;
        match self.vectors {
            Vectors::Powers => {
                Vector { pivot: 0, elements: field::powers(point(user)).take(positions).collect() }
            }
            Vectors::OwnPosition => Vector::unit(index, positions),
            Vectors::SecretPosition { alphabet } => {
                Vector::unit(index * alphabet + *secret.position as usize, positions)
            }
        }
    }

    /// Interpolates: u is the inverse of the users' Vandermonde matrix, times their queries.
    fn round_of_powers(&self, queries: &[&Query]) -> Round {
        let points = queries.iter().map(|query| point(query.user));
        let solver = Matrix::vandermonde(points, queries.len()).inverse();
        let mut weights = solver.expect("the seating keeps points distinct");
        for _ in queries.len()..self.size.positions {
            weights.push_row(&vec![0; queries.len()]);
        }
        let vectors =
            Matrix::from_rows(self.size.slots(), queries.iter().map(|query| &query.vector));
        let round = Round::new(weights.times(&vectors), Vec::new());
        // One key with a pad of bytes is enough to send its round the general way.
        let mixed_from = field::all_bits(vectors.elements()).then_some((weights, vectors));
        Round { mixed_from, ..round }
    }

    fn hold(&self, builder: &mut Builder, user: u32, secret: &Secret) {
        let first = builder.lane(self.size.held);
        self.exterior.cache(builder, first, &self.vector(user, secret));
    }
}

impl Code for Wedge {
    fn place_cache(&self, builder: &mut Builder, user: u32) {
        if self.size.holder() == Holder::Cache {
            self.hold(builder, user, &Secret::default());
        }
    }

    fn place_key(&self, builder: &mut Builder, first: Block, user: u32, secret: &Secret) {
        if self.size.holder() == Holder::Key {
            self.hold(builder, user, secret);
        } else if self.size.key_blocks > 0 {
            let pad = pad_row(builder, &self.size.system, &secret.pad);
            self.exterior.key(builder, first, self.vector(user, secret).pivot, pad);
        }
    }

    fn seating(&self) -> Seating {
        let users = self.size.system.users;
        match self.vectors {
            Vectors::Powers => {
                Seating::Distinct { seats: self.size.positions, period: CODE_VECTORS.most as u32 }
            }
            _ => Seating::Distinct { seats: users as usize, period: users },
        }
    }

    /// Solves sum over i of v[i] u[i] = q for each user, with the free unknowns at zero.
    fn round(&self, queries: &[&Query]) -> Round {
        let mut u = Matrix::zero(self.size.positions, self.size.slots());
        match self.vectors {
            Vectors::Powers => return self.round_of_powers(queries),
            Vectors::OwnPosition => {
                for query in queries {
                    u.row_mut(query.user as usize - 1).copy_from_slice(&query.vector);
                }
            }
            Vectors::SecretPosition { alphabet } => {
                for query in queries {
                    for place in 0..alphabet {
                        let index = (place + query.shift as usize) % alphabet;
                        u.row_mut((query.user as usize - 1) * alphabet + place)
                            .copy_from_slice(&alphabet::demand(&self.size.system, index));
                    }
                }
            }
        }
        Round::new(u, Vec::new())
    }

    fn deliver(&self, builder: &mut Builder, first: Block, round: &Round) {
        self.exterior.deliver(builder, first, round);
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
        let messages = self.size.round_record(round.rank()) as Block;
        let decoder = Decoder {
            vector: &self.vector(user, secret),
            cached: &|rank, _| rank as Block,
            key: (self.size.key_blocks > 0).then_some(at.loaded + messages),
            demand,
            factor: match self.vectors {
                Vectors::SecretPosition { .. } => alphabet::locate(&self.size.system, demand).1,
                _ => 1,
            },
            asks_in_bits: self.size.system.demands != Demands::Any,
        };
        self.exterior.decode(builder, at.loaded, at.output, round, &decoder);
    }

    fn key_feed_subfiles(&self) -> Vec<Block> {
        let shared_pivot = matches!(self.vectors, Vectors::Powers).then_some(0);
        let mut sent = Vec::new();
        self.exterior.subfiles.for_each(|rank, set| {
            sent.extend(
                shared_pivot.is_none_or(|pivot| !set.contains(&pivot)).then_some(rank as Block),
            );
        });
        sent
    }
}
