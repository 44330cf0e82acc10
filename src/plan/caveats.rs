//! What a plan does badly, or otherwise than its settings say.

use super::{Costs, Plan, Settings, Tiering};
use crate::catalog::layout::{Layout, Part};
use crate::packing::Packing;
use crate::scheme::{Holder, Scheme};

/// A slot is oversized for a file if it is so many times as large,
const OVERSIZED: u64 = 8;
/// unless it is so small that headers matter as much.
const SMALL_SLOT: u64 = 16 << 10;

/// Something that whoever chose the settings should hear of, from [`Plan::caveats`].
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Caveat {
    /// There are fewer tiers than [`Tiering::AtMost`] allows.
    #[non_exhaustive]
    FewerTiers {
        /// How many there are, without that of the pinned files.
        made: usize,
        /// How many were allowed.
        asked: u32,
        /// Whether a lower [`Settings::min_crowd`] would allow more.
        for_crowd: bool,
    },
    /// The typical request pays mostly for other bytes than its file's. It comes with what would
    /// help, unless the settings have all of that already.
    OversizedSlots(Option<SlotRemedy>),
    /// A slot has fewer bytes than subfiles, so it is padded to one byte for each.
    TooFine,
    /// A new cache has too few keys to ask for the largest file.
    TooFewKeys,
    /// The keys that were asked for leave no room to code some of each slot, so every broadcast
    /// carries that much of the whole tier.
    #[non_exhaustive]
    KeysCrowdOutCoding {
        /// What they would take, if whole slots were coded.
        key_bytes: u64,
        /// What each broadcast carries for want of that room.
        uncoded_bytes: u64,
    },
    /// Broadcasts are longer than what unicast would send, even in full rounds.
    Loses,
    /// They are longer for K' requests at once, which seldom fill a round, but not in full rounds.
    LosesUnlessBusy,
}

/// What would help against [`Caveat::OversizedSlots`].
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum SlotRemedy {
    /// A smaller slot size than the one that was given, or tiers in its place.
    SmallerSlots,
    /// [`Tiering::Auto`].
    Tiers,
    /// More tiers than were allowed.
    MoreTiers,
    /// A slot size, or else tiers with a lower [`Settings::min_crowd`].
    SlotSizeOrSmallerCrowds,
    /// A lower [`Settings::min_crowd`], which allows more tiers.
    SmallerCrowds,
}

impl Plan {
    /// What is amiss with this plan, given the settings that it was made with.
    pub fn caveats(&self, settings: &Settings) -> Vec<Caveat> {
        let Costs { together, in_full_rounds, unicast, typical_file, typical_slots, .. } =
            self.costs;
        let crowds = Crowds::of(self, settings);
        let mut caveats = Vec::new();
        if let Tiering::AtMost(asked) = settings.tiers
            && crowds.tiers < asked as usize
        {
            let for_crowd = crowds.least > 1 && !crowds.fill_another_tier();
            caveats.push(Caveat::FewerTiers { made: crowds.tiers, asked, for_crowd });
        }
        if typical_slots > SMALL_SLOT && typical_slots / OVERSIZED >= typical_file {
            caveats.push(Caveat::OversizedSlots(crowds.remedy(settings)));
        }
        if self.tiers.iter().any(is_too_fine) {
            caveats.push(Caveat::TooFine);
        }
        if self.tiers.needs_keys() && self.survey.largest_file_slots > self.keys.max(1) {
            caveats.push(Caveat::TooFewKeys);
        }
        caveats.extend(self.crowding_keys(settings));
        if in_full_rounds > unicast {
            caveats.push(Caveat::Loses);
        } else if together > unicast.saturating_mul(self.layout.active().into()) {
            caveats.push(Caveat::LosesUnlessBusy);
        }
        caveats
    }

    fn crowding_keys(&self, settings: &Settings) -> Option<Caveat> {
        let is_given = settings.private && settings.keys > 1 && !settings.chooses_keys();
        if !is_given || settings.t().is_some() || settings.scheme == Some(Scheme::BASELINE) {
            return None;
        }
        let is_sent_whole = |part: &&Part| part.size.holder() == Holder::Broadcast;
        let uncoded_bytes = self.tiers.parts().filter(is_sent_whole).map(Part::slots_bytes).sum();
        let slots = self.tiers.iter().filter(|tier| !tier.is_pinned()).map(Layout::slot_bytes);
        let key_bytes = slots.sum::<u64>().saturating_mul(settings.keys.into());
        (uncoded_bytes > 0).then_some(Caveat::KeysCrowdOutCoding { key_bytes, uncoded_bytes })
    }
}

fn is_too_fine(tier: &Layout) -> bool {
    tier.parts().iter().any(|part| u64::from(part.subfiles()) > tier.slot_bytes())
}

/// The crowds of the tiers that are not pinned.
struct Crowds {
    tiers: usize,
    /// The files and bundles in all of them.
    units: usize,
    /// The fewest that one may have.
    least: usize,
}

impl Crowds {
    fn of(plan: &Plan, settings: &Settings) -> Self {
        let mut crowds = Self { tiers: 0, units: 0, least: settings.min_crowd as usize };
        for (layout, survey) in plan.tiers.iter().zip(&plan.tier_surveys) {
            if !layout.is_pinned() {
                crowds.tiers += 1;
                crowds.units += survey.crowd;
            }
        }
        crowds
    }

    fn fill_another_tier(&self) -> bool {
        self.units >= (self.tiers + 1) * self.least
    }

    fn remedy(&self, settings: &Settings) -> Option<SlotRemedy> {
        if matches!(settings.packing, Packing::SlotSize(_)) {
            return Some(SlotRemedy::SmallerSlots);
        }
        match settings.tiers {
            Tiering::One if self.fill_another_tier() => Some(SlotRemedy::Tiers),
            Tiering::One => Some(SlotRemedy::SlotSizeOrSmallerCrowds),
            Tiering::AtMost(asked) if self.fill_another_tier() => {
                let all_are_made = self.tiers == asked as usize;
                if all_are_made { Some(SlotRemedy::MoreTiers) } else { None }
            }
            _ if self.least > 1 => Some(SlotRemedy::SmallerCrowds),
            _ => None,
        }
    }
}
