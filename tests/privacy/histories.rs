//! Whole histories against a server that picks its messages at random: honest, repeated, stale,
//! forged or downgraded.
//!
//! A seed fixes the server's choices. The library has so few slots that each of the victim's draws
//! is one bit, so every secret of a whole history can be tried, under each of two lists of demands.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};

use veilcast::planning::{Demands, Scheme};
use veilcast::running::{BackendKind, FeedKind};
use veilcast::{Broadcast, Cache, Demand, Engine, Feed, Library, Request, Site, Update};

use crate::common::random_bytes;
use crate::forging::{View, serve};
use crate::{Distribution, VICTIM, forge, settings, tally};

const SEEDS: u64 = 16;
const STEPS: usize = 7;
const SECRET_BITS: u32 = 6;
const ALIKE: [&str; 3] = ["a", "a", "a"];
const UNLIKE: [&str; 3] = ["a", "b", "c"];

type Files = BTreeMap<&'static str, Vec<u8>>;

struct Edition {
    files: Files,
    site: Site,
    feed: Vec<u8>,
    /// The one that leads here.
    update: Vec<u8>,
}

/// Two slots, then a file that changes, and then a third slot.
fn editions() -> Vec<Edition> {
    let engine = Engine::new();
    let library = |files: &Files| Library::from_files(files.clone()).unwrap();
    let mut files = Files::from(
        [("a", 12), ("b", 6), ("c", 4)].map(|(name, size)| (name, random_bytes(size as u64, size))),
    );
    let mut site =
        engine.prepare(&library(&files), &settings(Scheme::Wedge, Demands::Files)).unwrap();
    let mut update = Vec::new();
    let mut editions = Vec::new();
    for changed in ["a", "d", "e"] {
        let mut feed = Vec::new();
        engine.feed(&site, FeedKind::Whole, &mut feed).unwrap();
        let mut next_files = files.clone();
        next_files.insert(changed, random_bytes(100 + editions.len() as u64, 12));
        let mut next_update = Vec::new();
        let old = library(&files);
        let next =
            engine.update(&site, &library(&next_files), Some(&old), &mut next_update).unwrap();
        editions.push(Edition { files, site, feed, update });
        files = next_files;
        site = next.site;
        update = next_update;
    }
    editions
}

/// What the victim does around veilcast.
#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Sound,
    /// A control: it lets a name choose a request that has been decoded.
    DecodesAgainByName,
    /// A control: it makes a new cache from any feed that its own refuses.
    TakesAnyFeed,
}

struct History<'a> {
    editions: &'a [Edition],
    habit: Habit,
    engine: Engine,
    bits_drawn: Arc<AtomicU32>,
    /// The server's choices so far, after its seed.
    choices: u64,
    cache: Cache,
    asked: Vec<(&'static str, Request)>,
    view: View,
    /// Each kind of message, and whether it was taken.
    outcomes: BTreeSet<(&'static str, bool)>,
}

impl<'a> History<'a> {
    fn new(editions: &'a [Edition], habit: Habit, seed: u64, secret: u32) -> Self {
        let bits_drawn = Arc::new(AtomicU32::new(0));
        let drawn = Arc::clone(&bits_drawn);
        let tickets = AtomicU32::new(0);
        let fill = move |bytes: &mut [u8]| {
            if bytes.len() > 2 {
                bytes.fill(tickets.fetch_add(1, Ordering::Relaxed) as u8);
                return Ok(());
            }
            for byte in bytes {
                let bit = drawn.fetch_add(1, Ordering::Relaxed);
                assert!(bit < SECRET_BITS, "the secret is too short");
                *byte = (secret >> bit & 1) as u8;
            }
            Ok(())
        };
        let engine =
            Engine::builder().backend(BackendKind::Cpu).threads(1).entropy(fill).build().unwrap();
        let feed = Feed::open(editions[0].feed.clone()).unwrap();
        let (cache, _) = engine.fill_storage(Mutex::new(Vec::new()), feed, VICTIM, 1).unwrap();
        Self {
            editions,
            habit,
            engine,
            bits_drawn,
            choices: seed << 32,
            cache,
            asked: Vec::new(),
            view: View::default(),
            outcomes: BTreeSet::new(),
        }
    }

    fn choose(&mut self, among: usize) -> usize {
        self.choices += 1;
        usize::from(random_bytes(self.choices, 1)[0]) % among
    }

    fn edition(&self) -> usize {
        self.cache.catalog().edition() as usize
    }

    /// The server learns whether a message was taken, and if not, the kind of error and its remedy.
    fn see<T>(&mut self, kind: &'static str, result: veilcast::Result<T>) -> bool {
        let error = result.err().map(|error| (std::mem::discriminant(&error), error.advice()));
        self.view.lock().unwrap().extend(format!("{error:?}").bytes());
        self.outcomes.insert((kind, error.is_none()));
        error.is_none()
    }

    /// Changes a byte of the last record, and mends the checksums.
    fn forged(&mut self, message: &[u8]) -> Vec<u8> {
        let mut message = message.to_vec();
        let at = message.len() - 9 - self.choose(3);
        message[at] ^= 0x35;
        forge::reseal(&mut message);
        message
    }

    fn send_feed(&mut self) {
        let editions = self.editions;
        let own = &editions[self.edition()].feed;
        let latest = &editions[2].feed;
        let (kind, feed) = match self.choose(10) {
            0 => ("forged feed", self.forged(own)),
            1 if self.edition() > 0 => ("stale feed", editions[0].feed.clone()),
            2 => ("later feed", latest.clone()),
            3 => ("downgraded feed", forge::recatalog(latest, |it| it["private"] = false.into())),
            _ => ("honest feed", own.clone()),
        };
        let filled = Feed::open(serve(&feed, &self.view))
            .and_then(|feed| self.engine.refill(&mut self.cache, feed, 1));
        if !self.see(kind, filled) && self.habit == Habit::TakesAnyFeed && kind == "downgraded feed"
        {
            let feed = Feed::open(feed).unwrap();
            self.cache =
                self.engine.fill_storage(Mutex::new(Vec::new()), feed, VICTIM, 1).unwrap().0;
        }
    }

    fn send_update(&mut self) {
        let editions = self.editions;
        let next = &editions[(self.edition() + 1).min(2)].update;
        let (kind, update) = match self.choose(4) {
            0 if self.edition() < 2 => ("forged update", self.forged(next)),
            1 if self.edition() == 0 => ("early update", editions[2].update.clone()),
            1 | 2 if self.edition() > 0 => ("repeated update", editions[1].update.clone()),
            _ => ("honest update", next.clone()),
        };
        let applied = Update::open(serve(&update, &self.view))
            .and_then(|update| self.engine.apply(&mut self.cache, update));
        self.see(kind, applied);
    }

    fn deliver(&self, requests: &[Request]) -> Vec<u8> {
        let is_theirs = |it: &&Edition| it.site.catalog().id() == requests[0].placement();
        let mut broadcast = Vec::new();
        if let Some(edition) = self.editions.iter().find(is_theirs) {
            self.engine.deliver(&edition.site, requests, &mut broadcast).unwrap();
        }
        broadcast
    }

    fn fetch(&mut self, name: &'static str) {
        let demand = Demand::file(name);
        let Ok(request) = self.cache.request(&demand) else { return };
        self.view.lock().unwrap().extend(request.as_bytes());
        let honest = self.deliver(std::slice::from_ref(&request));
        let (kind, broadcast) = match (self.choose(6), self.asked.last().cloned()) {
            (0 | 1, Some((_, old))) => ("repeated broadcast", self.deliver(&[old])),
            (2, Some((_, old))) if old.placement() == request.placement() => {
                ("two answers", self.deliver(&[old, request.clone()]))
            }
            (3, _) if !honest.is_empty() => {
                // A query of zero has no messages, and so nothing to forge.
                let forged = self.forged(&honest);
                (if forged == honest { "honest broadcast" } else { "forged broadcast" }, forged)
            }
            _ => ("honest broadcast", honest),
        };
        let by_name = self.choose(3) > 0;
        let mut file = Vec::new();
        let decoded = Broadcast::open(serve(&broadcast, &self.view)).and_then(|mut broadcast| {
            if by_name {
                broadcast = broadcast.for_demand(&demand);
            }
            let earlier = self.asked.iter().find(|it| it.0 == name && broadcast.answers(&it.1));
            if let (Habit::DecodesAgainByName, Some((_, earlier))) = (self.habit, earlier) {
                broadcast = broadcast.for_request(earlier);
            }
            self.engine.decode(&self.cache, broadcast, &mut file)
        });
        if self.see(kind, decoded) {
            assert!(file == self.editions[self.edition()].files[name], "{kind} gave a wrong file");
        }
        // A pending request would be repeated, which shows that the demand is the same.
        self.cache.abandon(&demand).unwrap();
        self.asked.push((name, request));
    }

    fn run(&mut self, names: [&'static str; 3]) {
        // With a key in hand, nothing frees the last request before the next is made.
        self.send_feed();
        for step in 0..STEPS {
            self.fetch(names[step % names.len()]);
            let unspent = self.cache.status().unwrap().keys_left.unwrap_or(0) as u32;
            let bits_left = SECRET_BITS - self.bits_drawn.load(Ordering::Relaxed);
            match self.choose(3) {
                0 if unspent <= bits_left => self.send_update(),
                1 | 2 if unspent == 0 && bits_left >= 2 => self.send_feed(),
                _ => {}
            }
        }
    }
}

/// Whether the server can tell the two lists of demands apart, and all that came of its messages.
fn tells_apart(
    editions: &[Edition],
    habit: Habit,
    seed: u64,
) -> (bool, BTreeSet<(&'static str, bool)>) {
    let mut outcomes = BTreeSet::new();
    let [alike, unlike]: [Distribution; 2] = [ALIKE, UNLIKE].map(|names| {
        tally((0..1 << SECRET_BITS).map(|secret| {
            let mut history = History::new(editions, habit, seed, secret);
            history.run(names);
            outcomes.append(&mut history.outcomes);
            history.view.lock().unwrap().clone()
        }))
    });
    (alike != unlike, outcomes)
}

#[test]
fn no_history_shows_a_demand() {
    let editions = editions();
    let mut all = BTreeSet::new();
    for seed in 0..SEEDS {
        let (leaks, mut outcomes) = tells_apart(&editions, Habit::Sound, seed);
        assert!(!leaks, "seed {seed}: {outcomes:?}");
        all.append(&mut outcomes);
    }
    for kind in
        ["honest feed", "later feed", "honest update", "repeated update", "honest broadcast"]
    {
        assert!(all.contains(&(kind, true)), "no {kind} was taken: {all:?}");
    }
    let hostile = ["forged feed", "stale feed", "downgraded feed", "forged update", "early update"];
    for kind in hostile.into_iter().chain(["repeated broadcast", "forged broadcast"]) {
        assert!(all.contains(&(kind, false)), "no {kind} was refused: {all:?}");
        assert!(!all.contains(&(kind, true)), "a {kind} was taken");
    }
}

#[test]
fn careless_habits_do_show_one() {
    let editions = editions();
    for habit in [Habit::DecodesAgainByName, Habit::TakesAnyFeed] {
        assert!((0..SEEDS).any(|seed| tells_apart(&editions, habit, seed).0));
    }
}
