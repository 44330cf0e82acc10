//! Libraries, and a site with a full round of requests to run commands on.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use tempfile::TempDir;

use crate::measure::{Step, files_under};

pub const MIB: u64 = 1 << 20;

/// A folder of random files, made once.
pub fn library(files: usize, mib: u64) -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("library-{files}x{mib}"));
    fs::create_dir_all(&folder).unwrap();
    (0..files).into_par_iter().for_each(|index| {
        let path = folder.join(format!("{index:04}"));
        if fs::metadata(&path).is_ok_and(|file| file.len() == mib * MIB) {
            return;
        }
        let bytes = blake3::Hasher::new().update(&index.to_le_bytes()).finalize_xof();
        let mut file = File::create(path).unwrap();
        io::copy(&mut io::BufReader::with_capacity(MIB as usize, bytes.take(mib * MIB)), &mut file)
            .unwrap();
        file.sync_all().unwrap();
    });
    folder
}

/// The last user's cache is kept, since the first user's code vector is the cheapest.
pub struct Cycle {
    pub library: PathBuf,
    settings: &'static str,
    folder: TempDir,
    active: usize,
}

impl Cycle {
    pub fn new(library: PathBuf, settings: &'static str) -> Self {
        let active = settings.split(' ').skip_while(|&word| word != "--active").nth(1).unwrap();
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let cycle = Self { library, settings, folder, active: active.parse().unwrap() };
        for user in 1..=cycle.active {
            let site = cycle.path("site");
            Step::new("place", &[&cycle.library], vec![])
                .with(settings)
                .with(&format!("--only {user}"))
                .run_into(&site);
            cycle.request_of(user).run();
            if user < cycle.active {
                fs::remove_dir_all(cycle.cache(user)).unwrap();
            }
        }
        cycle
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn cache(&self, user: usize) -> PathBuf {
        self.path(&format!("site/user-{user}"))
    }

    fn wanted(&self, user: usize) -> String {
        format!("{:04}", user % fs::read_dir(&self.library).unwrap().count())
    }

    fn request_of(&self, user: usize) -> Step {
        let (cache, output) = (self.cache(user), self.path(&format!("request-{user}")));
        Step::new("request", &[&cache], vec![cache.join("catalog.json")])
            .with(&self.wanted(user))
            .writing(output)
    }

    pub fn request(&self) -> Step {
        self.request_of(self.active)
    }

    /// Into a new site, so that it hashes the library too.
    pub fn place(&self, only: &str) -> Step {
        let step = Step::new("place", &[&self.library], files_under(&self.library));
        step.with(self.settings).with(&format!("--only {only}")).writing(self.path("new-site"))
    }

    pub fn deliver(&self) -> Step {
        let requests: Vec<_> =
            (1..=self.active).map(|user| self.path(&format!("request-{user}"))).collect();
        let mut paths = vec![self.library.as_path()];
        paths.extend(requests.iter().map(PathBuf::as_path));
        let site = self.path("site");
        paths.extend([Path::new("--site"), &site]);
        Step::new("deliver", &paths, [files_under(&self.library), requests.clone()].concat())
            .writing(self.path("broadcast"))
    }

    pub fn decode(&self) -> Step {
        self.decode_from(&[self.path("broadcast")])
    }

    pub fn decode_from(&self, shards: &[PathBuf]) -> Step {
        let cache = self.cache(self.active);
        let paths: Vec<&Path> = [&cache].into_iter().chain(shards).map(PathBuf::as_path).collect();
        Step::new("decode", &paths, [files_under(&cache), shards.to_vec()].concat())
            .writing(self.path("decoded"))
    }

    pub fn check_decoded(&self) {
        let original = fs::read(self.library.join(self.wanted(self.active))).unwrap();
        assert!(fs::read(self.path("decoded")).unwrap() == original, "the decoded file differs");
    }
}
