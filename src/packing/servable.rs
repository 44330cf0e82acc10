//! Refuses a layout under which some file could never be fetched.
//!
//! A layout's own limits cover one key and one round. What they leave open is a file that spans
//! many slots: its request has a query for each of them, and a query has a byte for each slot of the
//! library. The header of the broadcast that answers holds all those queries and a little more, so
//! it reaches the limit before the request or the ledger does.

use super::Survey;
use crate::catalog::layout::Layout;
use crate::format::broadcast;
use crate::{Advice, Catalog, Error, Name, Result, limits};

pub(crate) fn check(layout: &Layout, survey: &Survey) -> Result<()> {
    let queries = survey.largest_file_slots.into();
    let header = |queries, slots| broadcast::header_bound(layout, queries, slots);
    let Some(excess) = limits::HEADER_BYTES.excess(header(queries, survey.slots.into())) else {
        return Ok(());
    };
    let reason = format!(
        "the largest file could never be fetched: it spans {queries} of {} slots, and for its \
         request {excess}",
        survey.slots
    );
    let works = |&bytes: &u64| {
        // Any two slots that files share hold more than one could.
        let slots = 2 * survey.library_bytes / bytes + 1;
        let queries = (queries * survey.slot_bytes).div_ceil(bytes);
        header(queries, slots) <= limits::HEADER_BYTES.most
    };
    let mut larger = (survey.slot_bytes.ilog2() + 1..).map(|power| 1 << power);
    let bytes = larger.find(works).expect("a file in one slot needs only one query");
    Err(Error::limit(reason, Advice::SlotSize { bytes }))
}

/// For a library that has changed, and whose slots are given.
pub(crate) fn check_catalog(catalog: &Catalog) -> Result<()> {
    let check = |name: &Name, first_slot: u32, slots: usize| {
        let layout = catalog.tiers().of_slot(first_slot);
        let header = broadcast::header_bound(layout, slots as u64, layout.slots().into());
        let Some(excess) = limits::HEADER_BYTES.excess(header) else { return Ok(()) };
        let reason = format!("\"{name}\" could never be fetched: for its request {excess}");
        Err(Error::limit(reason, "place the library anew, in larger slots"))
    };
    for file in catalog.files().iter().filter(|file| catalog.request_slots(file) > 1) {
        check(&file.name, file.extents[0].slot, catalog.request_slots(file))?;
    }
    for (index, name) in catalog.grouping().bundles.iter().enumerate() {
        let slots = catalog.slots_of_bundle(index);
        if slots.len() > 1 {
            check(name, slots[0], slots.len())?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;
    use crate::{Demand, Engine, Library, Memory, Packing, Scheme, Settings, Size};

    #[test]
    fn the_bound_is_close_above_a_real_header_and_its_request() {
        let engine = Engine::new();
        let mut random = Random::new(1);
        let files = [("a", random.bytes(900_000)), ("b", random.bytes(700_000))];
        let library = Library::from_files(files).unwrap();
        for (scheme, memory, parts) in [
            (Scheme::Wedge, Memory::T(1), 1),
            (Scheme::Uncoded, Memory::T(0), 1),
            (Scheme::Wedge, Memory::Cache(Size::Share(0.8)), 2),
        ] {
            let packing = Packing::SlotSize(Size::Bytes(100_000));
            let settings =
                Settings { scheme: Some(scheme), packing, ..Settings::new(4, 3, memory) };
            let site = engine.prepare(&library, &settings).unwrap();
            let layout = site.catalog().layout();
            assert_eq!(layout.parts().len(), parts);
            let request = engine.place(&site, 1, 9).unwrap().request(&Demand::file("a")).unwrap();
            let mut sent = Vec::new();
            engine.deliver(&site, std::slice::from_ref(&request), &mut sent).unwrap();

            let real = crate::format::envelope::Envelope::read(&sent.into(), 0).unwrap().end;
            let bound = broadcast::header_bound(layout, 9, 16);
            assert!((real..real + 9 * 50 * parts as u64).contains(&bound), "{bound} for {real}");
            assert!(request.as_bytes().len() as u64 <= real);
        }
    }
}
