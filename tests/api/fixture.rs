//! A site in memory, and the steps of a cycle on it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use veilcast::{
    Broadcast, Cache, Demand, Engine, Library, Packing, ReadAt, Request, Settings, Site, Source,
};

use crate::common::random_bytes;

pub struct Fixture {
    pub engine: Engine,
    pub files: Vec<Vec<u8>>,
    pub site: Site,
}

pub fn name(file: usize) -> String {
    format!("f{file:03}")
}

pub fn one_per_slot(mut settings: Settings) -> Settings {
    settings.packing = Packing::OnePerSlot;
    settings
}

pub fn seeded_engine() -> Engine {
    let draws = AtomicU64::new(1 << 32);
    let seeded = move |bytes: &mut [u8]| {
        bytes.copy_from_slice(&random_bytes(draws.fetch_add(1, Ordering::Relaxed), bytes.len()));
        Ok(())
    };
    Engine::builder().entropy(seeded).build().unwrap()
}

impl Fixture {
    pub fn new(sizes: &[usize], settings: &Settings) -> Self {
        Self::reading(sizes, settings, Source::from).unwrap()
    }

    pub fn reading(
        sizes: &[usize],
        settings: &Settings,
        source: impl Fn(Vec<u8>) -> Source,
    ) -> veilcast::Result<Self> {
        let files: Vec<_> =
            (0..).zip(sizes).map(|(seed, &size)| random_bytes(seed, size)).collect();
        let named =
            files.iter().enumerate().map(|(file, bytes)| (name(file), source(bytes.clone())));
        let engine = seeded_engine();
        let site = engine.prepare(&Library::from_files(named)?, settings)?;
        Ok(Self { engine, files, site })
    }

    /// A new cache, and its request for a file.
    pub fn ask(&self, user: u32, file: usize) -> (Cache, Request) {
        let keys = self.site.catalog().find(name(file)).unwrap().slots() as u32;
        let cache = self.engine.place(&self.site, user, keys).unwrap();
        let request = cache.request(&Demand::file(name(file))).unwrap();
        (cache, request)
    }

    pub fn deliver(&self, requests: &[Request]) -> Vec<u8> {
        let mut broadcast = Vec::new();
        let delivered = self.engine.deliver(&self.site, requests, &mut broadcast).unwrap();
        assert_eq!(delivered.bytes, broadcast.len() as u64);
        assert_eq!(self.site.catalog().broadcast_bytes(requests).unwrap(), delivered.bytes);
        broadcast
    }

    pub fn decode(&self, cache: &Cache, broadcast: Broadcast) -> Vec<u8> {
        let mut file = Vec::new();
        let decoded = self.engine.decode(cache, broadcast, &mut file).unwrap();
        assert_eq!(decoded.bytes, file.len() as u64);
        file
    }

    /// Serves each user a file, checks the results, and returns the broadcast. Odd users take it
    /// as a stream.
    pub fn serve(&self, wishes: impl IntoIterator<Item = (u32, usize)>) -> Vec<u8> {
        let wishes: Vec<_> = wishes.into_iter().collect();
        let (caches, requests): (Vec<_>, Vec<_>) =
            wishes.iter().map(|&(user, file)| self.ask(user, file)).unzip();
        let broadcast: Arc<[u8]> = self.deliver(&requests).into();
        for (cache, &(user, file)) in caches.iter().zip(&wishes) {
            let bytes = Arc::clone(&broadcast);
            let source = if user % 2 == 1 {
                Source::stream("b", io::Cursor::new(bytes))
            } else {
                Source::memory("b", bytes)
            };
            let decoded = self.decode(cache, Broadcast::open(source).unwrap());
            assert!(
                decoded == self.files[file],
                "user {user}, file {file}, {:?}",
                self.site.catalog().layout()
            );
        }
        broadcast.to_vec()
    }
}

/// A caller's own reader, which counts what is read through it.
pub struct Counting(pub Vec<u8>, pub Arc<AtomicU64>);

impl ReadAt for Counting {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.1.fetch_add(buffer.len() as u64, Ordering::Relaxed);
        io::Read::read_exact(&mut &self.0[offset as usize..], buffer)
    }
}

/// A fixture whose library is read through [`Counting`].
pub fn counted(sizes: &[usize], settings: &Settings) -> (Fixture, Arc<AtomicU64>) {
    let read = Arc::new(AtomicU64::new(0));
    let source = |bytes| Source::new("counted", Counting(bytes, Arc::clone(&read)));
    (Fixture::reading(sizes, settings, source).unwrap(), read)
}
