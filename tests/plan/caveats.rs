//! What the library says of a plan, with no command line.

use veilcast::planning::{Caveat, Packing, Recommendation, Size, SlotRemedy, Tiering};
use veilcast::{Library, Memory, Settings};

/// Two hundred small files, and twenty that are a hundred times as large.
fn mixed() -> Library {
    let size = |index| if index < 200 { 1000 } else { 100_000 };
    Library::from_files((0..220).map(|index| (format!("f{index}"), vec![0; size(index)]))).unwrap()
}

fn caveats(library: &Library, settings: &Settings) -> Vec<Caveat> {
    library.plan(settings).unwrap().caveats(settings)
}

#[test]
fn the_tiers_that_are_advised_remove_the_caveats() {
    let library = mixed();
    let settings = Settings::new(8, 4, Memory::T(2));
    let plan = library.plan(&settings).unwrap();
    let oversized = Caveat::OversizedSlots(Some(SlotRemedy::Tiers));
    assert_eq!(plan.caveats(&settings), [oversized, Caveat::Loses]);

    let tiered = Recommendation::for_plan(&library, &settings, &plan).unwrap().with_tiers.unwrap();
    assert_eq!(tiered.settings.tiers, Tiering::Auto);
    assert!(tiered.plan.has_tiers() && !plan.has_tiers());
    assert_eq!(tiered.plan.caveats(&tiered.settings), []);
}

#[test]
fn a_file_of_several_slots_needs_as_many_keys() {
    let mut settings = Settings::new(8, 4, Memory::T(2));
    settings.packing = Packing::SlotSize(Size::Bytes(50_000));
    assert!(caveats(&mixed(), &settings).contains(&Caveat::TooFewKeys));
    settings.keys = 2;
    assert!(!caveats(&mixed(), &settings).contains(&Caveat::TooFewKeys));
}

#[test]
fn too_few_tiers_and_too_many_each_have_their_caveat() {
    let mut settings = Settings::new(8, 4, Memory::T(2));
    settings.tiers = Tiering::AtMost(1);
    let oversized = Caveat::OversizedSlots(Some(SlotRemedy::MoreTiers));
    assert!(caveats(&mixed(), &settings).contains(&oversized));
    settings.tiers = Tiering::AtMost(9);
    settings.min_crowd = 100;
    let caveats = caveats(&mixed(), &settings);
    assert!(
        matches!(caveats[0], Caveat::FewerTiers { asked: 9, for_crowd: true, .. }),
        "{caveats:?}"
    );
}
