//! Joins ranges that touch.

use std::ops::Range;

/// Joins each item's range to its neighbour's if they touch and `alike` allows it. The items must be
/// in ascending order of their ranges' starts, among those that are alike.
pub(super) fn join<T>(
    items: &mut Vec<T>,
    range: impl Fn(&mut T) -> &mut Range<u64>,
    alike: impl Fn(&T, &T) -> bool,
) {
    items.dedup_by(|next, kept| {
        if !alike(kept, next) {
            return false;
        }
        let next = range(next);
        let kept = range(kept);
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
}

/// In ascending order, with none empty and none that touch.
pub(super) fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    join(&mut ranges, |range| range, |_, _| true);
    ranges
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}
