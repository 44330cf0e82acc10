//! `uncoded`: the whole library is sent (t = 0) or cached (t = 1), so no demand is ever stated.
//! Memory sharing between the two gives the line R = N - M.

use super::design::{Design, QueryKind};
use super::exterior::Round;
use super::formula::{Formula, Population};
use super::rounds::Seating;
use super::{Code, DecodeBlocks, Dimensions, Holder, Query, Secret, blocks};
use crate::field::Matrix;
use crate::program::{Block, Builder};

/// With one position, a slot is one subfile, which t = 1 holds and t = 0 sends.
pub(super) const UNCODED: Design = Design {
    query: QueryKind::Blank,
    positions: |_| Population::of(1),
    round: |system, position, _| Formula::LargerSubsetsWithAny(position, 1) * system.slots,
    caches_lack_the_same: true,
    ..Design::CLASSIC
};

pub(super) struct Uncoded(pub(super) Dimensions);

impl Uncoded {
    fn copy_slots_if(&self, holder: Holder, builder: &mut Builder) {
        if self.0.holder() == holder {
            let lane = builder.lane(1);
            builder.map(lane, &[0], &[1]);
        }
    }
}

impl Code for Uncoded {
    fn place_cache(&self, builder: &mut Builder, _user: u32) {
        self.copy_slots_if(Holder::Cache, builder);
    }

    fn place_key(&self, _builder: &mut Builder, _first: Block, _user: u32, _secret: &Secret) {}

    fn seating(&self) -> Seating {
        Seating::Everyone
    }

    fn round(&self, _queries: &[&Query]) -> Round {
        Round::new(Matrix::zero(0, 0), Vec::new())
    }

    fn deliver(&self, builder: &mut Builder, _first: Block, _round: &Round) {
        self.copy_slots_if(Holder::Broadcast, builder);
    }

    fn decode(
        &self,
        builder: &mut Builder,
        at: DecodeBlocks,
        _round: &Round,
        _user: u32,
        _secret: &Secret,
        demand: &[u8],
    ) {
        let row = builder.secret_row(demand);
        builder.fold(at.output, row, 0);
    }

    fn key_feed_subfiles(&self) -> Vec<Block> {
        blocks(0, self.0.key_feed_blocks())
    }
}
