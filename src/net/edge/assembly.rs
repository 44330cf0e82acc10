//! A transfer that is being put together from its fragments, and that can be read meanwhile.

use std::collections::BTreeSet;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use tokio::sync::watch;

use super::claim::{Claim, Place, Purpose};
use super::room::Room;
use crate::format::footprint::DISK_BLOCK;
use crate::net::protocol::{Announcement, Bytes32, FRAGMENT_BYTES, Length, TransferKind};
use crate::net::retry::{Attempt, Outlook};
use crate::net::system::{free_space, locked};
use crate::storage::{ReadAt, Source, WriteAt};

/// A streamed transfer that lies in memory has so many fragments there at most.
const WINDOW_FRAGMENTS: usize = 16;
/// The space behind a stream is given back in steps of this size.
const FREED_BYTES: u64 = 256 << 10;

pub struct Assembly {
    pub length: Length,
    pub contents: Bytes32,
    /// Whether the origin has been told that it is whole. Whoever collects it holds this.
    pub is_collected: tokio::sync::Mutex<bool>,
    /// How many of its first bytes an earlier download left in the file.
    pub resumed_at: u64,
    file: File,
    /// How many fragments it has room for, from the one that is being read on.
    window: usize,
    being_read: watch::Sender<usize>,
    _room: Option<Claim>,
    present: Mutex<Present>,
    grown: Condvar,
}

/// The origin states the length, so nothing here is sized by it.
struct Present {
    /// How many fragments are there from the start, and the others that are.
    leading: usize,
    others: BTreeSet<usize>,
}

impl Assembly {
    /// It finds room for all of the transfer, or for a window of one that is streamed.
    pub fn new(announcement: &Announcement, kind: TransferKind, room: &Room) -> Attempt<Self> {
        let bytes = announcement.bytes.0;
        let in_a = |place| Attempt::Ok(Self::resume(announcement, room.file(place)?, 0));
        if !kind.is_streamed() {
            let preferred = if room.has_budget() { Place::Memory } else { Place::Disk };
            let claim = room.claim(bytes.saturating_add(DISK_BLOCK), Purpose::Transfer, preferred);
            // The size is only the origin's word, and the next may be another.
            let claim = claim.map_err(|error| error.with(Outlook::Passing))?;
            let assembly = in_a(claim.place())?;
            Ok(Self { _room: Some(claim), ..assembly })
        } else if room.has_plenty_for(bytes) {
            in_a(Place::Disk)
        } else {
            Ok(Self { window: WINDOW_FRAGMENTS, ..in_a(Place::Memory)? })
        }
    }

    /// For a file that has the first `bytes` already, which must be fewer than all.
    pub fn resume(announcement: &Announcement, file: File, bytes: u64) -> Self {
        let leading = (bytes / FRAGMENT_BYTES) as usize;
        Self {
            length: announcement.bytes,
            contents: announcement.contents,
            is_collected: Default::default(),
            resumed_at: bytes,
            file,
            window: usize::MAX,
            being_read: watch::Sender::new(0),
            _room: None,
            present: Mutex::new(Present { leading, others: BTreeSet::new() }),
            grown: Condvar::new(),
        }
    }

    /// Whether it is of the bytes that this announces.
    pub fn is_of(&self, announcement: &Announcement) -> bool {
        self.contents == announcement.contents && self.length == announcement.bytes
    }

    pub fn lacks(&self, fragment: usize) -> bool {
        let present = locked(&self.present);
        fragment >= present.leading && !present.others.contains(&fragment)
    }

    /// How many fragments are missing.
    pub fn lacking(&self) -> usize {
        let present = locked(&self.present);
        self.length.fragments().saturating_sub(present.leading + present.others.len())
    }

    pub fn is_windowed(&self) -> bool {
        self.window < self.length.fragments()
    }

    /// Waits until a fragment is within the window. It says no, at once, where the reading must first
    /// have an earlier one that is missing.
    pub async fn make_room_for(&self, fragment: usize) -> bool {
        let is_within = |read: &usize| fragment < read.saturating_add(self.window);
        let leading = locked(&self.present).leading;
        is_within(&leading) && self.being_read.subscribe().wait_for(is_within).await.is_ok()
    }

    /// The first run of fragments that are missing.
    pub fn first_gap(&self) -> Option<Range<usize>> {
        let present = locked(&self.present);
        let end = present.others.first().copied().unwrap_or(self.length.fragments());
        (present.leading < end).then_some(present.leading..end)
    }

    /// Keeps a fragment if it has this hash, and says whether it had.
    pub fn offer(&self, fragment: usize, bytes: &[u8], hash: Bytes32) -> io::Result<bool> {
        if Bytes32::hash_of(bytes) != hash {
            return Ok(false);
        }
        self.write(bytes, self.length.span(fragment).start)?;
        self.add(fragment);
        Ok(true)
    }

    /// Writes bytes of a fragment that is missing. They count once it is [added](Self::add).
    pub fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    pub fn add(&self, fragment: usize) {
        let present = &mut *locked(&self.present);
        if fragment >= present.leading {
            present.others.insert(fragment);
        }
        while present.others.remove(&present.leading) {
            present.leading += 1;
        }
        self.grown.notify_all();
    }

    /// The source's reads wait for their fragments, and fail once the result is dropped.
    pub fn reading(self: &Arc<Self>) -> Reading {
        Reading(Arc::new(Reader { assembly: Arc::clone(self), is_ended: AtomicBool::new(false) }))
    }
}

pub struct Reading(Arc<Reader>);

impl Reading {
    pub fn source(&self, label: &str) -> Source {
        Source::new(label, Arc::clone(&self.0))
    }

    /// For one pass from start to end, which gives back the disk space behind it.
    pub fn stream(&self, label: &str) -> Source {
        Source::stream(label, Consuming::new(Arc::clone(&self.0), 0..self.0.assembly.length.0))
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        let _present = locked(&self.0.assembly.present);
        self.0.is_ended.store(true, Ordering::Relaxed);
        self.0.assembly.grown.notify_all();
    }
}

struct Reader {
    assembly: Arc<Assembly>,
    is_ended: AtomicBool,
}

impl ReadAt for Arc<Reader> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.assembly.length.0)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let Assembly { length, file, present, grown, .. } = &*self.assembly;
        let end = offset.checked_add(buffer.len() as u64).filter(|&end| end <= length.0);
        let needed = Length(end.ok_or(io::ErrorKind::UnexpectedEof)?).fragments();
        let is_ended = || self.is_ended.load(Ordering::Relaxed);
        let waited = grown.wait_while(locked(present), |it| it.leading < needed && !is_ended());
        drop(waited.unwrap_or_else(PoisonError::into_inner));
        if is_ended() {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        file.read_exact_at(buffer, offset)
    }
}

/// Bytes that lie in a file.
pub trait Stored {
    fn file(&self) -> &File;

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file().read_exact_at(buffer, offset)
    }
}

impl Stored for Arc<File> {
    fn file(&self) -> &File {
        self
    }
}

impl Stored for Arc<Reader> {
    fn file(&self) -> &File {
        &self.assembly.file
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(buffer, offset)?;
        let next = ((offset + buffer.len() as u64) / FRAGMENT_BYTES) as usize;
        self.assembly.being_read.send_if_modified(|read| std::mem::replace(read, next) != next);
        Ok(())
    }
}

/// Reads a range once, and gives back its disk space as it goes.
pub struct Consuming<S> {
    stored: S,
    rest: Range<u64>,
    freed: u64,
}

impl<S> Consuming<S> {
    pub fn new(stored: S, bytes: Range<u64>) -> Self {
        Self { stored, freed: bytes.start, rest: bytes }
    }
}

impl<S: Stored> io::Read for Consuming<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let in_the_fragment = FRAGMENT_BYTES - self.rest.start % FRAGMENT_BYTES;
        let len = (self.rest.end - self.rest.start).min(in_the_fragment).min(buffer.len() as u64)
            as usize;
        self.stored.read(&mut buffer[..len], self.rest.start)?;
        self.rest.start += len as u64;
        // Only whole blocks are given back.
        let behind = self.rest.start / FREED_BYTES * FREED_BYTES;
        if behind > self.freed {
            free_space(self.stored.file(), self.freed..behind);
            self.freed = behind;
        }
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    /// Its last fragment has four bytes.
    fn of_three_fragments() -> Assembly {
        let json =
            format!(r#"{{"id":"","bytes":{},"contents":"{:064}"}}"#, 2 * FRAGMENT_BYTES + 4, 0);
        Assembly::resume(&serde_json::from_str(&json).unwrap(), tempfile::tempfile().unwrap(), 0)
    }

    #[test]
    fn a_wrong_fragment_stays_missing_until_the_right_one_comes() {
        let full = vec![1; FRAGMENT_BYTES as usize];
        let last = b"last";
        let hashes = [&full[..], &full, last].map(Bytes32::hash_of);
        let assembly = of_three_fragments();
        let offer = |fragment, bytes| assembly.offer(fragment, bytes, hashes[fragment]).unwrap();
        assert!(!offer(2, b"lost"));
        assert_eq!(assembly.first_gap(), Some(0..3));
        assert!(offer(1, &full));
        assert_eq!(assembly.first_gap(), Some(0..1));
        assert!(offer(0, &full) && offer(2, last));
        assert_eq!(assembly.first_gap(), None);
    }

    #[test]
    fn a_window_moves_on_as_the_stream_is_read() {
        use futures_util::FutureExt;
        use io::Read;

        let assembly = Arc::new(Assembly { window: 1, ..of_three_fragments() });
        let answers = || [1, 2].map(|fragment| assembly.make_room_for(fragment).now_or_never());
        assert_eq!(answers(), [Some(false); 2]);
        let mut bytes = vec![1; FRAGMENT_BYTES as usize];
        assembly.write(&bytes, 0).unwrap();
        assembly.add(0);
        assert_eq!(answers(), [None, Some(false)]);
        let reading = assembly.reading();
        Consuming::new(Arc::clone(&reading.0), 0..assembly.length.0)
            .read_exact(&mut bytes)
            .unwrap();
        assert_eq!(answers(), [Some(true), Some(false)]);
    }

    #[test]
    fn a_read_waits_for_its_fragments_in_whatever_order_they_come() {
        let assembly = Arc::new(of_three_fragments());
        let [kept, ended] = [0; 2].map(|_| assembly.reading());
        let [kept_read, ended_read] = [&kept, &ended].map(|reading| {
            let reader = Arc::clone(&reading.0);
            let mut last = [0; 4];
            thread::spawn(move || {
                reader.read_exact_at(&mut last, 2 * FRAGMENT_BYTES).map(|()| last)
            })
        });
        assert_eq!(assembly.first_gap(), Some(0..3));
        assembly.add(1);
        assert_eq!(assembly.first_gap(), Some(0..1));
        drop(ended);
        assert!(ended_read.join().unwrap().is_err());
        assembly.add(0);
        assembly.write(b"last", 2 * FRAGMENT_BYTES).unwrap();
        assembly.add(2);
        assert_eq!((assembly.first_gap(), &kept_read.join().unwrap().unwrap()), (None, b"last"));
    }
}
