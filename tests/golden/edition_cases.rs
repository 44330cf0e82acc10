//! What the golden files in `editions/` were made from. A case never changes once they are committed.
//!
//! Each has the cache `before` an update and `after` it, a pack of keys from before, and a request
//! with its broadcast from after.

use std::collections::BTreeMap;

pub type Files = BTreeMap<String, Vec<u8>>;

pub struct EditionCase {
    pub name: &'static str,
    pub settings: &'static str,
    /// Whether the update has the old bytes.
    pub keeps_keys: bool,
    /// A file or a bundle.
    pub wanted: &'static str,
}

pub const EDITION_CASES: &[EditionCase] = &[
    EditionCase {
        name: "tiers",
        settings: "--users 3 --active 3 --t 2 --demands files --tiers 2 --min-crowd 2 --pin *.m3u8 --bundle show",
        keeps_keys: true,
        wanted: "show",
    },
    EditionCase {
        name: "old-bytes-lost",
        settings: "--users 3 --active 3 --t 2",
        keeps_keys: false,
        wanted: "large-3",
    },
];

fn files(
    sizes: impl IntoIterator<Item = (String, usize)>,
) -> impl Iterator<Item = (String, Vec<u8>)> {
    sizes.into_iter().map(|(name, size)| {
        let mut bytes = vec![0; size];
        blake3::Hasher::new()
            .update(format!("{name} {size}").as_bytes())
            .finalize_xof()
            .fill(&mut bytes);
        (name, bytes)
    })
}

pub fn library_before() -> Files {
    let large =
        (0..28).map(|index| (format!("large-{index}"), if index < 2 { 2000 } else { 2400 }));
    let small = (0..4).map(|index| (format!("small-{index}"), 120));
    let show = [("show/index.m3u8", 40), ("show/seg2", 50), ("show/seg10", 60)];
    files(large.chain(small).chain(show.map(|(name, size)| (name.to_owned(), size)))).collect()
}

/// It has a change, a removal, a rename, a pinned file, and more small files than there is room for.
pub fn library_after() -> Files {
    let mut library = library_before();
    let renamed = library.remove("large-4").unwrap();
    library.remove("small-1");
    library.insert("renamed".into(), renamed);
    let new = [("show/seg2", 55), ("new-1", 119), ("new-2", 118), ("other.m3u8", 9)];
    library.extend(files(new.map(|(name, size)| (name.to_owned(), size))));
    library
}

impl EditionCase {
    /// The files that its request brings, joined in order of name.
    pub fn expected(&self) -> Vec<u8> {
        let is_wanted = |name: &str| name.split('/').next() == Some(self.wanted);
        library_after()
            .into_iter()
            .filter(|(name, _)| is_wanted(name))
            .flat_map(|(_, bytes)| bytes)
            .collect()
    }
}
