//! The victim draws its own keys from a feed, and the server is free to forge.
//!
//! A view now holds everything that the server ever sees of the victim: how it read the feed and
//! the broadcast, whether each step failed, its request, and its request when it tries again.

use std::io::{self, Read};
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};
use veilcast::planning::{Demands, Scheme, Size};
use veilcast::running::FeedKind;
use veilcast::storage::Source;
use veilcast::{Broadcast, Cache, Demand, Error, Feed, Memory, Request, Settings};

use crate::container::Envelope;
use crate::{
    Dice, PADDED, Pads, Secret, VICTIM, World, combination, distinct, files, forge, settings, tally,
};

/// What the server has seen.
pub type View = Arc<Mutex<Vec<u8>>>;

/// A stream from the server, which sees the length of each read.
struct Served(io::Cursor<Vec<u8>>, View);

impl Read for Served {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.lock().unwrap().extend(buffer.len().to_le_bytes());
        self.0.read(buffer)
    }
}

pub fn serve(bytes: &[u8], view: &View) -> Source {
    Source::stream("the server", Served(io::Cursor::new(bytes.to_vec()), view.clone()))
}

/// How the victim decides that a decoding has failed.
#[derive(Clone, Copy)]
enum Judge {
    Veilcast,
    /// The control: a decoder without digests, which checks only the bytes of the wanted file.
    WantedFileAlone,
}

/// What the server sends. The feeds are a whole one, and then one for keys.
struct Server {
    feeds: [Vec<u8>; 2],
    /// The byte of the broadcast to change, counted from its end.
    forged_byte: Option<usize>,
}

impl World {
    fn honest_server(&self) -> Server {
        let feeds = [FeedKind::Whole, FeedKind::ForKeys].map(|kind| {
            let mut feed = Vec::new();
            self.engine.feed(&self.site, kind, &mut feed).map(|_| feed).unwrap()
        });
        Server { feeds, forged_byte: None }
    }

    /// A cache from the first feed, with one key from the second.
    fn filled(&self, server: &Server, secret: &Secret, view: &View) -> veilcast::Result<Cache> {
        // The seed of the digests is secret too. Holding it fixed only helps the server.
        let seed = [vec![7; 32]];
        let secret = [&seed[..], secret, &seed].concat().into();
        *self.dice.lock().unwrap() = Dice { tickets: 0, secret };
        let whole = Feed::open(serve(&server.feeds[0], view))?;
        let (cache, _) = self.engine.fill_storage(Mutex::new(Vec::new()), whole, VICTIM, 0)?;
        self.engine.fill(&cache, Feed::open(serve(&server.feeds[1], view))?, 1).map(|_| cache)
    }

    /// The broadcast for the victim alone. The server rewrites whatever names another catalog.
    fn answer(&self, server: &Server, request: &Request) -> Vec<u8> {
        let placement = |id: String| <[u8; 32]>::try_from(hex::decode(id).unwrap()).unwrap();
        let (mut bytes, mut broadcast) = (request.as_bytes().to_vec(), Vec::new());
        forge::rebind(&mut bytes, &placement(self.site.catalog().id().to_string()));
        self.engine.deliver(&self.site, &[Request::read(bytes).unwrap()], &mut broadcast).unwrap();
        if let Some(byte) = server.forged_byte.and_then(|back| broadcast.iter_mut().nth_back(back))
        {
            *byte ^= 0x35;
        }
        forge::rebind(&mut broadcast, &placement(request.placement().to_string()));
        broadcast
    }

    /// The server's view of one attempt, and whether the victim got its file.
    fn attempt(
        &self,
        server: &Server,
        secret: &Secret,
        demand: &Demand,
        judge: Judge,
    ) -> (Vec<u8>, bool) {
        let view = View::default();
        let see = |bytes: &[u8]| view.lock().unwrap().extend(bytes);
        let cache = match judge {
            Judge::Veilcast => self.filled(server, secret, &view).ok(),
            Judge::WantedFileAlone => Some(self.cache(VICTIM, secret, 1)),
        };
        let succeeded = cache.is_some_and(|cache| {
            let request = cache.request(demand).unwrap();
            see(request.as_bytes());
            let mut file = Vec::new();
            let decoded = Broadcast::open(serve(&self.answer(server, &request), &view))
                .and_then(|broadcast| self.engine.decode(&cache, broadcast, &mut file));
            let succeeded = match judge {
                Judge::Veilcast => decoded.is_ok(),
                Judge::WantedFileAlone => {
                    blake3::hash(&file)
                        == *cache.catalog().find(demand.to_string()).unwrap().blake3()
                }
            };
            if decoded.is_err() {
                see(cache.request(demand).unwrap().as_bytes());
            }
            succeeded
        });
        see(&[succeeded.into()]);
        (view.lock().unwrap().clone(), succeeded)
    }

    /// How many of the demands the server can tell apart, and whether any attempt succeeded.
    fn told_apart(&self, server: &Server, demands: &[Demand], judge: Judge) -> (usize, bool) {
        let (secrets, mut any_succeeded) = (self.secrets(Pads::Coset(2), 1), false);
        let distributions = demands.iter().map(|demand| {
            let attempts = secrets.iter().map(|secret| self.attempt(server, secret, demand, judge));
            tally(attempts.inspect(|attempt| any_succeeded |= attempt.1).map(|attempt| attempt.0))
        });
        (distinct(distributions), any_succeeded)
    }

    /// Checks that the victim gets its file from an honest server, and that it is the forgery, and
    /// nothing before it, which makes some attempt fail.
    #[track_caller]
    fn assert_forgers_count(&self, forgers: &[Server], demands: &[Demand]) {
        let secrets = self.secrets(Pads::Coset(1), 1);
        for demand in demands {
            let succeeds = |server: &Server| {
                secrets.iter().all(|it| self.attempt(server, it, demand, Judge::Veilcast).1)
            };
            assert!(succeeds(&self.honest_server()) && !forgers.iter().all(succeeds), "{demand}");
        }
    }

    #[track_caller]
    fn assert_some_forger_leaks(&self, forgers: &[Server], demands: &[Demand]) {
        let leaks = |forger| self.told_apart(forger, demands, Judge::WantedFileAlone).0 > 1;
        assert!(forgers.iter().any(leaks) && !leaks(&self.honest_server()));
    }

    /// A server for each `step`th byte of the longest broadcast's body.
    fn message_forgers(&self, step: usize) -> Vec<Server> {
        let body = |secret: &Secret| {
            let request = self.cache(VICTIM, secret, 1).request(&Demand::file("f0")).unwrap();
            let broadcast = self.answer(&self.honest_server(), &request);
            broadcast.len() - Envelope::parse(&broadcast).unwrap().seal.end
        };
        let longest = self.secrets(Pads::Coset(2), 1).iter().map(body).max().unwrap();
        let forger = |back| Server { forged_byte: Some(back), ..self.honest_server() };
        (8..longest).step_by(step).map(forger).collect()
    }
}

/// Two slots. The second has two files and some padding, and one more file is empty.
const SIZES: [usize; 4] = [12, 6, 0, 4];

fn every_scheme() -> impl Iterator<Item = (Scheme, World)> {
    let others = [Scheme::VirtualUsers, Scheme::Uncoded];
    PADDED.into_iter().chain(others).map(|scheme| {
        let mut settings = settings(scheme, Demands::Files);
        if scheme == Scheme::Uncoded {
            settings.memory = Memory::T(0);
        }
        (scheme, World::new(&SIZES, &settings))
    })
}

#[test]
fn an_honest_server_that_sees_everything_learns_nothing() {
    for (scheme, world) in every_scheme() {
        let seen = world.told_apart(&world.honest_server(), &files(4), Judge::Veilcast);
        assert_eq!(seen, (1, true), "{scheme}");
    }
    // The control: a server that drew the key, and so knows which secret it is, tells the slots apart.
    let world = World::new(&[12; 2], &settings(Scheme::Wedge, Demands::Files));
    let (server, secret) = (world.honest_server(), &world.secrets(Pads::Coset(0), 1)[0]);
    let [a, b] = ["f0", "f1"]
        .map(|name| world.attempt(&server, secret, &Demand::file(name), Judge::Veilcast));
    assert!(a != b);
}

#[test]
fn forged_messages_fail_every_demand_or_none() {
    for (scheme, world) in every_scheme() {
        let forgers = world.message_forgers(if scheme == Scheme::VirtualUsers { 2 } else { 1 });
        let seen: Vec<_> =
            forgers.iter().map(|it| world.told_apart(it, &files(4), Judge::Veilcast)).collect();
        assert!(seen.iter().all(|&(demands, _)| demands == 1), "{scheme}: {seen:?}");
        world.assert_forgers_count(&forgers, &files(4));
        // A pad of bits can make the query zero, and then no message matters to it.
        let (secrets, demand) = (world.secrets(Pads::Coset(1), 1), Demand::file("f0"));
        let caught = |it| secrets.iter().any(|s| !world.attempt(it, s, &demand, Judge::Veilcast).1);
        assert!(forgers.iter().any(caught), "{scheme}: nothing was caught");
    }
}

#[test]
fn forged_messages_do_not_tell_a_file_from_a_combination() {
    let world = World::new(&[6, 6], &settings(Scheme::Wedge, Demands::Any));
    let demands = [Demand::file("f0"), Demand::file("f1"), combination(&[3, 2])];
    let forgers = world.message_forgers(1);
    for forger in &forgers {
        assert_eq!(world.told_apart(forger, &demands, Judge::Veilcast).0, 1);
    }
    world.assert_forgers_count(&forgers, &demands);
    // The control: a decoder that checks only the bytes that it keeps shows which are fewer.
    let world = World::new(&[6, 1], &settings(Scheme::Wedge, Demands::Any));
    world.assert_some_forger_leaks(&world.message_forgers(1), &files(2));
}

#[test]
fn forged_messages_show_nothing_under_memory_sharing() {
    let mut settings = Settings::new(4, 3, Memory::Cache(Size::Share(0.5)));
    settings.demands = Demands::Files;
    let world = World::new(&[60_000; 2], &settings);
    assert_eq!(world.schemes().len(), 2);
    let forgers = world.message_forgers(17_001);
    for forger in &forgers {
        assert_eq!(world.told_apart(forger, &files(2), Judge::Veilcast).0, 1);
    }
    world.assert_forgers_count(&forgers, &files(2));
    // The control, where one file ends long before the forged bytes do.
    let world = World::new(&[60_000, 100, 60_000], &settings);
    assert_eq!(world.schemes().len(), 2);
    world.assert_some_forger_leaks(&world.message_forgers(17_001), &files(2));
}

#[test]
fn checking_only_the_wanted_file_leaks() {
    for (_, world) in every_scheme() {
        world.assert_some_forger_leaks(&world.message_forgers(1), &files(4));
    }
}

#[test]
fn a_forged_feed_fails_before_any_request() {
    for (scheme, world) in every_scheme() {
        for which in 0..2 {
            let honest = world.honest_server();
            let feed = &honest.feeds[which];
            for at in forge::feed::Feed::parse(feed).unwrap().text.end..feed.len() - 8 {
                let mut server = world.honest_server();
                server.feeds[which][at] ^= 1;
                forge::reseal(&mut server.feeds[which]);
                let seen = world.told_apart(&server, &files(2), Judge::Veilcast);
                assert_eq!(seen, (1, false), "{scheme}, byte {at} of feed {which}");
                let secret = &world.secrets(Pads::Coset(0), 1)[0];
                let error = world.filled(&server, secret, &View::default()).unwrap_err();
                assert!(matches!(error, Error::Verification { .. }), "{scheme}, {at}: {error}");
            }
        }
        assert_eq!(world.told_apart(&world.honest_server(), &files(2), Judge::Veilcast), (1, true));
    }
}

#[test]
fn a_catalog_that_contradicts_its_feed_fails_every_demand_or_none() {
    let wrong = || json!("11".repeat(32));
    let mut changes: Vec<(String, Value, bool)> =
        (0..4).map(|file| (format!("/files/{file}/blake3"), wrong(), false)).collect();
    changes.extend([
        ("/files/3/size".into(), json!(3), false),
        ("/files/3/pieces".into(), json!([[1, 7]]), false),
        // A cache that has digests never relies on the fingerprints.
        ("/fingerprints/1".into(), wrong(), true),
    ]);
    let world = World::new(&SIZES, &settings(Scheme::Wedge, Demands::Any));
    let demands = [&files(4)[..], &[combination(&[2])]].concat();
    for (field, value, harmless) in changes {
        let change = |json: &mut Value| *json.pointer_mut(&field).unwrap() = value.clone();
        let feeds = world.honest_server().feeds.map(|feed| forge::recatalog(&feed, change));
        let server = Server { feeds, forged_byte: None };
        assert_eq!(world.told_apart(&server, &demands, Judge::Veilcast), (1, harmless), "{field}");
    }
}

#[test]
fn two_requests_in_one_broadcast_do_not_show_whether_they_are_alike() {
    let world = World::new(&SIZES, &settings(Scheme::Wedge, Demands::Files));
    let (server, secret) = (world.honest_server(), &world.secrets(Pads::Coset(2), 1)[0]);
    let succeeds = |own_keys: bool, by_name: bool, second: &str| {
        let cache = world.cache(VICTIM, &[&secret[..], secret].concat(), 2);
        if own_keys {
            world.dice.lock().unwrap().secret.push_back(vec![7; 32]);
            world.engine.fill(&cache, Feed::open(server.feeds[1].clone()).unwrap(), 0).unwrap();
        }
        let decode = |requests: &[Request], name: &str| {
            let mut broadcast = Vec::new();
            world.engine.deliver(&world.site, requests, &mut broadcast).unwrap();
            let mut broadcast = Broadcast::open(broadcast).unwrap();
            if by_name {
                broadcast = broadcast.for_demand(&Demand::file(name));
            }
            world.engine.decode(&cache, broadcast, io::sink()).is_ok()
        };
        let first = cache.request(&Demand::file("f0")).unwrap();
        assert!(decode(std::slice::from_ref(&first), "f0"));
        decode(&[first, cache.request(&Demand::file(second)).unwrap()], second)
    };
    assert_eq!(["f0", "f1"].map(|second| succeeds(true, false, second)), [false, false]);
    assert_eq!(
        ["f0", "f1"].map(|second| succeeds(false, false, second)),
        [true, false],
        "the control"
    );
    assert_eq!(["f0", "f1"].map(|second| succeeds(true, true, second)), [true, true]);
}

/// The control for forged feeds and updates: coded data that nobody has checked.
#[test]
fn unchecked_coded_data_can_fail_one_demand_alone() {
    let world = World::new(&SIZES, &settings(Scheme::Wedge, Demands::Files));
    let data = Mutex::new(Vec::new());
    world.engine.write_cache(&world.site, VICTIM, &data).unwrap();
    let mut data = data.into_inner().unwrap();
    let at = data.len() - 9;
    data[at] ^= 1;
    forge::reseal(&mut data);
    let views = |demand: &Demand| {
        tally(world.secrets(Pads::Coset(1), 1).into_iter().map(|secret| {
            *world.dice.lock().unwrap() = Dice { tickets: 0, secret: secret.into() };
            let pack = Mutex::new(Vec::new());
            world.engine.rekey(&world.site, VICTIM, 1, &pack).unwrap();
            let cache = Cache::in_memory(world.site.catalog().clone(), data.clone()).unwrap();
            cache.import(pack.into_inner().unwrap()).unwrap();
            let (request, broadcast) = world.exchange(&cache, demand);
            let decoded =
                world.engine.decode(&cache, Broadcast::open(broadcast).unwrap(), io::sink());
            [request.as_bytes(), &[decoded.is_ok().into()]].concat()
        }))
    };
    assert_eq!(distinct(files(2).iter().map(views)), 2);
}
