//! Puts one changed file into a copy of a golden case, and runs every operation on it. The seeded
//! mutation tests and the fuzzers share this. It panics if an outcome is neither right nor an error.

use std::cell::OnceCell;
use std::fs;
use std::io::Cursor;
use std::path::{Path, PathBuf};

use veilcast::{
    Broadcast, Cache, Catalog, Demand, Description, Engine, Error, Request, Result, Shard, Site,
    Source,
};

use crate::cases::{self, CASES, Case, LIBRARY, USER};
use crate::forge;

const CACHE: &str = "site/user-2";
const LEDGER: &str = "site/user-2/ledger";
const DATA: &str = "site/user-2/data";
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
    /// Opened once, on the golden files.
    intact: OnceCell<(Site, Cache)>,
}

/// Each operation's error, or `None` where it succeeded. `verify` of the file comes first.
pub type Outcomes = Vec<Option<String>>;

impl Scene {
    /// All the cases in `golden`, but for one whose hundreds of virtual users make it slow. `None`
    /// on a file system that takes only UTF-8 names.
    pub fn all(golden: &Path) -> Option<Vec<Self>> {
        let quick = CASES.iter().filter(|case| case.name != "virtual-any");
        quick.map(|case| Self::new(case, &golden.join(case.name))).collect()
    }

    fn new(case: &'static Case, golden: &Path) -> Option<Self> {
        // In memory where that is possible, since most operations end with an fsync.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        case.write_library(&folder.path().join("lib")).ok()?;
        cases::copy_files(golden, folder.path());
        let read = |file: PathBuf| (file.clone(), fs::read(golden.join(file)).unwrap());
        let files = cases::files_under(golden).into_iter().map(read).collect();
        let engine = Engine::builder().threads(1).build().unwrap();
        Some(Self { case, files, folder, engine, intact: OnceCell::new() })
    }

    fn path(&self, file: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(file)
    }

    fn original(&self, file: impl AsRef<Path>) -> &[u8] {
        &self
            .files
            .iter()
            .find(|(name, _)| name.as_os_str() == file.as_ref().as_os_str())
            .unwrap()
            .1
    }

    fn reset(&self, change: impl Fn(&Path, &mut Vec<u8>)) {
        let keys = self.path(CACHE).join("keys");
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

    /// Puts the golden files back, as [`try_readers`](Self::try_readers) needs them.
    pub fn restore(&self) {
        self.reset(|_, _| {});
    }

    /// Runs on a forged file only the operations that read it, as far as the first that refuses it,
    /// and from memory where they can. It leaves the golden files as they were.
    pub fn try_readers(&self, file: &Path, bytes: &[u8], as_stream: bool) -> Option<String> {
        let (site, cache) = self.intact.get_or_init(|| {
            let site = Site::open(self.path("lib"), self.path("site")).unwrap();
            (site, Cache::open(self.path(CACHE)).unwrap())
        });
        let open = |name: &str| {
            let bytes = if file.as_os_str() == name { bytes } else { self.original(name) }.to_vec();
            Ok(match as_stream {
                true => Source::stream(name, Cursor::new(bytes)),
                false => Source::memory(name, bytes),
            })
        };
        let name = file.to_str().unwrap();
        let in_memory = || Cache::in_memory(cache.catalog().clone(), open(DATA)?);
        let decode = |cache: &Cache| self.decode(cache, file, open).map(|()| self.put_back(LEDGER));
        let on_disk = |run: &dyn Fn() -> Result<()>| {
            fs::write(self.path(file), bytes).unwrap();
            let result = run();
            self.put_back(name);
            result
        };
        let verify = || Description::verify(open(name)?).map(drop);
        message(match &self.original(file)[8..12] {
            b"RQST" => verify().and_then(|()| self.deliver(site, Change::Forgery, open)),
            // A stream's end is not known beforehand, so these go on where `verify` would stop.
            b"BCST" => decode(cache).and_then(|()| verify()),
            b"PACK" => in_memory().and_then(|cache| self.import(&cache, Change::Forgery, open)),
            b"DATA" => {
                in_memory().and_then(|_| on_disk(&|| decode(&Cache::open(self.path(CACHE))?)))
            }
            b"STMP" => verify().and_then(|()| {
                on_disk(&|| {
                    self.engine.check_library(&Site::open(self.path("lib"), self.path("site"))?)
                })
            }),
            _ => verify().and_then(|()| {
                on_disk(&|| self.request(cache, Change::Forgery).and_then(|()| decode(cache)))
            }),
        })
    }

    fn put_back(&self, file: &str) {
        fs::write(self.path(file), self.original(file)).unwrap();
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
        let open = || Cache::open(self.path(CACHE));
        let stream =
            |name: &str| Ok(Source::stream(name, Cursor::new(fs::read(self.path(name)).unwrap())));
        let from_disk = |name: &str| Source::open(self.path(name));
        let mut results = vec![
            veilcast::verify(self.path(file)).map(drop),
            veilcast::inspect(self.path(file)).map(drop),
            veilcast::verify(self.path("site")).map(drop),
            Site::open(self.path("lib"), self.path("site"))
                .and_then(|site| self.deliver(&site, change, from_disk)),
            open().and_then(|cache| self.request(&cache, change)),
            open().and_then(|cache| self.decode(&cache, file, stream)),
            open().and_then(|cache| self.decode(&cache, file, from_disk)),
        ];
        if self.path("pack").exists() {
            results.push(open().and_then(|cache| self.import(&cache, change, stream)));
        }
        results.into_iter().map(message).collect()
    }

    fn import(
        &self,
        cache: &Cache,
        change: Change,
        open: impl Fn(&str) -> Result<Source>,
    ) -> Result<()> {
        let imported = cache.import(open("pack")?)?;
        assert!(imported.added == 2 || change == Change::Forgery);
        cache.request(&Demand::file("日本")).map(drop)
    }

    fn deliver(
        &self,
        site: &Site,
        change: Change,
        open: impl Fn(&str) -> Result<Source>,
    ) -> Result<()> {
        let read = |name: &String| Request::read(open(name)?);
        let requests: Vec<_> = self.case.requests().iter().map(read).collect::<Result<_>>()?;
        if is_large(site.catalog()) {
            return Ok(());
        }
        let (shard, mut sent) = (Shard::new(1, self.case.shards as u32)?, Vec::new());
        self.engine.deliver_shard(site, &requests, shard, &mut sent)?;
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
