//! Libraries, and a site with full rounds of requests to run commands on.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rayon::prelude::*;
use tempfile::TempDir;
use veilcast::{Demand, Engine, Site};

use crate::measure::{Step, files_under};
use crate::options::OPTIONS;

pub const HEADLINE: &str = "--users 30 --active 8 --t 2";
pub const MIB: u64 = 1 << 20;
/// Where libraries and requests stay between runs.
const KEPT: &str = env!("CARGO_TARGET_TMPDIR");

/// A folder of random files, made once.
pub fn library(files: usize, mib: u64) -> PathBuf {
    library_of(files, mib * MIB)
}

pub fn library_of(files: usize, len: u64) -> PathBuf {
    let folder = Path::new(KEPT).join(format!("library-{files}x{len}"));
    fs::create_dir_all(&folder).unwrap();
    (0..files).into_par_iter().for_each(|index| {
        let path = folder.join(format!("{index:04}"));
        if fs::metadata(&path).is_ok_and(|file| file.len() == len) {
            return;
        }
        let bytes = blake3::Hasher::new().update(&index.to_le_bytes()).finalize_xof();
        let mut file = File::create(path).unwrap();
        io::copy(&mut io::BufReader::with_capacity(MIB as usize, bytes.take(len)), &mut file)
            .unwrap();
        if len >= MIB {
            file.sync_all().unwrap();
        }
    });
    folder
}

/// The last user's cache is kept, since the first user's code vector is the cheapest.
pub struct Cycle {
    pub library: PathBuf,
    settings: String,
    folder: TempDir,
    active: usize,
    /// Round by round.
    pub requests: Vec<PathBuf>,
}

impl Cycle {
    pub fn new(library: PathBuf, settings: &str) -> Self {
        Self::with_rounds(library, settings, 1)
    }

    /// Each of the first K' users asks for so many files.
    pub fn with_rounds(library: PathBuf, settings: &str, rounds: usize) -> Self {
        let active = settings.split(' ').skip_while(|&word| word != "--active").nth(1).unwrap();
        let active = active.parse().unwrap();
        let folder = tempfile::tempdir_in("/dev/shm").unwrap();
        let mut cycle =
            Self { library, settings: settings.into(), folder, active, requests: vec![] };
        // This release reads an older one's site, and the older one need not read ours.
        let mut place = cycle.place(&active.to_string());
        if let Some(older) = &OPTIONS.older {
            place = place.by(older);
        }
        place.run_into(&cycle.path("site"));
        cycle.request().run();
        cycle.requests = cycle.kept_requests(rounds);
        cycle.requests[active - 1] = cycle.path("request");
        cycle
    }

    /// Every request takes a key, so making them costs more than delivering them.
    fn kept_requests(&self, rounds: usize) -> Vec<PathBuf> {
        let engine = Engine::new();
        let site = Site::open(&self.library, self.path("site")).unwrap();
        let folder = Path::new(KEPT).join(format!("requests-{}", site.catalog().id()));
        fs::create_dir_all(&folder).unwrap();
        let path = |round: usize, user: usize| folder.join(format!("{round}-{user}"));
        let files = site.catalog().files();
        for user in 1..=self.active {
            let missing: Vec<_> =
                (0..rounds).filter(|&round| !path(round, user).exists()).collect();
            // A cache repeats a pending request, so it can ask for each file only once.
            for batch in missing.chunks(files.len()) {
                let cache = engine.place(&site, user as u32, batch.len() as u32).unwrap();
                for (&round, file) in batch.iter().zip(files.iter().cycle().skip(user)) {
                    let request = cache.request(&Demand::file(file.name())).unwrap();
                    fs::write(path(round, user), request.as_bytes()).unwrap();
                }
            }
        }
        (0..rounds * self.active).map(|n| path(n / self.active, 1 + n % self.active)).collect()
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

    pub fn request(&self) -> Step {
        let cache = self.cache(self.active);
        Step::new("request", &[&cache], vec![cache.join("catalog.json")])
            .with(&self.wanted(self.active))
            .writing(self.path("request"))
    }

    /// Into a new site, so that it hashes the library too.
    pub fn place(&self, only: &str) -> Step {
        let step = Step::new("place", &[&self.library], files_under(&self.library));
        step.with(&self.settings).with(&format!("--only {only}")).writing(self.path("new-site"))
    }

    pub fn rekey(&self, count: usize) -> Step {
        let paths = [&self.library, Path::new("--site"), &self.path("site")];
        Step::new("rekey", &paths, files_under(&self.library))
            .with(&format!("--user {} --keys {count}", self.active))
            .writing(self.path("pack"))
    }

    pub fn deliver(&self) -> Step {
        self.deliver_rounds(self.requests.len() / self.active)
    }

    pub fn deliver_rounds(&self, rounds: usize) -> Step {
        let requests = self.requests[..rounds * self.active].to_vec();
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
