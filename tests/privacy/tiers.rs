//! A request shows its tier, and nothing more.

use veilcast::planning::{Demands, Globs, Tiering};
use veilcast::{Demand, Engine, Library, Site};

use crate::common::random_bytes;
use crate::{Distribution, PADDED, Secret, VICTIM, World, distinct, settings, tally};

/// Two tiers of two slots each. In the first, one slot is a bundle and two files share the other.
const FILES: [(&str, usize); 8] = [
    ("a", 7),
    ("b", 5),
    ("big0", 3000),
    ("big1", 2900),
    ("empty", 0),
    ("pinned", 10),
    ("show/1", 6),
    ("show/2", 6),
];

fn tiered_site(engine: &Engine, mut settings: veilcast::Settings) -> Site {
    (settings.tiers, settings.min_crowd) = (Tiering::AtMost(2), 2);
    (settings.pin, settings.bundle) =
        (Globs::new(["pinned"]).unwrap(), Globs::new(["show"]).unwrap());
    let files = FILES.iter().zip(0..).map(|(&(name, size), seed)| (name, random_bytes(seed, size)));
    let site = engine.prepare(&Library::from_files(files).unwrap(), &settings).unwrap();
    let slots: Vec<u32> = site.catalog().tiers().iter().map(|tier| tier.slots()).collect();
    assert_eq!(slots, [2, 2, 1]);
    site
}

#[test]
fn two_files_of_one_tier_cannot_be_told_apart() {
    for scheme in PADDED {
        for demands in [Demands::Any, Demands::Binary, Demands::Files] {
            let mut world = World::new(&[1], &settings(scheme, demands));
            world.site = tiered_site(&world.engine, settings(scheme, demands));
            // Each tier has a key, and each key's pad has the lowest bit of one or two bytes.
            let len = if demands == Demands::Files { 1 } else { 2 };
            let pad = |bits: u8| (0..len).map(|at| 0x54 | (bits >> at & 1)).collect::<Vec<u8>>();
            let secrets: Vec<Secret> =
                (0..1 << (2 * len)).map(|bits| vec![pad(bits), pad(bits >> len)]).collect();
            let colluder = |(user, name): (u32, &str)| {
                world
                    .cache(user, &secrets[user as usize % 4], 1)
                    .request(&Demand::file(name))
                    .unwrap()
            };
            world.colluders = [(1, "a"), (3, "big1"), (4, "show")].map(colluder).into();
            let views = |name: &str| -> Distribution {
                tally(
                    secrets
                        .iter()
                        .map(|it| world.view(&world.cache(VICTIM, it, 1), &Demand::file(name))),
                )
            };
            assert_eq!(
                distinct(["a", "b", "empty", "show", "show/2"].map(views)),
                1,
                "{scheme}, {demands}"
            );
            assert_eq!(distinct(["big0", "big1"].map(views)), 1, "{scheme}, {demands}");
            // The control: the tier itself shows.
            assert_eq!(distinct(["a", "big0", "pinned"].map(views)), 3);
        }
    }
}
