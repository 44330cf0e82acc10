//! Hashes a library's files, a file to a thread.

use std::sync::Mutex;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::backend::cpu::Threads;
use crate::catalog::fingerprint::Fingerprint;
use crate::catalog::tiers::Tiers;
use crate::catalog::{CatalogFile, spans};
use crate::engine::progress::{Monitor, Phase};
use crate::format::stamps::Stamp;
use crate::library::store::FileStore;
use crate::sync::locked;
use crate::{Engine, Result};

const CHUNK_BYTES: usize = 256 << 10;
/// More would not read faster, and each holds a chunk and an open file.
const MOST_THREADS: usize = 64;

pub(crate) fn stamps(store: &FileStore, files: &[CatalogFile]) -> Result<Vec<Stamp>> {
    files.iter().enumerate().map(|(index, file)| store.stamp(index, file)).collect()
}

/// Fills in the files' hashes, and returns the slots' fingerprints.
pub(crate) fn describe(
    engine: &Engine,
    store: &FileStore,
    files: &mut [CatalogFile],
    stamps: &[Stamp],
    tiers: &Tiers,
) -> Result<Vec<Fingerprint>> {
    let fingerprints = Mutex::new(vec![Fingerprint::default(); tiers.slots() as usize]);
    let hashes = Mutex::new(vec![[0; 32]; files.len()]);
    let all: Vec<usize> = (0..files.len()).collect();
    for_each_file(engine, store, files, stamps, &all, |index, file, reading| {
        let slot_bytes = tiers.of_slot(file.extents[0].slot).slot_bytes();
        for (slot, bytes, _) in spans(&file.extents, file.size, slot_bytes) {
            let mut extent = Fingerprint::default();
            reading.take(bytes.end - bytes.start, |chunk| extent.absorb(chunk))?;
            let in_place = extent.followed_by_zeros(slot_bytes - bytes.end);
            locked(&fingerprints)[slot as usize].add_scaled(1, &in_place);
        }
        locked(&hashes)[index] = reading.hasher.finalize().into();
        Ok(())
    })?;
    for (file, &hash) in files.iter_mut().zip(locked(&hashes).iter()) {
        file.blake3 = hash;
    }
    Ok(std::mem::take(&mut locked(&fingerprints)))
}

/// Fills in the hashes of the `chosen` files.
pub(crate) fn hash(
    engine: &Engine,
    store: &FileStore,
    files: &mut [CatalogFile],
    stamps: &[Stamp],
    chosen: &[usize],
) -> Result<()> {
    let hashes = Mutex::new(Vec::new());
    for_each_file(engine, store, files, stamps, chosen, |index, file, reading| {
        reading.take(file.size, |_| {})?;
        locked(&hashes).push((index, reading.hasher.finalize()));
        Ok(())
    })?;
    for &(index, hash) in locked(&hashes).iter() {
        files[index].blake3 = hash.into();
    }
    Ok(())
}

/// Checks the `chosen` files against their hashes.
pub(super) fn confirm(
    engine: &Engine,
    store: &FileStore,
    files: &[CatalogFile],
    stamps: &[Stamp],
    chosen: &[usize],
) -> Result<()> {
    for_each_file(engine, store, files, stamps, chosen, |_, file, reading| {
        reading.take(file.size, |_| {})?;
        if reading.hasher.finalize() != file.blake3 {
            return Err(store.changed(file, "has other contents"));
        }
        Ok(())
    })
}

/// One file, read from its start.
struct Reading<'a> {
    read: &'a dyn Fn(&mut [u8], u64) -> Result<()>,
    buffer: &'a mut [u8],
    hasher: blake3::Hasher,
}

impl Reading<'_> {
    /// Hashes the next `len` bytes, and then lends them to `also`.
    fn take(&mut self, len: u64, mut also: impl FnMut(&mut [u8])) -> Result<()> {
        let end = self.hasher.count() + len;
        while self.hasher.count() < end {
            let offset = self.hasher.count();
            let chunk = &mut self.buffer[..(end - offset).min(CHUNK_BYTES as u64) as usize];
            (self.read)(chunk, offset)?;
            self.hasher.update(chunk);
            also(chunk);
        }
        Ok(())
    }
}

/// `stamps` were taken before. A file that is written meanwhile will never have its stamp again.
fn for_each_file(
    engine: &Engine,
    store: &FileStore,
    files: &[CatalogFile],
    stamps: &[Stamp],
    chosen: &[usize],
    visit: impl Fn(usize, &CatalogFile, &mut Reading) -> Result<()> + Sync,
) -> Result<()> {
    let monitor = Monitor::start(engine, Phase::Hash, chosen.iter().map(|&i| files[i].size).sum())?;
    let_clock_tick(chosen.iter().map(|&index| stamps[index].changed));
    // Callers hold locks. On a pool, the tasks that wait for those could take up every thread, or
    // be picked up by the very thread that holds them.
    let threads = Threads::Fresh(engine.threads());
    threads.for_each(MOST_THREADS, chosen.iter(), |&index, buffer: &mut Vec<u8>| {
        let file = &files[index];
        let opened = store.open(index, file).map_err(|cause| store.unreadable(file, cause))?;
        let read = |chunk: &mut [u8], offset| {
            opened.read(chunk, offset).map_err(|cause| store.unreadable(file, cause))?;
            monitor.advance(chunk.len() as u64)
        };
        buffer.resize(CHUNK_BYTES, 0);
        visit(index, file, &mut Reading { read: &read, buffer, hasher: blake3::Hasher::new() })
    })
}

/// A write within the same tick of the file system's clock as the last one would leave a file's
/// stamp as it is. Hashing only once that tick is over makes every later write show.
fn let_clock_tick(change_times: impl Iterator<Item = u64>) {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    let waits = change_times.map(Duration::from_nanos).map(|changed| {
        let tick = Duration::from_millis(if changed.subsec_nanos() == 0 { 2000 } else { 12 });
        (changed + tick).saturating_sub(now).min(tick)
    });
    std::thread::sleep(waits.max().unwrap_or_default());
}
