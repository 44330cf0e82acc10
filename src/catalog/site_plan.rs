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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::planning::Tiering;
    use crate::{Engine, Library, Packing, Settings, Size};

    /// Sixteen files of one slot, and sixteen of three.
    fn pool() -> Catalog {
        let file = |n: usize| (format!("f{n:02}"), vec![1; if n < 16 { 10 } else { 30 }]);
        let mut settings = Settings::planned(4, Size::Bytes(1 << 20));
        settings.tiers = Tiering::Auto;
        settings.packing = Packing::SlotSize(Size::Bytes(10));
        settings.planner.as_mut().unwrap().t = Some(0);
        // Far too large a crowd leaves nothing to pin.
        settings.min_crowd = 32;
        let library = Library::from_files((0..32).map(file)).unwrap();
        let catalog = Engine::new().prepare(&library, &settings).unwrap().catalog().clone();
        changed(&catalog, &[], |plan| plan.classes = vec![1, 3]).unwrap()
    }

    /// A next edition without some files, and with another plan.
    fn changed(old: &Catalog, gone: &[usize], change: impl Fn(&mut SitePlan)) -> Result<Catalog> {
        let mut grouping = old.grouping().clone();
        change(grouping.plan.as_mut().unwrap());
        let kept = old.files().iter().enumerate().filter(|(index, _)| !gone.contains(index));
        let files = kept.map(|(_, file)| file.clone()).collect();
        old.draft_of_next(old.tiers().clone(), grouping, files)
    }

    #[test]
    fn a_later_edition_can_neither_change_the_classes_nor_empty_one() {
        let pool = pool();
        let name = pool.files()[0].name.clone();
        let raised = changed(&pool, &[], |plan| plan.raised = vec![(name.clone(), 3)]).unwrap();
        assert_eq!(raised.request_slots(&raised.files()[0]), 3);
        assert_eq!(Catalog::read(raised.to_json().into_bytes()).unwrap().plan(), raised.plan());
        assert!(matches!(pool.expect_same_model(&raised, ""), Err(Error::Weakened { .. })));

        let without =
            |count: usize| changed(&pool, &Vec::from_iter(32 - count..32), |_| {}).unwrap();
        pool.expect_same_model(&without(2), "").unwrap();
        pool.guarantees().expect_kept_by(&without(2)).unwrap();
        let shrunk = without(2).crowd_changes(&pool).shrunk.unwrap();
        assert_eq!((shrunk.slots, shrunk.files), (3, 14));
        let refusal = pool.guarantees().expect_kept_by(&without(13)).unwrap_err().to_string();
        assert!(refusal.contains("the class of 3 slots"), "{refusal}");
    }

    #[test]
    fn a_plan_that_does_not_fit_its_catalog_is_refused() {
        let pool = pool();
        let changes: [fn(&mut SitePlan); 7] = [
            |plan| plan.keys.clear(),
            |plan| plan.keys[0] = u32::MAX,
            |plan| plan.classes = vec![3, 1],
            |plan| plan.classes = vec![0, 3],
            |plan| plan.classes = vec![1, u32::MAX],
            |plan| plan.deadline = Duration::MAX,
            |plan| plan.raised = vec![(Name::new(b"f00").unwrap(), 2)],
        ];
        for change in changes {
            assert!(changed(&pool, &[], change).is_err());
        }
    }
}
