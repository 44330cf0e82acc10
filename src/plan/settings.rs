//! What a caller chooses about a placement.

use super::{Popularity, Workload};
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
    /// As many tiers as repay their number. Under [`Memory::Cache`], files may be pinned too. The
    /// [planner](Settings::planner) takes one *pool* of small slots instead where that is cheaper, and a
    /// request then shows its size class.
    Auto,
    /// This many tiers, or fewer if more would save nothing or would leave too small a crowd.
    AtMost(u32),
}

/// What the planner must keep to where it chooses the settings. The default is nothing.
#[derive(Clone, Copy, PartialEq, Debug, Default)]
#[non_exhaustive]
pub struct Planner {
    /// The corner point of every tier.
    pub t: Option<u32>,
    /// The most cores that the origin may need.
    pub origin_cores: Option<f64>,
}

/// The parameters of a placement. Start from [`Settings::planned`] or [`Settings::new`], and change
/// fields as needed.
#[derive(Clone, PartialEq, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// K, the number of users.
    pub users: u32,
    /// K', the number of users that one round of a broadcast serves. The [planner](Self::planner)
    /// ignores it.
    pub active: u32,
    /// How large the caches are.
    pub memory: Memory,
    /// `None`, the default, is `wedge` for [`Memory::T`], and any scheme for [`Memory::Cache`].
    pub scheme: Option<Scheme>,
    /// How many keys of each tier a new cache gets; a request spends one for each slot of its file.
    /// The default is 1.
    pub keys: u32,
    /// Whether a new cache in a site's folder gets more keys than that, if the largest file needs
    /// more. By default it does not. With the [planner](Self::planner) it does, and gets as many as
    /// the planner chooses.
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
    /// The fewest files that a tier or a class may have, with a bundle counting as one. The default is 16.
    pub min_crowd: u32,
    /// The files that each cache keeps whole. The default is none.
    pub pin: Globs,
    /// The folders that each lie in one slot, so that one request brings all their files. The
    /// default is none.
    pub bundle: Globs,
    /// How often each file is asked for. Unless it is empty, as by default, a [`Memory::Cache`] is
    /// shared out by it, and popular files may be pinned.
    pub popularity: Popularity,
    /// With this, K', t, the slots, the pins and the stock of keys are chosen so that the total
    /// traffic is least, key feeds included. It needs a [`Memory::Cache`], and the site remembers
    /// that as its budget.
    pub planner: Option<Planner>,
    /// The requests that the planner chooses for, and that a plan has a forecast of. Without it the
    /// planner [assumes one](Workload::assumed_for).
    pub workload: Option<Workload>,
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
            planner: None,
            workload: None,
        }
    }

    /// Settings for `users` users who ask for files, and who each store up to `cache`. The
    /// [planner](Self::planner) chooses the rest.
    ///
    /// ```
    /// use veilcast::planning::{Size, Workload};
    /// use veilcast::{Library, Settings};
    ///
    /// let library = Library::from_files((0..100).map(|n| (format!("{n}"), vec![0; 100_000])))?;
    /// let mut settings = Settings::planned(256, Size::Share(0.25));
    /// settings.workload = Some(Workload::steady(300.0));
    /// let forecast = library.plan(&settings)?.forecast.unwrap();
    /// assert!(forecast.total < forecast.lru);
    /// # Ok::<(), veilcast::Error>(())
    /// ```
    pub fn planned(users: u32, cache: Size) -> Self {
        Self {
            keys_for_any_file: true,
            demands: Demands::Files,
            planner: Some(Planner::default()),
            ..Self::new(users, 1, Memory::Cache(cache))
        }
    }

    /// The one that is given, or else the one that the planner assumes.
    pub(super) fn expected_workload(&self) -> Option<Workload> {
        self.workload.clone().or_else(|| self.planner.map(|_| Workload::assumed_for(self.users)))
    }

    /// The corner point of every tier, if it is given.
    pub(super) fn t(&self) -> Option<u32> {
        match self.memory {
            Memory::T(t) => Some(t),
            Memory::Cache(_) => self.planner?.t,
        }
    }

    pub(super) fn chooses_keys(&self) -> bool {
        self.planner.is_some() && self.keys_for_any_file
    }

    /// Whether they ask for nothing that the first version of the formats lacks.
    pub(super) fn is_plain(&self) -> bool {
        self.tiers == Tiering::One
            && self.pin.is_empty()
            && self.bundle.is_empty()
            && self.popularity.is_empty()
            && self.planner.is_none()
    }

    pub(super) fn check(&self) -> Result<()> {
        self.checked_system(1)?;
        self.expected_workload().as_ref().map_or(Ok(()), Workload::check)?;
        if let Some(Planner { origin_cores, .. }) = self.planner {
            if !matches!(self.memory, Memory::Cache(_)) {
                return Err(Error::invalid("the planner needs the size of a cache"));
            }
            if origin_cores.is_some_and(|cores| cores.is_nan() || cores <= 0.0) {
                return Err(Error::invalid("an origin needs more than zero cores"));
            }
        }
        match (self.tiers, self.packing) {
            (Tiering::Auto, Packing::SlotSize(_)) if self.planner.is_some() => Ok(()),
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
