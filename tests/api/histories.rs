//! Long random histories of a living library, with users who fetch, refill and go offline.

use std::collections::BTreeMap;
use std::io::Cursor;
use std::sync::Mutex;

use tempfile::TempDir;
use veilcast::planning::{Demands, Globs, Packing, Scheme, Size, Tiering};
use veilcast::reports::Updated;
use veilcast::running::FeedKind;
use veilcast::storage::Source;
use veilcast::{
    Broadcast, Cache, Catalog, Demand, Engine, Feed, Library, Memory, Settings, Site, Update,
};

use crate::common::random_bytes;
use crate::fixture::seeded_engine;

type Files = BTreeMap<String, Vec<u8>>;

struct User {
    cache: Cache,
    /// For each tier, how many of its unspent keys it had before its last update.
    older_keys: Vec<usize>,
}

/// How often each case that matters came up.
#[derive(Default, Debug)]
struct Coverage {
    older_keys_for_newer_files: usize,
    void_keys: usize,
    new_slots: usize,
    several_at_once: usize,
    restarts: usize,
}

struct History {
    engine: Engine,
    draws: u64,
    largest: usize,
    files: Files,
    /// Those that an update has brought.
    fresh: Vec<String>,
    site: Site,
    updates: Vec<Vec<u8>>,
    users: Vec<User>,
    _folder: TempDir,
}

fn library(files: &Files) -> Library {
    Library::from_files(files.clone()).unwrap()
}

fn stock(cache: &Cache) -> Vec<usize> {
    cache.status().unwrap().keys_by_tier.iter().map(|it| it.map_or(0, |it| it.left)).collect()
}

impl History {
    fn new(seed: u64, settings: &Settings, largest: usize) -> Self {
        let engine = seeded_engine();
        let names =
            ["a", "b", "c", "d", "e", "f", "pin/1", "show/1/seg2", "show/1/seg10", "show/2/a"];
        let sizes = [1, 2, 2, 5, 40, 50, 30, 9, 11, 20].map(|divisor| largest / divisor);
        let file =
            |(name, size): (&str, usize)| (name.to_owned(), random_bytes(seed + size as u64, size));
        let files: Files = names.into_iter().zip(sizes).map(file).collect();
        let site = engine.prepare(&library(&files), settings).unwrap();
        let (folder, mut feed) = (tempfile::tempdir().unwrap(), Vec::new());
        engine.feed(&site, FeedKind::Whole, &mut feed).unwrap();
        let open = || Feed::open(feed.clone()).unwrap();
        let caches = [
            engine.place(&site, 1, 3).unwrap(),
            engine.fill_storage(Mutex::new(Vec::new()), open(), 2, 3).unwrap().0,
            engine.fill_folder(folder.path().join("cache"), open(), 3, 3).unwrap().0,
        ];
        let users = caches.map(|cache| User { cache, older_keys: Vec::new() }).into();
        let (draws, fresh, updates) = (seed << 32, Vec::new(), Vec::new());
        Self { engine, draws, largest, files, fresh, site, updates, users, _folder: folder }
    }

    fn below(&mut self, bound: usize) -> usize {
        self.draws += 1;
        (u64::from_le_bytes(random_bytes(self.draws, 8).try_into().unwrap()) % bound as u64)
            as usize
    }

    fn some_name(&mut self) -> String {
        let index = self.below(self.files.len());
        self.files.keys().nth(index).unwrap().clone()
    }

    fn new_name(&mut self) -> String {
        let folder = ["", "", "", "pin/", "show/1/", "show/3/"][self.below(6)];
        format!("{folder}n{}", self.draws % 1000)
    }

    fn contents_for(&mut self, name: &str) -> Vec<u8> {
        let most = match self.below(12) {
            _ if name.contains('/') => self.largest / 16,
            0 => 0,
            1 => 2 * self.largest,
            kind => self.largest >> (kind / 2),
        };
        let size = self.below(most + 1);
        random_bytes(self.draws, size)
    }

    fn edit(&mut self) {
        let (old, new) = (self.some_name(), self.new_name());
        match self.below(7) {
            0 if self.files.len() > 4 => _ = self.files.remove(&old),
            1 if self.files[&old].len() <= self.largest / 16 || !new.contains('/') => {
                let contents = self.files.remove(&old).unwrap();
                self.files.insert(new, contents);
            }
            2 | 3 => {
                let same_size = random_bytes(self.draws, self.files[&old].len());
                let contents = if self.below(2) == 0 { same_size } else { self.contents_for(&old) };
                self.files.insert(old.clone(), contents);
                self.fresh.push(old);
            }
            _ => {
                let contents = self.contents_for(&new);
                self.files.insert(new.clone(), contents);
                self.fresh.push(new);
            }
        }
    }

    fn publish(&mut self, coverage: &mut Coverage) {
        let before = self.files.clone();
        (0..=self.below(3)).for_each(|_| self.edit());
        let (old, mut update) = ((self.below(4) > 0).then(|| library(&before)), Vec::new());
        let updated = self
            .engine
            .update(&self.site, &library(&self.files), old.as_ref(), &mut update)
            .unwrap();
        assert_eq!(updated.bytes, update.len() as u64);
        assert!(old.is_none() || updated.void_tiers.is_empty());
        check_places(self.site.catalog(), &updated);
        coverage.new_slots += updated.new_slots as usize;
        if !updated.is_empty() {
            self.updates.push(update);
        }
        self.site = updated.site;
    }

    fn feed(&self, kind: FeedKind) -> Feed {
        let mut feed = Vec::new();
        self.engine.feed(&self.site, kind, &mut feed).unwrap();
        Feed::open(feed).unwrap()
    }

    fn catch_up(&mut self, user: usize, coverage: &mut Coverage) {
        let missed = self.users[user].cache.catalog().edition() as usize..self.updates.len();
        if !missed.is_empty() && self.below(10) == 0 {
            let feed = self.feed(FeedKind::Whole);
            self.engine.refill(&mut self.users[user].cache, feed, 1).unwrap();
            self.users[user].older_keys.clear();
            coverage.restarts += 1;
            return;
        }
        coverage.several_at_once += usize::from(missed.len() > 1);
        let User { cache, older_keys } = &mut self.users[user];
        for update in &self.updates[missed] {
            let (before, stream) = (stock(cache), Source::stream("u", Cursor::new(update.clone())));
            let source = if user == 1 { stream } else { update.clone().into() };
            let applied = self.engine.apply(cache, Update::open(source).unwrap()).unwrap();
            *older_keys = stock(cache);
            for (tier, (&before, &after)) in before.iter().zip(&*older_keys).enumerate() {
                assert_eq!(after, if applied.void_tiers.contains(&tier) { 0 } else { before });
            }
            coverage.void_keys += applied.void_keys;
        }
        assert_eq!(cache.catalog().id(), self.site.catalog().id());
    }

    /// Adds keys from a pack, or from a feed. That also checks all the coded data against the library.
    fn restock(&mut self, user: usize, keys: u32) {
        let kind = [FeedKind::Whole, FeedKind::ForKeys][self.below(2)];
        let cache = &self.users[user].cache;
        if user == 0 && self.site.catalog().tiers().needs_keys() {
            let pack = Mutex::new(Vec::new());
            self.engine.rekey(&self.site, 1, keys, &pack).unwrap();
            cache.import(pack.into_inner().unwrap()).unwrap();
        } else if user > 0 {
            self.engine.fill(cache, self.feed(kind), keys).unwrap();
        }
    }

    fn round(&mut self, coverage: &mut Coverage) {
        let online: Vec<usize> = (0..self.users.len()).filter(|_| self.below(3) > 0).collect();
        let (mut requests, mut wanted) = (Vec::new(), Vec::new());
        for &user in &online {
            self.catch_up(user, coverage);
            let fresh = self.fresh.last().filter(|name| self.files.contains_key(*name)).cloned();
            let (any, likes_news) = (self.some_name(), self.below(2) == 0);
            let name = fresh.filter(|_| likes_news).unwrap_or(any);
            let catalog = self.site.catalog().clone();
            let file = catalog.find(&name).unwrap();
            let layout = catalog.tier_of(file);
            let older = self.users[user].older_keys.get_mut(layout.tier());
            if let Some(older) = older.filter(|older| **older >= file.slots()) {
                *older -= file.slots();
                coverage.older_keys_for_newer_files += usize::from(self.fresh.contains(&name));
            } else if layout.needs_keys()
                && stock(&self.users[user].cache)[layout.tier()] < file.slots()
            {
                self.restock(user, file.slots() as u32 + 2);
                self.users[user].older_keys.clear();
            }
            requests.push(self.users[user].cache.request(&Demand::file(&name)).unwrap());
            wanted.push(name);
        }
        let mut broadcast = Vec::new();
        if !online.is_empty() {
            self.engine.deliver(&self.site, &requests, &mut broadcast).unwrap();
        }
        for (user, name) in online.into_iter().zip(wanted) {
            let (cache, mut file) = (&self.users[user].cache, Vec::new());
            self.engine
                .decode(cache, Broadcast::open(broadcast.clone()).unwrap(), &mut file)
                .unwrap();
            assert!(file == self.files[&name], "user {user}, {name}");
        }
    }
}

/// What an update must leave as it was, and what it must respect.
fn check_places(before: &Catalog, updated: &Updated) {
    let after = Catalog::read(updated.site.catalog().to_json().into_bytes()).unwrap();
    assert_eq!(after.edition(), before.edition() + u32::from(!updated.is_empty()));
    let has_pins = before.to_json().contains("\"pin/*\"");
    for file in after.files() {
        let name = file.name().to_string();
        assert!(
            !(has_pins && name.starts_with("pin/")) || after.tier_of(file).is_pinned(),
            "{name}"
        );
        if let Some((folder, _)) =
            name.rsplit_once('/').filter(|_| has_pins && name.starts_with("show/"))
        {
            assert!(after.find_bundle(folder).is_some(), "{name}");
        }
    }
}

fn live(seed: u64, settings: &Settings, largest: usize, steps: usize, coverage: &mut Coverage) {
    println!("seed {seed}: {settings:?}");
    let mut history = History::new(seed, settings, largest);
    for _ in 0..steps {
        history.publish(coverage);
        history.round(coverage);
    }
    for user in 0..history.users.len() {
        history.catch_up(user, coverage);
        history.restock(user, 1);
        history.users[user].cache.verify().unwrap();
    }
}

fn with_tiers(mut settings: Settings) -> Settings {
    (settings.tiers, settings.min_crowd) = (Tiering::AtMost(3), 2);
    (settings.pin, settings.bundle) =
        (Globs::new(["pin/*"]).unwrap(), Globs::new(["show/*"]).unwrap());
    settings
}

#[track_caller]
fn assert_covers(coverage: &Coverage) {
    let Coverage { older_keys_for_newer_files, void_keys, new_slots, several_at_once, restarts } =
        *coverage;
    let counts = [older_keys_for_newer_files, void_keys, new_slots, several_at_once, restarts];
    assert!(counts.iter().all(|&count| count > 0), "{coverage:?}");
}

#[test]
fn every_scheme_with_pads_lives_through_random_histories() {
    let schemes = [Scheme::Wedge, Scheme::Mds, Scheme::SingleMessage, Scheme::PrivacyKeys];
    for (scheme, first_seed) in schemes.into_iter().zip((1..).step_by(10)) {
        for tiers in [false, true] {
            let mut coverage = Coverage::default();
            for (demands, seed) in
                [Demands::Any, Demands::Binary, Demands::Files].into_iter().zip(first_seed..)
            {
                let t = if scheme == Scheme::SingleMessage { 2 } else { 1 };
                let mut settings = Settings::new(4, 3, Memory::T(t));
                (settings.scheme, settings.demands) = (Some(scheme), demands);
                let settings = if tiers { with_tiers(settings) } else { settings };
                live(seed + 5 * u64::from(tiers), &settings, 6000, 25, &mut coverage);
            }
            assert_covers(&coverage);
        }
    }
}

#[test]
fn slots_of_many_stripes_live_through_random_histories() {
    let mut coverage = Coverage::default();
    let mut shared = Settings::new(4, 3, Memory::Cache(Size::Share(0.9)));
    (shared.scheme, shared.demands) = (Some(Scheme::Wedge), Demands::Files);
    let mut spanning = Settings::new(4, 3, Memory::T(2));
    spanning.packing = Packing::SlotSize(Size::Bytes(300_000));
    let mut alone = Settings::new(4, 3, Memory::T(0));
    alone.packing = Packing::OnePerSlot;
    for (settings, seed) in [with_tiers(shared.clone()), shared, spanning, alone].iter().zip(100..)
    {
        live(seed, settings, 900_000, 12, &mut coverage);
    }
    assert_covers(&coverage);
}

#[test]
fn sites_without_keys_live_through_random_histories() {
    let mut coverage = Coverage::default();
    for (t, seed) in [(0, 200), (1, 201)] {
        let mut uncoded = Settings::new(4, 3, Memory::T(t));
        uncoded.scheme = Some(Scheme::Uncoded);
        live(seed, &uncoded, 300_000, 10, &mut coverage);
    }
    let mut public = Settings::new(4, 3, Memory::T(1));
    public.private = false;
    live(202, &with_tiers(public), 300_000, 15, &mut coverage);
    assert!(coverage.void_keys == 0 && coverage.new_slots > 0, "{coverage:?}");
}
