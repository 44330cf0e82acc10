//! Suggests a slot size for a library that would have much padding.

use crate::Result;
use crate::packing::{Packed, Packing, Survey, best_fit, pack};

/// Above this share of padding, another slot size is worth suggesting.
const MUCH_PADDING: f64 = 0.10;
/// A slot size is not suggested if it makes requests dearer by more than this factor.
const NO_DEARER: f64 = 1.05;

/// Packs, and suggests another slot size if there is much padding.
pub(crate) fn advised(sizes: &[u64], packing: Packing) -> Result<Packed> {
    let mut packed = pack(sizes, packing)?;
    advise(sizes, &mut packed.survey);
    Ok(packed)
}

pub(super) fn advise(sizes: &[u64], survey: &mut Survey) {
    if survey.padding() > MUCH_PADDING {
        survey.suggested_slot_bytes = suggest(sizes, survey);
    }
}

/// Prefers sizes that cut no file, since others can count a request's slots. Failing those, it takes
/// the size at which the average request costs least, unless a larger one costs hardly more.
fn suggest(sizes: &[u64], current: &Survey) -> Option<u64> {
    // Each slot of a request brings a query, which has a byte for every slot of the library.
    let cost = |survey: &Survey| {
        let queries: u64 = sizes.iter().map(|size| size.div_ceil(survey.slot_bytes).max(1)).sum();
        queries as f64 * (survey.slot_bytes + u64::from(survey.slots)) as f64
    };
    let helpful = |bytes: u64| {
        // Rounded up to a number of KiB or MiB that is short to type.
        let bytes = bytes.next_multiple_of(1024u64.pow((bytes / 24).max(1).ilog(1024)));
        if bytes > current.library_bytes {
            return None;
        }
        let survey = best_fit(sizes, bytes).ok()?.survey;
        let its_cost = cost(&survey);
        let helps = survey.padding() <= MUCH_PADDING / 2.0 && its_cost <= NO_DEARER * cost(current);
        if helps { Some((bytes, its_cost)) } else { None }
    };
    let largest = sizes.iter().copied().max().unwrap_or(0).max(1);
    for percent in 100..=104 {
        if let Some((bytes, _)) = helpful((largest * percent).div_ceil(100)) {
            return Some(bytes);
        }
    }
    let mut cutting = Vec::new();
    for slots in [2, 3, 4, 5, 6, 8, 16, 32, 64] {
        if let Some(candidate) = helpful(largest.div_ceil(slots)) {
            cutting.push(candidate);
        }
    }
    let least = cutting.iter().map(|&(_, cost)| cost).reduce(f64::min)?;
    let (bytes, _) = cutting.into_iter().find(|&(_, cost)| cost <= NO_DEARER * least)?;
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packing::Size;

    #[test]
    fn a_suggested_slot_size_cuts_the_padding() {
        for sizes in [vec![100 << 20, 1 << 20], vec![1000, 600, 600, 600, 600, 600]] {
            let survey = advised(&sizes, Packing::Shared).unwrap().survey;
            assert!(survey.padding() > 0.3);
            let suggested = Size::Bytes(survey.suggested_slot_bytes.unwrap());
            assert!(pack(&sizes, Packing::SlotSize(suggested)).unwrap().survey.padding() <= 0.05);
        }
    }
}
