//! Schemes turn parameters and requests into programs. They never touch bulk data, and do no I/O.
//!
//! `docs/schemes.md` has the mathematics, with the same names: K users, K' active, N slots. A
//! scheme is a [`Design`], which states its sizes, and a [`Code`], which makes its programs. Only
//! this file lists the schemes.

mod alphabet;
mod design;
mod dimensions;
mod exterior;
mod formula;
mod mds;
mod names;
mod query;
mod rounds;
mod system;
#[cfg(test)]
mod tests;
mod uncoded;
mod wedge;

use serde::{Deserialize, Serialize};

use design::Design;
pub(crate) use design::{Formulas, QueryKind};
pub(crate) use dimensions::{Dimensions, Holder};
pub(crate) use exterior::Round;
pub(crate) use formula::{Formula, Population};
use names::names;
pub(crate) use query::{Masking, Query, QueryForm, Secret, Ticket};
pub(crate) use rounds::Seating;
pub use system::Demands;
pub(crate) use system::System;

use crate::program::{Block, Builder};
use crate::{Advice, Error, Result};

/// A way to fill caches and serve requests. `docs/schemes.md` compares them.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// The exterior power of an MDS code: as good as knowing who will be active, at every t.
    #[default]
    Wedge,
    /// Theorem 3 of the paper: subfiles coded with an MDS code.
    Mds,
    /// Theorem 4: large caches and a broadcast of one subfile.
    SingleMessage,
    /// Theorem 2: the classic private scheme, with offline users asking for nothing.
    PrivacyKeys,
    /// Theorem 1: each user hides among virtual users who ask for everything else.
    VirtualUsers,
    /// Send the whole library (t = 0), or cache it all (t = 1).
    Uncoded,
}

names!(
    Scheme,
    "scheme",
    Wedge = "wedge",
    Mds = "mds",
    SingleMessage = "single-message",
    PrivacyKeys = "privacy-keys",
    VirtualUsers = "virtual-users",
    Uncoded = "uncoded"
);

impl Scheme {
    /// Its two points, sending everything and caching everything, end every scheme's curve.
    pub(crate) const BASELINE: Self = Self::Uncoded;

    pub(crate) fn design(self) -> &'static Design {
        match self {
            Self::Wedge => &wedge::WEDGE,
            Self::Mds => &mds::MDS,
            Self::SingleMessage => &wedge::SINGLE_MESSAGE,
            Self::PrivacyKeys => &wedge::PRIVACY_KEYS,
            Self::VirtualUsers => &wedge::VIRTUAL_USERS,
            Self::Uncoded => &uncoded::UNCODED,
        }
    }

    /// The value that t must have with this many active users, for a scheme that has only one.
    pub fn only_t(self, active: u32) -> Option<u32> {
        self.design().only_t.map(|only_t| only_t(active))
    }

    /// How many code vectors the scheme has, if users can outnumber them. Users whose numbers
    /// differ by a multiple of this have the same vector, and cannot share a round.
    pub fn code_vectors(self) -> Option<u32> {
        self.design().code_vectors
    }

    /// Refuses a system for which the scheme has no points at all.
    pub(crate) fn check(self, system: &System) -> Result<()> {
        if self.design().is_defined(system) {
            return Ok(());
        }
        let reason = format!("{self} exists only to hide demands");
        Err(Error::invalid(reason).advising(Advice::PrivacyOrWedge))
    }
}

/// Builds the code that `size` describes.
pub(crate) fn code(size: &Dimensions) -> Box<dyn Code> {
    match size.scheme {
        Scheme::Wedge | Scheme::SingleMessage => Box::new(wedge::Wedge::with_powers(size)),
        Scheme::Mds => Box::new(mds::Mds::new(size)),
        Scheme::PrivacyKeys => Box::new(wedge::Wedge::with_own_positions(size)),
        Scheme::VirtualUsers => Box::new(wedge::Wedge::with_secret_positions(size)),
        Scheme::Uncoded => Box::new(uncoded::Uncoded(*size)),
    }
}

/// One scheme at one t, for one system.
///
/// Each of its products is a record of the size that [`Dimensions`] states. A record with blocks
/// for each slot goes out through a new lane; any other goes into the workspace from `first` on.
pub(crate) trait Code: Send + Sync {
    /// Adds the steps that make a user's cache.
    fn place_cache(&self, builder: &mut Builder, user: u32);

    /// Adds the steps that make one key.
    fn place_key(&self, builder: &mut Builder, first: Block, user: u32, secret: &Secret);

    /// Which users can share a round.
    fn seating(&self) -> Seating;

    /// Prepares a round for well-formed queries that [`Code::seating`] admits, in order of user.
    fn round(&self, queries: &[&Query]) -> Round;

    /// Adds the steps that make a round's messages.
    fn deliver(&self, builder: &mut Builder, first: Block, round: &Round);

    /// Adds the steps that yield the subfiles of `demand`, a vector over the slots.
    fn decode(
        &self,
        builder: &mut Builder,
        at: DecodeBlocks,
        round: &Round,
        user: u32,
        secret: &Secret,
        demand: &[u8],
    );

    /// The subfiles that a feed for keys carries, in ascending order. Each block of a cache must be
    /// one of the others, plus multiples of these.
    fn key_feed_subfiles(&self) -> Vec<Block>;
}

/// Where one decoding has its inputs and its result in the workspace.
#[derive(Clone, Copy)]
pub(crate) struct DecodeBlocks {
    /// The first of [`Dimensions::loaded_blocks`]: the round's messages, and then the key's blocks.
    pub(crate) loaded: Block,
    /// The first subfile of the result.
    pub(crate) output: Block,
}

/// The `count` blocks from `first` on.
fn blocks(first: Block, count: usize) -> Vec<Block> {
    (first..first + count as Block).collect()
}
