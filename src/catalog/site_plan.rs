//! What a site remembers of the planner's choices, and the classes that requests are padded to.

use std::time::Duration;

use super::name::Name;
use super::tiers::Tiers;
use super::{Catalog, CatalogFile, bundles, files_under};
use crate::storage::fields::Writer;
use crate::{Error, Result, limits};

/// A far later deadline would overflow a clock.
pub(crate) const LATEST_DEADLINE: Duration = Duration::from_secs(1_000_000);

/// What the planner chose for a site, beyond its layout. Updates leave it as it is.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct SitePlan {
    /// The most that a user stores.
    pub cache_bytes: u64,
    /// How long the origin may keep a request waiting for others, in whole milliseconds.
    pub deadline: Duration,
    /// The keys that a user stocks, for each tier but that of the pinned files.
    pub keys: Vec<u32>,
    /// In a *pool*, the numbers of slots that requests are padded to, in rising order. It is empty
    /// for any other site.
    pub classes: Vec<u32>,
    /// The files and bundles that make up the crowd of a larger class than they need, each with that
    /// class. In order of name.
    pub(crate) raised: Vec<(Name, u32)>,
}

impl SitePlan {
    /// The slots that a request asks for, if its file or bundle lies in so many.
    pub(crate) fn padded(&self, name: &Name, slots: usize) -> usize {
        let class = self.classes.partition_point(|&class| (class as usize) < slots);
        let least = self.classes.get(class).map_or(slots, |&class| class as usize);
        match self.raised.binary_search_by(|(raised, _)| raised.cmp(name)) {
            Ok(index) => least.max(self.raised[index].1 as usize),
            Err(_) => least,
        }
    }

    pub(super) fn check(&self, tiers: &Tiers) -> Result<()> {
        let sent = tiers.iter().filter(|layout| !layout.is_pinned()).count();
        let is_class = |slots: &u32| self.classes.binary_search(slots).is_ok();
        let sound = tiers[0].tiered
            && self.deadline <= LATEST_DEADLINE
            && self.keys.len() == sent
            && self.keys.iter().map(|&keys| u64::from(keys)).sum::<u64>() <= limits::KEYS.most
            && (self.classes.is_empty() || sent == 1)
            && self.classes.is_sorted_by(|a, b| a < b)
            && self.classes.iter().all(|&it| (1..=limits::EXTENTS.most).contains(&it.into()))
            && self.raised.is_sorted_by(|a, b| a.0 < b.0)
            && self.raised.iter().all(|(_, class)| is_class(class));
        if sound { Ok(()) } else { Err(Error::invalid("its plan does not go with its tiers")) }
    }

    pub(super) fn write(&self, fields: &mut Writer) {
        fields.u64(self.cache_bytes).u64(self.deadline.as_millis() as u64);
        for numbers in [&self.keys, &self.classes] {
            fields.list(numbers, |fields, &number| _ = fields.u32(number));
        }
        fields.list(&self.raised, |fields, (name, class)| {
            fields.bytes(name.as_bytes()).u32(*class);
        });
    }

    /// The slots that a request for each file asks for. The files of a bundle all have its class.
    pub(super) fn requests(
        &self,
        tiers: &Tiers,
        bundles: &[Name],
        files: &[CatalogFile],
    ) -> Vec<u32> {
        let mut requests: Vec<u32> =
            files.iter().map(|file| self.padded(&file.name, file.slots()) as u32).collect();
        for bundle in bundles {
            let members = files_under(bundle, files);
            let slots = bundles::slots_of(tiers, &files[members.clone()]).len();
            requests[members].fill(self.padded(bundle, slots) as u32);
        }
        for (request, file) in requests.iter_mut().zip(files) {
            if tiers.of_slot(file.extents[0].slot).is_pinned() {
                *request = 1;
            }
        }
        requests
    }
}

impl Catalog {
    /// What the planner chose, if it was the planner that chose.
    pub fn plan(&self) -> Option<&SitePlan> {
        self.grouping().plan.as_ref()
    }

    /// How many slots a request for one of its files asks for, and so how many keys it spends. In a
    /// pool that is the file's class, and otherwise the slots that the file lies in.
    pub fn request_slots(&self, file: &CatalogFile) -> usize {
        if self.classes().is_empty() {
            return file.slots();
        }
        let index = self.files().binary_search_by(|own| own.name.cmp(&file.name));
        index.map_or(file.slots(), |index| self.0.padded_requests[index] as usize)
    }

    pub(crate) fn request_slots_of_bundle(&self, index: usize) -> usize {
        let slots = self.slots_of_bundle(index);
        match self.plan() {
            Some(plan) if !self.tiers().of_slot(slots[0]).is_pinned() => {
                plan.padded(&self.grouping().bundles[index], slots.len())
            }
            _ => slots.len(),
        }
    }

    pub(crate) fn classes(&self) -> &[u32] {
        self.plan().map_or(&[], |plan| &plan.classes)
    }
}
