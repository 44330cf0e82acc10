//! What lies between the bytes that were asked for and those that the origin sends.

use serde::Serialize;

/// The bytes that clients ask for, what saves some of them, and what privacy adds. The origin sends
/// `asked`, less the four savings, plus `padding` and `feeds`.
#[derive(Clone, Copy, PartialEq, Eq, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Savings {
    /// The sizes of all the files that are asked for.
    pub asked: u64,
    /// Those of the pinned files among them.
    pub by_pins: u64,
    /// Those that came with another request of the same edge, as the files of a bundle do.
    pub by_repeats: u64,
    /// The share of each slot that a cache holds, which a lone request is spared too.
    pub by_caches: u64,
    /// What requests save by sharing rounds.
    pub by_coding: u64,
    /// The rest of each slot, the dummies, and the headers.
    pub padding: u64,
    /// The key feeds.
    pub feeds: u64,
}

/// The sums that [`Savings`] follow from.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) asked: f64,
    pub(super) pinned: f64,
    /// The files that requests went to the origin for,
    pub(super) wanted: f64,
    /// the slots that they asked for,
    pub(super) slots: f64,
    /// and those less what the caches hold of them.
    pub(super) lacked: f64,
    pub(super) broadcasts: f64,
    pub(super) feeds: f64,
}

impl Tally {
    pub(super) fn savings(&self, scale: f64) -> Savings {
        let whole = |bytes: f64| (scale * bytes.max(0.0)).round() as u64;
        Savings {
            asked: whole(self.asked),
            by_pins: whole(self.pinned),
            by_repeats: whole(self.asked - self.pinned - self.wanted),
            by_caches: whole(self.slots - self.lacked),
            by_coding: whole(self.lacked - self.broadcasts),
            padding: whole(self.slots - self.wanted) + whole(self.broadcasts - self.lacked),
            feeds: whole(self.feeds),
        }
    }
}
