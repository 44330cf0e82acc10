//! Fills a cache from a changed feed, and fetches a file with it. The seeded mutation tests and the
//! fuzzer share this. It panics if an outcome is neither right nor an error.

use std::io::Cursor;
use std::path::Path;
use std::sync::Mutex;

use veilcast::reports::Description;
use veilcast::running::FeedKind;
use veilcast::storage::Source;
use veilcast::{Broadcast, Cache, Demand, Engine, Feed, Library, Result, Site};

use crate::cases::{self, CASES, LIBRARY, USER};

/// The golden feeds of one site.
pub struct FeedTrial {
    pub feeds: [Vec<u8>; 2],
    site: Site,
    data: Vec<u8>,
    wanted: Vec<u8>,
    engine: Engine,
}

impl FeedTrial {
    /// One for each case in the folder `golden`.
    pub fn all(golden: &Path) -> Vec<Self> {
        let stored = CASES.iter().filter(|case| golden.join(case.name).exists());
        let trials = stored.map(|case| {
            let read = |name: &str| std::fs::read(golden.join(case.name).join(name)).unwrap();
            let feeds = ["feed", "key-feed"].map(read);
            let files = (0..LIBRARY.len()).map(|file| (cases::name(file), case.contents(file)));
            let catalog = Feed::open(feeds[0].clone()).unwrap().catalog().clone();
            Self {
                feeds,
                site: Site::with_catalog(&Library::from_files(files).unwrap(), catalog).unwrap(),
                data: read(&format!("site/user-{USER}/data")),
                wanted: case.contents(5),
                engine: Engine::builder().threads(1).build().unwrap(),
            }
        });
        trials.collect()
    }

    /// Returns the error of adding keys from `feed`, if there is one.
    pub fn run(&self, feed: &[u8]) -> Option<String> {
        let open = || Feed::open(Source::stream("the feed", Cursor::new(feed.to_vec())));
        let _ = Description::verify(feed.to_vec()).map_err(|error| error.to_string());
        let keys = self.site.catalog().files()[5].slots() as u32;
        // A feed's own catalog may order any amount of honest work.
        if let Ok(feed) = open()
            && feed.kind() == FeedKind::Whole
            && feed.catalog().layout().cache_bytes().max(feed.catalog().layout().key_bytes())
                < 100_000
            && feed.catalog().tiers().digest_bytes() < 100_000
            && let Ok((cache, _)) =
                self.engine.fill_storage(Mutex::new(Vec::new()), feed, USER, keys)
            && cache.catalog().id() == self.site.catalog().id()
        {
            self.fetch(&cache).unwrap();
        }
        let cache = Cache::in_memory(self.site.catalog().clone(), self.data.clone()).unwrap();
        match open().and_then(|feed| self.engine.fill(&cache, feed, keys)) {
            Ok(_) => self.fetch(&cache).map(|()| None).unwrap(),
            Err(error) => {
                let status = cache.status().unwrap();
                assert_eq!((status.keys_left, status.has_digests), (Some(0), false));
                Some(error.to_string())
            }
        }
    }

    /// Once a feed has been taken, nothing is left that may fail.
    fn fetch(&self, cache: &Cache) -> Result<()> {
        let request = cache.request(&Demand::file(cases::name(5)))?;
        let (mut broadcast, mut file) = (Vec::new(), Vec::new());
        self.engine.deliver(&self.site, &[request], &mut broadcast)?;
        self.engine.decode(cache, Broadcast::open(broadcast)?, &mut file)?;
        assert!(file == self.wanted, "wrong bytes");
        Ok(())
    }
}
