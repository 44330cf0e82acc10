//! What a caller chooses about a placement.

use super::{Packing, Size};
use crate::scheme::{Demands, Scheme, System};
use crate::{Advice, Globs, Result, limits};

/// How large the caches are.
#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
pub enum Memory {
    /// The scheme's corner point at this t.
    T(u32),
    /// The shortest broadcast for which a cache's folder, with its keys and its catalog, stays
    /// within this size. Slots are split between two corner points where that helps.
    Cache(Size),
}

/// The parameters of a placement. Start from [`Settings::new`], and change fields as needed.
#[derive(Clone, PartialEq, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// K, the number of users.
    pub users: u32,
    /// K', the number of users that one round of a broadcast serves.
    pub active: u32,
    /// How large the caches are.
    pub memory: Memory,
    /// `None`, the default, is `wedge` for [`Memory::T`], and any scheme for [`Memory::Cache`].
    pub scheme: Option<Scheme>,
    /// How many keys a new cache gets; a request spends one. The default is 1.
    pub keys: u32,
    /// What users may ask for. The default is anything.
    pub demands: Demands,
    /// Whether demands are hidden, as they are by default.
    pub private: bool,
    /// How files go into slots.
    pub packing: Packing,
    /// The files to leave out of the library. A site on disk remembers them. The default is none.
    pub exclude: Globs,
    /// The files to keep whole in every cache. The default is none.
    pub pin: Globs,
    /// The folders that each lie in one slot, so that one request brings one whole. The default is
    /// none.
    pub bundle: Globs,
}

impl Settings {
    /// Settings for `users` users, of whom `active` are served at a time.
    pub fn new(users: u32, active: u32, memory: Memory) -> Self {
        let (demands, packing, exclude, pin, bundle) = Default::default();
        Self {
            users,
            active,
            memory,
            scheme: None,
            keys: 1,
            demands,
            private: true,
            packing,
            exclude,
            pin,
            bundle,
        }
    }

    pub(crate) fn system(&self, slots: u32) -> System {
        let Self { users, active, demands, private, .. } = *self;
        System { users, active, slots, demands, private }
    }

    /// The system, after the checks that do not depend on the scheme.
    pub(super) fn checked_system(&self, slots: u32) -> Result<System> {
        let system = self.system(slots);
        system.check()?;
        limits::KEYS.check(self.keys.into(), Advice::FewerKeys)?;
        Ok(system)
    }
}
