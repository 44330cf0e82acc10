//! Feeds and updates: the steps that keep caches and their keys supplied.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::cycle::{Cycle, HEADLINE, MIB, library};
use crate::floor;
use crate::measure::{Step, against, alternate, files_under};
use crate::options::OPTIONS;

fn size(path: &Path) -> u64 {
    files_under(path).iter().map(|file| fs::metadata(file).unwrap().len()).sum()
}

pub fn feeds() {
    let cycle = Cycle::new(library(32, 128), HEADLINE);
    let site = cycle.path("site");
    let feed = cycle.path("feed");
    let cache = cycle.path("filled");
    let paths = [&cycle.library, Path::new("--site"), &site];
    let write_feed = Step::new("feed", &paths, files_under(&cycle.library)).writing(feed.clone());
    write_feed.report_against_floor();

    write_feed.run();
    let fill =
        Step::new("fill", &[&cache, &feed], vec![]).with("--user 8 --keys 8").making(cache.clone());
    let peak = fill.run().peak_mib;
    let written = size(&cache);
    let floor = || {
        let _ = fs::remove_dir_all(&cache);
        let seconds =
            floor::read_and_hash(std::slice::from_ref(&feed)) + floor::write(&cache, written);
        fs::remove_file(&cache).unwrap();
        seconds
    };
    let [floor, seconds] = alternate(5, [&floor, &|| fill.run().seconds]);
    against(&format!("fill     peak {peak:3.0} MiB,"), seconds, "its floor", floor);

    if let Some(older) = &OPTIONS.older {
        fs::remove_file(&feed).and_then(|()| fs::remove_dir_all(&cache)).unwrap();
        let place = cycle.place("1,5,9");
        let [then, now] =
            alternate(5, [&|| place.by(older).run().seconds, &|| place.run().seconds]);
        against("place", now, "the older release's", then);
    }
}

/// Replaces one file of 41 MiB in a library of 4 GiB, and then in one of 40 GiB. All the other files
/// are links to one, so that the larger library fits in memory too.
pub fn updates() {
    let [small, large] = [100, 1000].map(replace_one_of);
    for (index, step) in ["update", "apply"].into_iter().enumerate() {
        against(
            &format!("{step} in ten times the library"),
            large[index],
            "the same change",
            small[index],
        );
    }
}

/// The seconds of `update` and of `apply`.
fn replace_one_of(files: usize) -> [f64; 2] {
    let versions = files_under(&library(3, 41));
    let folder = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let lib = folder.path().join("lib");
    let old = folder.path().join("old");
    let site = folder.path().join("site");
    let update = folder.path().join("update");
    for folder in &[&lib, &old] {
        fs::create_dir(folder).unwrap();
    }
    for index in 1..files {
        fs::hard_link(&versions[0], lib.join(format!("{index:04}"))).unwrap();
    }
    let changing: PathBuf = lib.join("0000");
    let earlier = old.join("0000");
    fs::copy(&versions[1], &changing).unwrap();

    let place = Step::new("place", &[&lib], vec![]).with(HEADLINE).with("--only 8");
    place.run_into(&site);
    let cache = site.join("user-8");
    let place_again = place.writing(folder.path().join("again"));
    let write =
        Step::new("update", &[&lib, Path::new("--site"), &site, Path::new("--old"), &old], vec![])
            .writing(update.clone());
    let apply = Step::new("apply", &[&cache, &update], vec![]).making(PathBuf::new());
    let change = || {
        fs::rename(&changing, &earlier).unwrap();
        let is_first = fs::read(&earlier).unwrap() == fs::read(&versions[1]).unwrap();
        fs::copy(&versions[if is_first { 2 } else { 1 }], &changing).unwrap();
        File::open(&changing).and_then(|file| file.sync_all()).unwrap();
        write.run().seconds
    };
    let [updated, applied] = alternate(5, [&change, &|| apply.run().seconds]);
    println!(
        "{files} files: an update of {} MiB takes {updated:.3} s, and applying it {applied:.3} s",
        size(&update) / MIB
    );
    if files == 100 {
        let [placed] = alternate(3, [&|| place_again.run().seconds]);
        against("update", updated, "placing the user again", placed);
        against("apply", applied, "placing the user again", placed);
    }

    let request = folder.path().join("request");
    let broadcast = folder.path().join("broadcast");
    let decoded = folder.path().join("decoded");
    Step::new("request", &[&cache], vec![]).with("0000").run_into(&request);
    Step::new("deliver", &[&lib, &request, Path::new("--site"), &site], vec![])
        .run_into(&broadcast);
    Step::new("decode", &[&cache, &broadcast], vec![]).run_into(&decoded);
    assert!(fs::read(decoded).unwrap() == fs::read(changing).unwrap(), "the decoded file differs");
    [updated, applied]
}
