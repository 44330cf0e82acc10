//! Schemes turn parameters and requests into programs. They never touch bulk data, and do no I/O.
//!
//! `docs/schemes.md` has the mathematics, with the same names: K users, K' active, N slots.

mod alphabet;
mod dimensions;
mod exterior;
mod mds;
mod names;
mod query;
mod rounds;
#[cfg(test)]
mod tests;
mod uncoded;
mod wedge;

pub(crate) use dimensions::Dimensions;
pub(crate) use exterior::Round;
pub use names::{Demands, Scheme};
pub(crate) use query::{Masking, Query, Secret, Ticket};

use crate::program::{Block, Builder, Program};
use crate::{Advice, Error, Result, limits};

/// The model's parameters.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) struct System {
    pub(crate) users: u32,
    pub(crate) active: u32,
    pub(crate) slots: u32,
    pub(crate) demands: Demands,
    pub(crate) private: bool,
}

impl System {
    pub(crate) fn check(&self) -> Result<()> {
        let Self { users, active, slots, .. } = *self;
        if users == 0 || active == 0 || slots == 0 {
            return Err(Error::invalid(format!(
                "users ({users}), active users ({active}) and slots ({slots}) must each be at least 1"
            )));
        }
        if active > users {
            let reason = format!("{active} active users are more than the {users} users");
            return Err(Error::invalid(reason).advising(Advice::FewerActive));
        }
        limits::USERS.check(users.into(), Advice::FewerUsers)?;
        limits::SLOTS.check(slots.into(), Advice::LargerSlots)
    }

    pub(crate) fn check_user(&self, user: u32) -> Result<()> {
        if (1..=self.users).contains(&user) {
            return Ok(());
        }
        Err(Error::invalid(format!("there is no user {user}: users go from 1 to {}", self.users)))
    }

    /// The highest rank that K' padded requests can have.
    pub(crate) fn full_rank(&self) -> u32 {
        // Pads that sum to 1 make every request sum to 0, which costs a dimension.
        let lost = u32::from(self.private && self.demands == Demands::Files);
        self.active.min(self.slots - lost)
    }
}

/// Where a decoder's streamed slots come from.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub(crate) enum Holder {
    Cache,
    Key,
    Broadcast,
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
    fn seating(&self) -> rounds::Seating;

    /// Prepares a round for well-formed queries that [`Code::seating`] admits, in order of user.
    fn round(&self, queries: &[&Query]) -> Round;

    /// Adds the steps that make a round's messages.
    fn deliver(&self, builder: &mut Builder, first: Block, round: &Round);

    /// The program that yields the subfiles of `demand`, a vector over the slots. It loads the
    /// round's messages and then the key's blocks, except for those that stream past as slots.
    fn decode(&self, round: &Round, user: u32, secret: &Secret, demand: &[u8]) -> Program;
}

/// Builds the code that `dimensions` describes.
pub(crate) fn code(dimensions: &Dimensions) -> Box<dyn Code> {
    match dimensions.scheme {
        Scheme::Mds => Box::new(mds::Mds::new(dimensions)),
        Scheme::Uncoded => Box::new(uncoded::Uncoded(*dimensions)),
        Scheme::Wedge | Scheme::SingleMessage | Scheme::PrivacyKeys | Scheme::VirtualUsers => {
            Box::new(wedge::Wedge::new(dimensions))
        }
    }
}

/// The `count` blocks from `first` on.
fn blocks(first: Block, count: usize) -> Vec<Block> {
    (first..first + count as Block).collect()
}
