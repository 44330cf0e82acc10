//! The model that every scheme serves.

use serde::{Deserialize, Serialize};

use super::names::names;
use crate::{Advice, Error, Result, limits};

/// What users may ask for.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Demands {
    /// Files, and any linear combination of them over GF(2^8).
    #[default]
    Any,
    /// Files, and XORs of them.
    Binary,
    /// Files alone. The broadcast is shorter where there are no more slots than active users.
    Files,
}

names!(Demands, "demand alphabet", Any = "any", Binary = "binary", Files = "files");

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
