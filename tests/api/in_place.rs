//! Files that keep most of their bytes, and bundles that outgrow their slot.

use std::collections::BTreeMap;
use std::io;
use std::sync::Mutex;

use veilcast::planning::{Demands, Globs, Packing, Size};
use veilcast::reports::Updated;
use veilcast::storage::OutputFolder;
use veilcast::{Broadcast, Cache, Demand, Error, Feed, Library};

use crate::common::random_bytes;
use crate::forge;
use crate::updates::Living;

impl Living {
    fn edit(&mut self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) -> (Updated, Vec<u8>) {
        let old = Library::from_files(self.files.clone()).unwrap();
        edit(self.files.get_mut(name).unwrap());
        self.publish(Some(&old)).unwrap()
    }

    /// Checks the cache's coded data against the library, and a key that came through the update.
    #[track_caller]
    fn check(&self, cache: &Cache, name: &str) {
        self.fetch(cache, name);
        self.engine.fill(cache, Feed::open(self.feed()).unwrap(), 0).unwrap();
    }
}

#[test]
fn appending_a_byte_sends_little_more_than_that_byte() {
    for size in [400_000, 1 << 19] {
        let mut living = Living::new(&[("a", size), ("b", size)], |_| {});
        let mut cache = living.filled(2);
        let before: Vec<_> = living.site.catalog().find("a").unwrap().places().collect();
        let (updated, update) = living.edit("a", |file| file.push(7));
        assert!(updated.bytes < 4000 && !updated.is_wasteful(), "{updated:?}");
        assert_eq!(living.site.catalog().find("a").unwrap().places().next(), Some(before[0]));
        living.apply(&mut cache, &update).unwrap();
        living.check(&cache, "a");
    }
}

#[test]
fn random_edits_keep_caches_and_keys_right() {
    let sizes =
        [("a", 300_000), ("b", 131_072), ("c", 70_000), ("s/1/x", 90_000), ("s/1/y", 50_000)];
    let mut draws = 0;
    let mut below = |bound: usize| {
        draws += 1;
        u32::from_le_bytes(random_bytes(draws, 4).try_into().unwrap()) as usize % bound
    };
    let spanning = Packing::SlotSize(Size::Bytes(150_001));
    for (demands, packing) in [(Demands::Files, Packing::Shared), (Demands::Any, spanning)] {
        let mut living = Living::new(&sizes, |settings| {
            settings.demands = demands;
            settings.packing = packing;
            settings.bundle = Globs::new(["s/*"]).unwrap();
        });
        let mut cache = living.filled(100);
        let mut left_out = 0;
        for step in 0..25 {
            let name = sizes[below(sizes.len())].0;
            let (updated, update) = living.edit(name, |file| match below(3) {
                0 => file.extend(random_bytes(step, 1 + below(40_000))),
                1 => file.truncate(file.len() - 1 - below(file.len() / 4)),
                _ => {
                    let at = below(file.len());
                    file[at] ^= 1;
                }
            });
            left_out += usize::from(updated.bytes < living.files[name].len() as u64);
            living.apply(&mut cache, &update).unwrap();
            living.check(&cache, name);
        }
        assert!(left_out > 8, "{left_out}");
    }
}

#[test]
fn bytes_that_have_changed_cannot_be_passed_off_as_unchanged() {
    let sizes = [("a", 65_536), ("b", 65_536)];
    let mut living = Living::new(&sizes, |_| {});
    let mut cache = living.filled(1);
    let (_, honest) = living.edit("a", |file| file[65_535] ^= 1);
    // The body is the old version and then the new: each has six nodes, and then its last chunk.
    let half = 6 * 32 + 1024;
    let body = honest.len() - 8 - 2 * half;

    // The server also changes the first byte, and gives each version its true nodes.
    let mut other = Living::new(&sizes, |_| {});
    other.edit("a", |file| {
        file[0] ^= 1;
        file[65_535] ^= 1;
    });
    let mut forged = honest.clone();
    let hash = |living: &Living| *living.site.catalog().find("a").unwrap().blake3();
    let id = |living: &Living| hex::decode(living.site.catalog().id().to_string()).unwrap();
    let fingerprint = |living: &Living| {
        let json: serde_json::Value =
            serde_json::from_str(&living.site.catalog().to_json()).unwrap();
        hex::decode(json["fingerprints"][0].as_str().unwrap()).unwrap()
    };
    for (from, to) in [
        (hash(&living).to_vec(), hash(&other).to_vec()),
        (id(&living), id(&other)),
        (fingerprint(&living), fingerprint(&other)),
    ] {
        let at = forged.windows(32).position(|bytes| bytes == from).unwrap();
        forged[at..][..32].copy_from_slice(&to);
    }
    use blake3::hazmat::HasherExt;
    let node = blake3::Hasher::new().update(&other.files["a"][..32_768]).finalize_non_root();
    forged[body + half..][..32].copy_from_slice(&node);
    forge::reseal(&mut forged);

    assert!(matches!(living.apply(&mut cache, &forged), Err(Error::Verification { .. })));
    living.apply(&mut cache, &honest).unwrap();
    living.check(&cache, "a");
}

fn with_a_spread_bundle() -> (Living, Cache) {
    let sizes = [("big", 9000), ("s/1/a", 4000), ("x", 2500)];
    let mut living = Living::new(&sizes, |settings| settings.bundle = Globs::new(["s/*"]).unwrap());
    let mut cache = living.filled(40);
    let parts = [("s/2/a", 5000), ("s/2/b", 0), ("s/2/c", 4001), ("s/2/d", 20_000)];
    let update = living.change(&parts.map(|(name, size)| (name, Some(size))));
    living.apply(&mut cache, &update).unwrap();
    (living, cache)
}

#[test]
fn a_bundle_that_no_slot_holds_spans_several() {
    let (mut living, mut cache) = with_a_spread_bundle();
    let bundle = Demand::file("s/2");
    for step in [None, Some(("s/2/e", Some(3000))), Some(("s/2/d", None)), Some(("s/2/a", None))] {
        if let Some(change) = step {
            let update = living.change(&[change]);
            assert!(update.len() < 35_000);
            living.apply(&mut cache, &update).unwrap();
        }
        let request = cache.request(&bundle).unwrap();
        let members: BTreeMap<_, _> =
            living.files.iter().filter(|(name, _)| name.starts_with("s/2/")).collect();
        let bytes: usize = members.values().map(|file| file.len()).sum();
        assert!((bytes.div_ceil(9000)..=2 * bytes / 9000 + 1).contains(&request.slots()));

        let broadcast = living.answer(&[&request]);
        let open = || Broadcast::open(broadcast.clone()).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let output = OutputFolder::create(folder.path().join("out")).unwrap();
        living.engine.decode_to_folder(&cache, open(), output).unwrap();
        for (name, contents) in members {
            assert!(
                std::fs::read(folder.path().join("out").join(&name[4..])).unwrap() == *contents
            );
            let mut file = Vec::new();
            living
                .engine
                .decode(&cache, open().for_demand(&Demand::file(name)), &mut file)
                .unwrap();
            assert!(file == *contents, "{name}");
        }
        living.check(&cache, "s/2/c");
    }
}

#[test]
fn a_forged_slot_of_a_spread_bundle_fails_each_of_its_files() {
    let (living, cache) = with_a_spread_bundle();
    let honest = living.answer(&[&cache.request(&Demand::file("s/2")).unwrap()]);
    let mut forged = honest.clone();
    let at = forged.len() - 9;
    forged[at] ^= 1;
    forge::reseal(&mut forged);
    for name in ["s/2/a", "s/2/b", "s/2/c", "s/2/d"] {
        let decode = |bytes: &[u8]| {
            let broadcast =
                Broadcast::open(bytes.to_vec()).unwrap().for_demand(&Demand::file(name));
            living.engine.decode(&cache, broadcast, io::sink())
        };
        assert!(matches!(decode(&forged), Err(Error::Verification { .. })), "{name}");
        decode(&honest).unwrap();
    }
    let feed = Feed::open(living.feed()).unwrap();
    let (fresh, _) = living.engine.fill_storage(Mutex::new(Vec::new()), feed, 2, 3).unwrap();
    living.fetch(&fresh, "s/2/d");
}
