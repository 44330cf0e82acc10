//! Privacy, by enumeration. One user is the victim; the server and all the other users collude.
//!
//! For each of the victim's possible secrets, a real key is made and spent, and the real requests
//! and broadcast are recorded. A demand is hidden if that gives the same views, equally often,
//! whatever it is. All else is held fixed: the library, the tickets, and the colluders' keys and
//! demands. So the colluders may know all that, and nothing but the secret can vary a view.
//!
//! Where there are too many secrets, a *coset* of pads is taken: those that differ from a given pad
//! only in the low bits of each byte. A demand with small coefficients moves a pad within its coset,
//! so a sound scheme gives equal views on each coset by itself. A pad of bits takes the lowest bit
//! of each byte that is drawn, so there every coset holds all the pads, equally often.

#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "golden/spec/catalog.rs"]
mod catalog;
#[allow(dead_code, reason = "shared with the golden tests")]
#[path = "golden/spec/container.rs"]
mod container;
#[allow(dead_code, reason = "shared with the tests of real folders")]
#[path = "real/forge.rs"]
mod forge;

mod common;
#[path = "privacy/editions.rs"]
mod editions;
#[path = "privacy/forging.rs"]
mod forging;
#[path = "privacy/histories.rs"]
mod histories;
#[path = "privacy/pool.rs"]
mod pool;
#[path = "privacy/tiers.rs"]
mod tiers;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::sync::{Arc, Mutex};

use common::random_bytes;
use veilcast::{
    BackendKind, Broadcast, Cache, Demand, Demands, Engine, Library, Memory, Packing, Part, ReadAt,
    Request, Scheme, Settings, Site, Size, Source,
};

const VICTIM: u32 = 2;
const TICKET_BYTES: usize = 16;
const PADDED: [Scheme; 4] =
    [Scheme::Wedge, Scheme::Mds, Scheme::SingleMessage, Scheme::PrivacyKeys];

/// What the generator yields for some keys: for each, a pad, a position, or both.
type Secret = Vec<Vec<u8>>;
/// How often each view comes up.
type Distribution = BTreeMap<Vec<u8>, usize>;

/// The scripted generator.
#[derive(Default)]
struct Dice {
    tickets: u8,
    secret: VecDeque<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum Pads {
    All,
    /// Those that differ in this many low bits of each byte.
    Coset(u32),
}

struct World {
    engine: Engine,
    dice: Arc<Mutex<Dice>>,
    site: Site,
    /// The requests of all the other users.
    colluders: Vec<Request>,
}

impl World {
    /// With random files `f0`, `f1`, ... of these sizes.
    fn new(sizes: &[usize], settings: &Settings) -> Self {
        let dice = Arc::new(Mutex::new(Dice::default()));
        let script = dice.clone();
        let fill = move |bytes: &mut [u8]| {
            let mut dice = script.lock().unwrap();
            if bytes.len() == TICKET_BYTES {
                dice.tickets += 1;
                bytes.fill(dice.tickets);
            } else {
                bytes.copy_from_slice(&dice.secret.pop_front().expect("the secret is complete"));
            }
            Ok(())
        };
        let engine =
            Engine::builder().backend(BackendKind::Cpu).threads(1).entropy(fill).build().unwrap();
        let file = |(&size, seed): (&usize, u64)| (format!("f{seed}"), random_bytes(seed, size));
        let library = Library::from_files(sizes.iter().zip(0..).map(file)).unwrap();
        let site = engine.prepare(&library, settings).unwrap();

        let mut world = Self { engine, dice, site, colluders: Vec::new() };
        for user in (1..=settings.users).filter(|&user| user != VICTIM) {
            let keys = world.site.catalog().files()[0].slots();
            let secrets = world.secrets(Pads::Coset(2), keys);
            let cache = world.cache(user, &secrets[user as usize % secrets.len()], keys);
            world.colluders.push(cache.request(&Demand::file("f0")).unwrap());
        }
        world
    }

    fn schemes(&self) -> Vec<Scheme> {
        self.site.catalog().layout().parts().iter().map(Part::scheme).collect()
    }

    /// The equally likely secrets of so many keys.
    fn secrets(&self, pads: Pads, keys: usize) -> Vec<Secret> {
        let (layout, schemes) = (self.site.catalog().layout(), self.schemes());
        let slots = layout.slots();
        let mut draws: Vec<Vec<Vec<u8>>> = Vec::new();
        if layout.private() && schemes.iter().any(|scheme| PADDED.contains(scheme)) {
            let len = slots - u32::from(layout.demands() == Demands::Files);
            let bits = if let Pads::Coset(bits) = pads { bits } else { 8 };
            let pad = |index: u32| {
                let low_bits = (0..len).map(|byte| (index >> (bits * byte)) % (1 << bits));
                random_bytes(99, len as usize)
                    .iter()
                    .zip(low_bits)
                    .map(|(a, b)| a ^ b as u8)
                    .collect()
            };
            draws.push((0..1 << (bits * len)).map(pad).collect());
        }
        if schemes.contains(&Scheme::VirtualUsers) {
            let alphabet = match layout.demands() {
                Demands::Files => slots,
                Demands::Binary => (1 << slots) - 1,
                _ => (256u32.pow(slots) - 1) / 255,
            };
            draws.push((0..alphabet).map(|position| position.to_le_bytes().to_vec()).collect());
        }
        draws.iter().cycle().take(keys * draws.len()).fold(vec![Vec::new()], |secrets, options| {
            let extend =
                |secret: &Secret, draw: &Vec<u8>| [secret, std::slice::from_ref(draw)].concat();
            secrets
                .iter()
                .flat_map(|secret| options.iter().map(move |draw| extend(secret, draw)))
                .collect()
        })
    }

    /// A new cache whose keys have this secret, and always the same tickets.
    fn cache(&self, user: u32, secret: &Secret, keys: usize) -> Cache {
        *self.dice.lock().unwrap() = Dice { tickets: 0, secret: secret.clone().into() };
        let cache = self.engine.place(&self.site, user, keys as u32).unwrap();
        assert!(self.dice.lock().unwrap().secret.is_empty(), "part of the secret went unused");
        cache
    }

    /// The victim's request, and the broadcast that answers it and the colluders.
    fn exchange(&self, cache: &Cache, demand: &Demand) -> (Request, Vec<u8>) {
        let (request, mut broadcast) = (cache.request(demand).unwrap(), Vec::new());
        let requests = [&self.colluders[..], std::slice::from_ref(&request)].concat();
        self.engine.deliver(&self.site, &requests, &mut broadcast).unwrap();
        (request, broadcast)
    }

    /// All that the colluders get from one exchange.
    fn view(&self, cache: &Cache, demand: &Demand) -> Vec<u8> {
        let (request, broadcast) = self.exchange(cache, demand);
        [request.as_bytes(), blake3::hash(&broadcast).as_bytes()].concat()
    }

    /// For a demand that spends so many keys.
    fn distribution(&self, pads: Pads, keys: usize, demand: &Demand) -> Distribution {
        let secrets = self.secrets(pads, keys);
        // The views are of exchanges that work.
        let cache = self.cache(VICTIM, &secrets[0], keys);
        let broadcast = Broadcast::open(self.exchange(&cache, demand).1).unwrap();
        assert_eq!(&self.engine.decode(&cache, broadcast, io::sink()).unwrap().demand, demand);
        tally(secrets.iter().map(|secret| self.view(&self.cache(VICTIM, secret, keys), demand)))
    }

    /// The comparison: how many of the demands the colluders can tell apart, even slightly.
    fn distinguishable(&self, pads: Pads, demands: &[Demand]) -> usize {
        distinct(demands.iter().map(|demand| self.distribution(pads, 1, demand)))
    }

    #[track_caller]
    fn assert_hides(&self, pads: Pads, demands: &[Demand]) {
        assert_eq!(self.distinguishable(pads, demands), 1, "{:?}", self.site.catalog().layout());
    }
}

fn tally(views: impl Iterator<Item = Vec<u8>>) -> Distribution {
    let mut counts = Distribution::new();
    views.for_each(|view| *counts.entry(view).or_default() += 1);
    counts
}

fn distinct(distributions: impl IntoIterator<Item = Distribution>) -> usize {
    BTreeSet::from_iter(distributions).len()
}

/// Four users, three at a time, so that the colluders fill a round and spill into a second.
fn settings(scheme: Scheme, demands: Demands) -> Settings {
    let t = if scheme == Scheme::SingleMessage { 2 } else { 1 };
    let mut settings = Settings::new(4, 3, Memory::T(t));
    (settings.scheme, settings.demands) = (Some(scheme), demands);
    settings
}

fn files(count: usize) -> Vec<Demand> {
    (0..count).map(|index| Demand::file(format!("f{index}"))).collect()
}

fn combination(coefficients: &[u8]) -> Demand {
    let terms = coefficients.iter().zip(0..).filter(|&(&c, _)| c != 0);
    Demand::combination(terms.map(|(&c, index)| (c, format!("f{index}"))))
}

#[test]
fn all_65536_pads_hide_a_file_from_a_combination() {
    let world = World::new(&[6, 6], &Settings::new(2, 2, Memory::T(1)));
    let [file, mixture] = [Demand::file("f0"), combination(&[0x53, 0xCA])]
        .map(|demand| world.distribution(Pads::All, 1, &demand));
    assert!(file == mixture);
    assert_eq!(file.len(), 1 << 16, "each pad gives a view of its own");
}

#[test]
fn every_padded_scheme_hides_every_kind_of_demand() {
    let sums = [combination(&[1, 1, 0]), combination(&[1, 1, 1])];
    let mixtures = [combination(&[2, 0, 3]), combination(&[3, 1, 2])];
    for scheme in PADDED {
        let world = |sizes: &[usize], demands| World::new(sizes, &settings(scheme, demands));
        world(&[12], Demands::Any)
            .assert_hides(Pads::All, &[1, 2, 0xFF].map(|c| combination(&[c])));
        world(&[12; 2], Demands::Files).assert_hides(Pads::All, &files(2));
        world(&[12; 4], Demands::Files).assert_hides(Pads::Coset(2), &files(4));
        world(&[12; 3], Demands::Binary)
            .assert_hides(Pads::Coset(1), &[&files(3), &sums[..]].concat());
        world(&[12; 3], Demands::Any)
            .assert_hides(Pads::Coset(2), &[&files(3), &mixtures[..]].concat());
    }
}

#[test]
fn pads_of_bits_hide_every_demand_that_they_are_used_for() {
    let sum = |set: u8| combination(&[set & 1, set >> 1 & 1, set >> 2 & 1, set >> 3]);
    let sums: Vec<_> = (1..16).map(sum).collect();
    for scheme in PADDED {
        for (demands, wanted, pads, refused) in [
            (Demands::Binary, &sums, 16, combination(&[1, 2])),
            (Demands::Files, &files(4), 8, combination(&[1, 1])),
        ] {
            let world = World::new(&[12; 4], &settings(scheme, demands));
            world.assert_hides(Pads::Coset(1), wanted);
            assert_eq!(world.distribution(Pads::Coset(2), 1, &wanted[0]).len(), pads);
            let cache = world.cache(VICTIM, &world.secrets(Pads::Coset(0), 1)[0], 1);
            assert!(cache.request(&refused).is_err() && cache.request(&combination(&[2])).is_err());
        }
        // The control: pads that differ only in their lowest bits do not hide a coefficient of 2.
        let world = World::new(&[12; 2], &settings(scheme, Demands::Any));
        assert_eq!(world.distinguishable(Pads::Coset(1), &[1, 2].map(|c| combination(&[c]))), 2);
    }
}

#[test]
fn every_t_hides_the_demand() {
    for scheme in [Scheme::Wedge, Scheme::Mds, Scheme::PrivacyKeys] {
        for t in [0, 2, 3] {
            let mut settings = settings(scheme, Demands::Files);
            settings.memory = Memory::T(t);
            World::new(&[12; 2], &settings).assert_hides(Pads::All, &files(2));
        }
    }
}

#[test]
fn a_secret_position_hides_the_demand_in_every_alphabet() {
    let world =
        |sizes: &[usize], demands| World::new(sizes, &settings(Scheme::VirtualUsers, demands));
    world(&[24; 3], Demands::Files).assert_hides(Pads::All, &files(3));
    let sums: Vec<_> = (1..8).map(|set| combination(&[set & 1, set >> 1 & 1, set >> 2])).collect();
    world(&[24; 3], Demands::Binary).assert_hides(Pads::All, &sums);

    // Each user has 257 virtual users, and a multiple of a file takes that file's.
    let mut settings = settings(Scheme::VirtualUsers, Demands::Any);
    (settings.users, settings.active, settings.memory) = (2, 2, Memory::T(0));
    let demands = [Demand::file("f1"), combination(&[0, 9]), combination(&[0x53, 0xCA])];
    World::new(&[6; 2], &settings).assert_hides(Pads::All, &demands);
}

#[test]
fn uncoded_has_one_view_whatever_the_demand() {
    for t in [0, 1] {
        let mut settings = settings(Scheme::Uncoded, Demands::Any);
        settings.memory = Memory::T(t);
        let demands = [&files(3)[..], &[combination(&[7, 0, 9])]].concat();
        World::new(&[12; 3], &settings).assert_hides(Pads::All, &demands);
    }
}

#[test]
fn memory_sharing_hides_the_demand_from_both_parts_at_once() {
    use Scheme::{Uncoded, VirtualUsers, Wedge};
    for (users, active, demands, share, schemes) in [
        (4, 3, Demands::Any, 0.5, [Uncoded, Wedge]),
        (4, 3, Demands::Any, 0.8, [Wedge, Wedge]),
        (2, 2, Demands::Files, 0.55, [VirtualUsers, VirtualUsers]),
        // A pad together with a secret position.
        (2, 1, Demands::Files, 0.65, [Wedge, VirtualUsers]),
    ] {
        let mut settings = Settings::new(users, active, Memory::Cache(Size::Share(share)));
        settings.demands = demands;
        let world = World::new(&[60_000; 3], &settings);
        assert_eq!(world.schemes(), schemes);
        world.assert_hides(Pads::Coset(2), &files(3));
    }
}

#[test]
fn a_files_size_and_place_in_its_slot_are_hidden() {
    // Two slots: the largest file, and four that share the other. One more is empty.
    let sizes = [40, 21, 0, 13, 5, 1];
    for scheme in [Scheme::Wedge, Scheme::VirtualUsers] {
        let world = World::new(&sizes, &settings(scheme, Demands::Files));
        assert_eq!(world.site.catalog().layout().slots(), 2);
        world.assert_hides(Pads::All, &files(sizes.len()));
    }
}

#[test]
fn a_file_over_several_slots_shows_their_number_and_no_more() {
    let mut settings = settings(Scheme::Wedge, Demands::Files);
    settings.packing = Packing::SlotSize(Size::Bytes(12));
    let world = World::new(&[4, 24, 20], &settings);
    let views = |name, keys| world.distribution(Pads::Coset(1), keys, &Demand::file(name));
    assert_eq!(distinct([views("f1", 2), views("f2", 2)]), 1);
    assert_eq!(distinct([views("f1", 2), views("f0", 2)]), 2);
}

/// Marks the bytes that are read.
struct Watched(Vec<u8>, Arc<Mutex<Vec<u8>>>);

impl ReadAt for Watched {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let range = offset as usize..offset as usize + buffer.len();
        self.1.lock().unwrap()[range.clone()].iter_mut().for_each(|reads| *reads += 1);
        buffer.copy_from_slice(&self.0[range]);
        Ok(())
    }
}

#[test]
fn decoding_reads_the_same_bytes_of_a_broadcast_whatever_the_demand() {
    let sizes = [500_000, 300_000, 199_000, 1000, 0];
    let world = World::new(&sizes, &settings(Scheme::Wedge, Demands::Any));
    let reads = |demand: Demand| {
        let cache = world.cache(VICTIM, &world.secrets(Pads::Coset(0), 1)[0], 1);
        let broadcast = world.exchange(&cache, &demand).1;
        let reads = Arc::new(Mutex::new(vec![0; broadcast.len()]));
        let source = Source::new("the broadcast", Watched(broadcast, reads.clone()));
        world.engine.decode(&cache, Broadcast::open(source).unwrap(), io::sink()).unwrap();
        reads.lock().unwrap().clone()
    };
    let patterns = BTreeSet::from_iter(files(sizes.len()).into_iter().map(reads));
    assert_eq!(patterns.len(), 1);
    assert!(patterns.first().unwrap().iter().filter(|&&reads| reads > 0).count() > 300_000);
}

#[test]
fn an_ordinary_engine_pads_each_new_request_afresh() {
    let library =
        Library::from_files((0..1000).map(|index| (format!("f{index}"), vec![7]))).unwrap();
    let engine = Engine::new();
    let site = engine.prepare(&library, &Settings::new(1, 1, Memory::T(0))).unwrap();
    let (cache, demand) = (engine.place(&site, 1, 2).unwrap(), Demand::file("f0"));
    let (first, mut broadcast) = (cache.request(&demand).unwrap(), Vec::new());
    assert_eq!(cache.request(&demand).unwrap(), first, "a pending request is repeated as it was");
    engine.deliver(&site, std::slice::from_ref(&first), &mut broadcast).unwrap();
    engine.decode(&cache, Broadcast::open(broadcast).unwrap(), io::sink()).unwrap();

    // Two pads agree in about 4 of their 1000 bytes, and a ticket and a checksum are under 100.
    let second = cache.request(&demand).unwrap();
    let changed = first.as_bytes().iter().zip(second.as_bytes()).filter(|(a, b)| a != b).count();
    assert!(changed > 950, "only {changed} bytes changed");
}

#[test]
fn the_comparison_detects_the_leak_without_privacy() {
    for scheme in PADDED {
        let mut settings = settings(scheme, Demands::Any);
        settings.private = false;
        let world = World::new(&[12; 3], &settings);
        assert_eq!(world.distinguishable(Pads::All, &files(3)), 3);
        // It is the demand that differs, and not the tickets.
        world.assert_hides(
            Pads::All,
            &[Demand::file("f1"), Demand::file("f1"), combination(&[0, 1])],
        );
    }
}

#[test]
fn the_comparison_detects_the_leak_under_a_reused_key() {
    for scheme in PADDED.into_iter().chain([Scheme::VirtualUsers]) {
        let world = World::new(&[12; 3], &settings(scheme, Demands::Files));
        let secrets = world.secrets(Pads::Coset(1), 1);
        // Two caches ask for a file each, with the same ticket, as copies of one cache would.
        let views = |pairs: &[[&Secret; 2]], [first, second]: [&str; 2]| {
            let view =
                |secret, name| world.view(&world.cache(VICTIM, secret, 1), &Demand::file(name));
            tally(pairs.iter().map(|[a, b]| [view(a, first), view(b, second)].concat()))
        };
        let wishes = [["f0", "f0"], ["f0", "f1"], ["f0", "f2"]];

        let reused: Vec<_> = secrets.iter().map(|secret| [secret; 2]).collect();
        assert_eq!(distinct(wishes.map(|wish| views(&reused, wish))), 3, "{scheme}");
        // It is the shared secret that leaks: all else is the same here, and nothing does.
        let fresh: Vec<_> =
            secrets.iter().flat_map(|a| secrets.iter().map(move |b| [a, b])).collect();
        assert_eq!(distinct(wishes.map(|wish| views(&fresh, wish))), 1, "{scheme}");
    }
}
