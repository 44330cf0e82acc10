//! Puts one changed file into a copy of a golden case, and runs every operation on it. The seeded
//! mutation tests and the fuzzers share this. It panics if an outcome is neither right nor an error.

use std::fs;
use std::io::Cursor;
use std::path::{Path, PathBuf};

use veilcast::{
    Broadcast, Cache, Catalog, Demand, Engine, Error, Request, Result, Shard, Site, Source,
};

use crate::cases::{self, CASES, Case, LIBRARY, USER};
use crate::forge;

const CATALOGS: [&str; 2] = ["site/catalog.json", "site/user-2/catalog.json"];

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    /// As faults make them. Any result must be the original one, and any error must name the file.
    Damage,
    /// With right checksums. What is decoded must still be right.
    Forgery,
}

pub struct Scene {
    pub case: &'static Case,
    /// The golden files, by their paths within the case.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    folder: tempfile::TempDir,
    engine: Engine,
}

/// Each operation's error, or `None` where it succeeded. `verify` of the file comes first.
pub type Outcomes = Vec<Option<String>>;

impl Scene {
    /// All the cases in `golden`, but for one whose hundreds of virtual users make it slow.
    pub fn all(golden: &Path) -> Vec<Self> {
        let quick = CASES.iter().filter(|case| case.name != "virtual-any");
        quick.map(|case| Self::new(case, &golden.join(case.name))).collect()
    }

    fn new(case: &'static Case, golden: &Path) -> Self {
        // In memory where that is possible, since most operations end with an fsync.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        case.write_library(&folder.path().join("lib")).unwrap();
        cases::copy_files(golden, folder.path());
        let read = |file: PathBuf| (file.clone(), fs::read(golden.join(file)).unwrap());
        let files = cases::files_under(golden).into_iter().map(read).collect();
        Self { case, files, folder, engine: Engine::builder().threads(1).build().unwrap() }
    }

    fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(file)
    }

    fn original(&self, file: impl AsRef<Path>) -> &[u8] {
        &self.files.iter().find(|(name, _)| name == file.as_ref()).unwrap().1
    }

    fn reset(&self, change: impl Fn(&Path, &mut Vec<u8>)) {
        let keys = self.path(format!("site/user-{USER}/keys"));
        let _ = fs::remove_dir_all(&keys);
        fs::create_dir(keys).unwrap();
        for (file, bytes) in &self.files {
            let mut bytes = bytes.clone();
            change(file, &mut bytes);
            fs::write(self.path(file), bytes).unwrap();
        }
    }

    pub fn try_file(&self, file: &Path, bytes: &[u8], change: Change) -> Outcomes {
        self.reset(|name, old| _ = (name == file).then(|| bytes.clone_into(old)));
        let outcomes = self.run(file, change);
        if change == Change::Damage {
            for error in outcomes.iter().flatten() {
                assert!(
                    error.contains(file.to_str().unwrap()),
                    "{file:?} is not named in: {error}"
                );
            }
            let may_mean_the_same = file.ends_with("catalog.json") || bytes == self.original(file);
            assert!(may_mean_the_same || outcomes[0].is_some(), "verify missed it");
        }
        outcomes
    }

    /// Gives the catalog its right hash, and makes the other files state that. If they are not too
    /// large, then also makes files that truly fit it, as a hostile server would.
    pub fn try_catalog(&self, json: serde_json::Value) -> Outcomes {
        let (text, placement) = forge::rehash(json);
        self.reset(|name, old| match name.ends_with("catalog.json") {
            true => old.clone_from(&text),
            false => forge::rebind(old, &placement),
        });
        let mut outcomes = self.run(CATALOGS[1].as_ref(), Change::Forgery);
        outcomes.push(message(self.whole_cycle()));
        outcomes
    }

    fn run(&self, file: &Path, change: Change) -> Outcomes {
        let open = || Cache::open(self.path(format!("site/user-{USER}")));
        let stream =
            |name: &str| Ok(Source::stream(name, Cursor::new(fs::read(self.path(name)).unwrap())));
        let mut results = vec![
            veilcast::verify(self.path(file)).map(drop),
            veilcast::inspect(self.path(file)).map(drop),
            veilcast::verify(self.path("site")).map(drop),
            self.deliver(change),
            open().and_then(|cache| self.request(&cache, change)),
            open().and_then(|cache| self.decode(&cache, file, stream)),
            open()
                .and_then(|cache| self.decode(&cache, file, |name| Source::open(self.path(name)))),
        ];
        if self.path("pack").exists() {
            results.push(open().and_then(|cache| {
                let imported = cache.import(stream("pack")?)?;
                assert!(imported.added == 2 || change == Change::Forgery);
                cache.request(&Demand::file("日本")).map(drop)
            }));
        }
        results.into_iter().map(message).collect()
    }

    fn deliver(&self, change: Change) -> Result<()> {
        let site = Site::open(self.path("lib"), self.path("site"))?;
        let read = |name: &String| Request::read(Source::open(self.path(name))?);
        let requests: Vec<_> = self.case.requests().iter().map(read).collect::<Result<_>>()?;
        if is_large(site.catalog()) {
            return Ok(());
        }
        let (shard, mut sent) = (Shard::new(1, self.case.shards as u32)?, Vec::new());
        self.engine.deliver_shard(&site, &requests, shard, &mut sent)?;
        assert!(sent == self.original("broadcast-1") || change == Change::Forgery);
        Ok(())
    }

    fn request(&self, cache: &Cache, change: Change) -> Result<()> {
        let demand = match self.case.demand {
            [(_, file)] => Demand::file(cases::name(*file)),
            terms => Demand::combination(terms.iter().map(|&(c, file)| (c, cases::name(file)))),
        };
        let again = cache.request(&demand)?;
        assert!(
            again.as_bytes() == self.original(format!("request-{USER}"))
                || change == Change::Forgery
        );
        Ok(())
    }

    fn decode(
        &self,
        cache: &Cache,
        changed: &Path,
        open: impl Fn(&str) -> Result<Source>,
    ) -> Result<()> {
        let shards: Vec<_> =
            self.case.broadcasts().iter().map(|name| open(name)).collect::<Result<_>>()?;
        let mut output = Vec::new();
        self.engine.decode(cache, Broadcast::from_shards(shards)?, &mut output)?;
        // A forged ledger or catalog can change which file is meant, or where a combination ends.
        let (expected, meant_otherwise) = (
            self.case.expected(),
            changed.ends_with("ledger") || changed.ends_with("catalog.json"),
        );
        let is_a_file = (0..LIBRARY.len()).any(|file| output == self.case.contents(file));
        let is_the_sum = self.case.demand.len() > 1 && output.starts_with(&expected);
        assert!(
            output == expected || (meant_otherwise && (is_a_file || is_the_sum)),
            "wrong bytes"
        );
        Ok(())
    }

    fn whole_cycle(&self) -> Result<()> {
        let site = Site::open(self.path("lib"), self.path("site"))?;
        let (catalog, mut sent, mut output) = (site.catalog(), Vec::new(), Vec::new());
        if is_large(catalog) {
            return Ok(());
        }
        let file = &catalog.files()[0];
        let cache = self.engine.place(&site, catalog.layout().users(), file.slots() as u32)?;
        // Once the library has matched the catalog, nothing is left that may fail.
        let request = cache.request(&Demand::file(file.name())).unwrap();
        self.engine.deliver(&site, &[request], &mut sent).unwrap();
        self.engine.decode(&cache, Broadcast::open(sent).unwrap(), &mut output).unwrap();
        assert!(output == fs::read(self.path("lib").join(Path::new(file.name()))).unwrap());
        Ok(())
    }
}

/// A server's own catalog may order any amount of honest work.
fn is_large(catalog: &Catalog) -> bool {
    let layout = catalog.layout();
    let sizes =
        [layout.slot_bytes(), layout.cache_bytes(), layout.key_bytes(), layout.broadcast_bytes()];
    sizes.iter().any(|&bytes| bytes > 100_000)
}

fn message(result: Result<()>) -> Option<String> {
    let error = result.err()?;
    let text = error.to_string();
    assert!(
        !matches!(error, Error::Backend { .. }) && !text.contains(char::is_control),
        "{text:?}"
    );
    Some(text)
}
