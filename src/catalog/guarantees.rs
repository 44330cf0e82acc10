//! What a user relies on in a catalog, and which later catalogs keep to that.

use serde::{Deserialize, Serialize};

use super::Catalog;
use super::crowds::{Crowds, LARGE_CROWD};
use super::layout::Layout;
use crate::scheme::{Demands, System};
use crate::{Advice, Error, Result};

/// What a user relies on in a catalog.
///
/// A [`Cache`](crate::Cache) holds its later editions to these by itself. A program that replaces
/// its cache at a server's word should store them, and check the next catalog against them.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Guarantees {
    /// Whether demands are hidden.
    pub private: bool,
    /// What may be asked for, and so what a request might be.
    pub demands: Demands,
    /// The number of users.
    pub users: u32,
    /// The fewest files that a request for one slot, or for a class of a pool, hides among, counted up to 16.
    pub crowd: u32,
}

impl Guarantees {
    /// The stronger of the two in each respect.
    #[must_use]
    pub fn joined(self, other: Self) -> Self {
        let is_wider = breadth(other.demands) > breadth(self.demands);
        Self {
            private: self.private || other.private,
            demands: if is_wider { other.demands } else { self.demands },
            users: self.users.max(other.users),
            crowd: self.crowd.max(other.crowd),
        }
    }

    /// Fails with [`Error::Weakened`] if `catalog` has no privacy where these have, narrower
    /// demands, fewer users, or less than half of a crowd of four or more.
    pub fn expect_kept_by(&self, catalog: &Catalog) -> Result<()> {
        const FILE: &str = "the catalog";
        let System { private, demands, users, .. } = catalog.layout().system;
        if !self.private {
            return Ok(());
        }
        if !private {
            return Err(Error::weakened(FILE, NO_PRIVACY));
        }
        let reason = if breadth(demands) < breadth(self.demands) {
            format!("it narrows the demands from \"{}\" to \"{demands}\"", self.demands)
        } else if users < self.users {
            format!("it has {users} users, where there were {}", self.users)
        } else {
            return self.expect_crowd_in(catalog, FILE);
        };
        Err(Error::weakened(FILE, reason).advising(Advice::AllowWeakerCatalog))
    }

    /// Files come and go, and a crowd that may not shrink at all would let one removal stop every
    /// user. Half is measured from the largest that the crowd has been, so steps do not add up.
    pub(crate) fn expect_crowd_in(&self, catalog: &Catalog, file: &str) -> Result<()> {
        let crowds = Crowds::of(catalog);
        let least = self.crowd.div_ceil(2) as usize;
        let is_guarded = self.private && self.crowd >= LEAST_GUARDED && !crowds.is_whole_library;
        match crowds.smallest() {
            Some(crowd) if is_guarded && crowd.files < least => {
                let reason = format!(
                    "a request of {crowd} would hide among only {} file(s), where each had {} or \
                     more",
                    crowd.files, self.crowd
                );
                Err(Error::weakened(file, reason).advising(Advice::AllowWeakerCatalog))
            }
            _ => Ok(()),
        }
    }

    /// The crowd to hold later editions to, once `catalog` has kept to this one.
    pub(crate) fn crowd_after(&self, catalog: &Catalog) -> u32 {
        let own = catalog.guarantees().crowd;
        if Crowds::of(catalog).is_whole_library { own } else { own.max(self.crowd) }
    }
}

/// A smaller crowd is lost by any one removal, and never hid much.
const LEAST_GUARDED: u32 = 4;
const NO_PRIVACY: &str = "it has no privacy, so requests would show what they ask for";

fn breadth(demands: Demands) -> u8 {
    match demands {
        Demands::Files => 0,
        Demands::Binary => 1,
        Demands::Any => 2,
    }
}

impl Catalog {
    /// What a user who takes this catalog relies on.
    pub fn guarantees(&self) -> Guarantees {
        let System { private, demands, users, .. } = self.layout().system;
        let crowd = Crowds::of(self).smallest().map_or(0, |crowd| crowd.files.min(LARGE_CROWD));
        Guarantees { private, demands, users, crowd: crowd as u32 }
    }

    /// Checks that `later`, which `file` brought as another edition of this placement, differs only
    /// as updates make editions differ. Anyone can list this catalog among a new one's earlier ones.
    pub(crate) fn expect_same_model(&self, later: &Self, file: &str) -> Result<()> {
        let then = self.layout().system;
        let now = later.layout().system;
        let largest = later.sent_tiers().map(Layout::slot_bytes).max();
        let mut spanning = later.files().iter().filter(|it| it.slots() > 1);
        let reason = if then.private && !now.private {
            NO_PRIVACY
        } else if then != (System { slots: then.slots, ..now }) {
            "it changes the privacy, the demands or the users"
        } else if !self.has_tiers_like(later) {
            "it changes the tiers or their schemes"
        } else if self.plan() != later.plan() {
            "it changes the classes or the stock of keys"
        } else if spanning.any(|it| Some(later.tier_of(it).slot_bytes()) != largest) {
            "it spreads a file over small slots, where their number would show"
        } else {
            return Ok(());
        };
        let reason = format!("{reason}. No update does that, so it is forged");
        Err(Error::weakened(file, reason))
    }

    fn sent_tiers(&self) -> impl Iterator<Item = &Layout> {
        self.tiers().iter().filter(|layout| !layout.is_pinned())
    }

    fn has_tiers_like(&self, other: &Self) -> bool {
        let shape = |layout: &Layout| -> Vec<_> {
            layout.parts().iter().map(|part| (part.scheme(), part.t(), part.striping)).collect()
        };
        self.layout().tiered == other.layout().tiered
            && self.sent_tiers().map(shape).eq(other.sent_tiers().map(shape))
    }
}
