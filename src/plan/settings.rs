//! What a caller chooses about a placement.

use super::Popularity;
use crate::catalog::Grouping;
use crate::catalog::crowds::LARGE_CROWD;
use crate::packing::{Packing, Size, Survey};
use crate::scheme::{Demands, Scheme, System};
use crate::{Advice, Error, Globs, Result, limits};

/// How large the caches are.
#[derive(Clone, Copy, PartialEq, Debug)]
#[non_exhaustive]
pub enum Memory {
    /// The scheme's corner point at this t.
    T(u32),
    /// The shortest broadcast for which a cache's folder, with its keys and its catalog, stays
    /// within this size. Slots are split between two corner points where that helps. It leaves room
    /// for as many keys as the largest file has slots.
    Cache(Size),
}

/// Into how many tiers a library is divided. A tier has the files of similar size, in slots of its
/// own. Small files then cost less, but a request shows which tier its file is in.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default)]
#[non_exhaustive]
pub enum Tiering {
    /// One tier, so that a request shows nothing.
    #[default]
    One,
    /// As many tiers as repay their number. Under [`Memory::Cache`], files may be pinned too.
    Auto,
    /// This many tiers, or fewer if more would save nothing or would leave too small a crowd.
    AtMost(u32),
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
    /// How many keys of each tier a new cache gets; a request spends one for each slot of its file.
    /// The default is 1.
    pub keys: u32,
    /// Whether a new cache in a site's folder gets more keys than that, if the largest file needs
    /// more. By default it does not.
    pub keys_for_any_file: bool,
    /// What users may ask for. The default is anything.
    pub demands: Demands,
    /// Whether demands are hidden, as they are by default.
    pub private: bool,
    /// How files go into slots.
    pub packing: Packing,
    /// The files to leave out of the library. A site on disk remembers them. The default is none.
    pub exclude: Globs,
    /// Into how many tiers the files are divided. The default is one.
    pub tiers: Tiering,
    /// The fewest files that a tier may have, with a bundle counting as one. The default is 16.
    pub min_crowd: u32,
    /// The files that each cache keeps whole. The default is none.
    pub pin: Globs,
    /// The folders that each lie in one slot, so that one request brings all their files. The
    /// default is none.
    pub bundle: Globs,
    /// How often each file is asked for. Unless it is empty, as by default, a [`Memory::Cache`] is
    /// shared out by it, and popular files may be pinned.
    pub popularity: Popularity,
}

impl Settings {
    /// Settings for `users` users, of whom `active` are served at a time.
    pub fn new(users: u32, active: u32, memory: Memory) -> Self {
        Self {
            users,
            active,
            memory,
            scheme: None,
            keys: 1,
            keys_for_any_file: false,
            demands: Default::default(),
            private: true,
            packing: Default::default(),
            exclude: Default::default(),
            tiers: Default::default(),
            min_crowd: LARGE_CROWD as u32,
            pin: Default::default(),
            bundle: Default::default(),
            popularity: Default::default(),
        }
    }

    /// Whether they ask for nothing that the first version of the formats lacks.
    pub(super) fn is_plain(&self) -> bool {
        self.tiers == Tiering::One
            && self.pin.is_empty()
            && self.bundle.is_empty()
            && self.popularity.is_empty()
    }

    pub(super) fn check_tiers(&self) -> Result<()> {
        match (self.tiers, self.packing) {
            (Tiering::AtMost(0), _) => Err(Error::invalid("a library needs at least one tier")),
            (Tiering::Auto | Tiering::AtMost(_), Packing::SlotSize(_)) => {
                Err(Error::invalid("tiers choose their own slot sizes, so none can be given"))
            }
            _ => Ok(()),
        }
    }

    /// The keys of each tier that a cache must be able to hold, if it is to ask for any file.
    pub(super) fn keys_to_hold(&self, survey: &Survey) -> u32 {
        self.keys.max(survey.largest_file_slots).max(1)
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

    /// These settings with the patterns that a site was placed with.
    pub(super) fn grouped_as(&self, grouping: &Grouping) -> Result<Self> {
        let pin = Globs::new(&grouping.pin_patterns)?;
        let bundle = Globs::new(&grouping.bundle_patterns)?;
        Ok(Self { pin, bundle, ..self.clone() })
    }
}
