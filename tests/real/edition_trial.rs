//! Puts changed bytes in the place of a golden file of format version 2, and runs what reads it. The
//! seeded mutation tests and the fuzzer share this. It panics if an outcome is neither right nor an
//! error.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;
use veilcast::reports::Description;
use veilcast::{Broadcast, Cache, Catalog, Demand, Engine, Library, Request, Result, Site, Update};

use crate::cases::{copy_files, files_under};
use crate::edition_cases::{EDITION_CASES, Files, library_after};

pub struct EditionTrial {
    /// The update, the request, the broadcast, and the files of the cache that has applied it.
    pub files: Vec<(PathBuf, Vec<u8>)>,
    folder: TempDir,
    before: Catalog,
    library: Files,
    site: Site,
    engine: Engine,
}

impl EditionTrial {
    /// One for each case in the folder `golden`.
    pub fn all(golden: &Path) -> Vec<Self> {
        let trials = EDITION_CASES.iter().map(|case| {
            let folder = tempfile::tempdir().unwrap();
            copy_files(&golden.join(case.name), folder.path());
            let read = |name: &Path| fs::read(folder.path().join(name)).unwrap();
            let names = files_under(folder.path()).into_iter().filter(|name| {
                !name.starts_with("before") && !name.ends_with("pack") && !name.ends_with("data")
            });
            let [before, after] = ["before/catalog.json", "after/catalog.json"]
                .map(|name| Catalog::read(read(name.as_ref())).unwrap());
            Self {
                files: names.map(|name| (name.clone(), read(&name))).collect(),
                before,
                library: library_after(),
                site: Site::with_catalog(&Library::from_files(library_after()).unwrap(), after)
                    .unwrap(),
                engine: Engine::builder().threads(1).build().unwrap(),
                folder,
            }
        });
        trials.collect()
    }

    /// Returns the error, if there is one.
    pub fn run(&self, file: &Path, bytes: &[u8]) -> Option<String> {
        let _ = Description::verify(bytes.to_vec()).map_err(|error| error.to_string());
        let outcome = match file.to_str().unwrap() {
            "update" => self.apply(bytes),
            "request" => Request::read(bytes.to_vec()).and_then(|request| {
                self.engine.deliver(&self.site, &[request], Vec::new()).map(drop)
            }),
            _ => {
                fs::write(self.folder.path().join(file), bytes).unwrap();
                let outcome = self.decode();
                for (name, bytes) in
                    self.files.iter().filter(|it| it.0 == file || it.0.ends_with("ledger"))
                {
                    fs::write(self.folder.path().join(name), bytes).unwrap();
                }
                outcome
            }
        };
        outcome.err().map(|error| error.to_string())
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.folder.path().join(name)).unwrap()
    }

    /// Once an update has led to the right catalog, nothing is left that may fail.
    fn apply(&self, update: &[u8]) -> Result<()> {
        let update = Update::open(update.to_vec())?;
        let mut cache = Cache::in_memory(self.before.clone(), self.read("before/data")).unwrap();
        cache.import(self.read("pack")).unwrap();
        let applied = self.engine.apply(&mut cache, update)?;
        if cache.catalog().id() == self.site.catalog().id() && applied.void_keys == 0 {
            let (request, mut broadcast) =
                (cache.request(&Demand::file("new-2")).unwrap(), Vec::new());
            self.engine.deliver(&self.site, &[request], &mut broadcast).unwrap();
            self.check(&cache, broadcast).unwrap();
        }
        Ok(())
    }

    fn decode(&self) -> Result<()> {
        let cache = Cache::open(self.folder.path().join("after"))?;
        cache.status().and_then(|_| self.check(&cache, self.read("broadcast")))
    }

    /// A forged ledger can change which file is meant.
    fn check(&self, cache: &Cache, broadcast: Vec<u8>) -> Result<()> {
        let broadcast = Broadcast::open(broadcast)?;
        let demand = cache.demand_in(&broadcast)?;
        let name = demand.name().and_then(|name| name.to_str()).unwrap_or_default();
        let name = if self.library.contains_key(name) { name } else { "show/seg2" };
        let mut file = Vec::new();
        self.engine.decode(cache, broadcast.for_demand(&Demand::file(name)), &mut file)?;
        assert!(file == self.library[name], "wrong bytes");
        Ok(())
    }
}
