//! `auto` with a pretended card, through whole calls.

use std::io::Cursor;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use super::*;
use crate::backend::speed::Prices;
use crate::backend::{ContentId, Stripe};
use crate::testing::Random;
use crate::{Broadcast, Demand, Engine, Error, Library, Memory, Settings, Site, Source};

/// The CPU, until it has done so many stripes. It is then lost with three more half done.
struct PretendedCard {
    stripes_left: AtomicU64,
    lost: AtomicBool,
    retains: AtomicBool,
}

/// The stripes of a job, until a card has none left.
struct Rationed<'a>(&'a dyn Job, &'a AtomicU64);

impl Job for Rationed<'_> {
    fn stripes(&self) -> u64 {
        self.0.stripes()
    }

    fn block_len(&self) -> usize {
        self.0.block_len()
    }

    fn next(&self) -> Result<Option<Box<dyn Stripe + '_>>> {
        if self.1.load(Ordering::Relaxed) == 0 {
            return Ok(None);
        }
        Ok(self.0.next()?.inspect(|_| _ = self.1.fetch_sub(1, Ordering::Relaxed)))
    }
}

impl Backend for PretendedCard {
    fn describe(&self) -> String {
        "card".to_owned()
    }

    fn run(&self, program: &Program, job: &dyn Job) -> Result<()> {
        let cpu = Cpu::new(crate::Kernel::best(), Threads::Caller);
        cpu.run(program, &Rationed(job, &self.stripes_left))?;
        let mut open: Vec<_> =
            (0..3).filter_map(|_| job.next().transpose()).collect::<Result<_>>()?;
        for stripe in &mut open {
            stripe.load(&mut vec![0; program.loaded_blocks() * stripe.block_len()])?;
            stripe.read_slots(0..1, &mut vec![0; program.slot_blocks() * stripe.block_len()])?;
        }
        self.lost.store(!open.is_empty(), Ordering::Relaxed);
        if open.is_empty() { Ok(()) } else { Err(Error::backend("the card fell out")) }
    }

    fn is_lost(&self) -> bool {
        self.lost.load(Ordering::Relaxed)
    }

    fn retain(&self, _shape: SlotShape, _job: &dyn Job, budget: u64) -> Result<u64> {
        self.retains.store(true, Ordering::Relaxed);
        Ok(budget)
    }

    fn retained_stripes(&self, _shape: SlotShape, job: &dyn Job) -> u64 {
        job.stripes() * u64::from(self.retains.load(Ordering::Relaxed))
    }

    fn release(&self, _content: ContentId) {
        self.retains.store(false, Ordering::Relaxed);
    }
}

/// The CPU pays 1 to read a byte, and for a multiply-add. The card pays only for reading.
fn auto(card_read: f64, stripes_until_lost: u64) -> Engine {
    let free = Prices { job: 0.0, read: 0.0, write: 0.0, multiply_add: 0.0, xor: 0.0 };
    let cpu = Prices { read: 1.0, multiply_add: 1.0, xor: 1.0, ..free };
    let stripes_left = stripes_until_lost.into();
    let card = Card {
        backend: Box::new(PretendedCard {
            stripes_left,
            lost: Default::default(),
            retains: Default::default(),
        }),
        comparison: Comparison { card: Prices { read: card_read, ..free }, cpu },
    };
    let mut engine = Engine::new();
    Arc::get_mut(&mut engine.core).unwrap().choice =
        Choice::Auto(Auto { card: Some(card).into(), ..Auto::default() }).into();
    engine
}

/// Four files of six stripes each.
fn site(users: u32) -> (Site, Vec<Vec<u8>>) {
    let files: Vec<_> = (0..4).map(|seed| Random::new(seed).bytes(600_000)).collect();
    let named =
        files.iter().enumerate().map(|(n, file)| (n.to_string(), Source::from(file.clone())));
    let settings = Settings::new(users, 2, Memory::T(1));
    (Engine::new().prepare(&Library::from_files(named).unwrap(), &settings).unwrap(), files)
}

#[test]
fn a_lost_card_leaves_the_rest_of_a_stream_to_the_cpu() {
    let (site, files) = site(2);
    let cache = Engine::new().place(&site, 1, 1).unwrap();
    let requests = [cache.request(&Demand::file("2")).unwrap()];
    let mut expected = Vec::new();
    Engine::new().deliver(&site, &requests, &mut expected).unwrap();
    let stream =
        |bytes: &[u8]| Broadcast::open(Source::stream("pipe", Cursor::new(bytes.to_vec())));

    for stripes in [0, 1, 4] {
        let engine = auto(0.0, stripes);
        let mut broadcast = Vec::new();
        let work = engine.deliver(&site, &requests, &mut broadcast).unwrap().work;
        assert!(broadcast == expected, "lost after {stripes}");
        assert_eq!(work.fallback.as_deref(), Some("the card fell out"));
        assert!(work.backend.starts_with("cpu") && engine.backend() == work.backend);
        let later = engine.deliver(&site, &requests, std::io::sink()).unwrap().work;
        assert_eq!((later.fallback, later.backend), (None, work.backend));

        let mut file = Vec::new();
        let decoded = auto(0.0, stripes).decode(&cache, stream(&expected).unwrap(), &mut file);
        assert!(decoded.unwrap().work.fallback.is_some() && file == files[2]);
    }

    // The job's own fault is not the card's.
    let engine = auto(0.0, u64::MAX);
    let cut = stream(&expected[..expected.len() / 2]).unwrap();
    assert!(matches!(engine.decode(&cache, cut, Vec::new()), Err(Error::Damaged { .. })));
    assert_eq!(engine.backend(), "card");
}

#[test]
fn each_delivery_is_judged_by_its_rounds_and_its_residency() {
    let (site, _) = site(24);
    let ask = |user| Engine::new().place(&site, user, 1)?.request(&Demand::file("0"));
    let requests: Vec<_> = (1..=24).map(ask).collect::<Result<_>>().unwrap();
    let engine = auto(5.0, u64::MAX);
    let on_card = |users: usize| {
        engine.deliver(&site, &requests[..users], std::io::sink()).unwrap().work.backend == "card"
    };
    assert_eq!([on_card(2), on_card(24), on_card(2)], [false, true, false]);
    let resident = engine.retain(&site, u64::MAX).unwrap();
    assert!(resident.bytes() > 0 && on_card(2));
    drop(resident);
    assert!(!on_card(2));
}
