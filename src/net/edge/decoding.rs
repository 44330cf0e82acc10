//! Decodes a fetch from its broadcast, while that arrives.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use super::assembly::Reading;
use super::decoded::DecodedSlots;
use super::fetch::{Fetch, Output, Progress};
use super::held::HeldCache;
use super::view::offset_of;
use crate::net::http::mapped::MappedFile;
use crate::net::system::locked;
use crate::net::threads::{computing, warn_of_fallback};
use crate::reports::CatalogFile;
use crate::{Broadcast, Engine, Request};

/// Clients are woken when this much more is verified, and at the end of each file.
const STEP_BYTES: u64 = 512 << 10;

/// Where the cache can verify each stripe, clients get the bytes as they are decoded. Otherwise they
/// get them at the end, when the files have been found to have their hashes.
pub async fn decode(
    held: &Arc<HeldCache>,
    fetch: &Arc<Fetch>,
    request: &Request,
    reading: &Reading,
) -> crate::Result<()> {
    let shared = Arc::clone(held);
    let fetch = Arc::clone(fetch);
    let request = request.clone();
    let source = reading.source("the broadcast");
    let decode = move |engine: &Engine| {
        let mut progress = locked(&fetch.progress);
        if progress.is_decoded {
            return Ok(());
        }
        let unstored = Mutex::new(make_files(&shared, &fetch).err());
        let streams = shared.is_confirmed();
        let open = |file: &CatalogFile| {
            // An empty file comes before the others, wherever it lies, and so must seal nothing.
            let decoded =
                fetch.output_of(file).filter(|_| file.size() > 0).map(|decoded| &**decoded);
            Ok(SlotWriter { decoded, at: offset_of(file), streams, unstored: &unstored })
        };
        let broadcast = Broadcast::open(source)?.for_request(&request);
        let scratch =
            progress.scratch.as_ref().and_then(|it| shared.edge.room.file(it.place()).ok());
        warn_of_fallback(
            &engine.decode_all_files_with(&shared.cache, broadcast, scratch, open)?.work,
        );
        *progress =
            Progress { is_decoded: true, scratch: None, unstored: locked(&unstored).take() };
        if progress.unstored.is_none() {
            for Output { decoded, .. } in &fetch.outputs {
                decoded.release(decoded.len);
            }
        }
        Ok(())
    };
    computing(&held.edge.config.engine, decode).await
}

fn make_files(held: &HeldCache, fetch: &Fetch) -> io::Result<()> {
    for Output { decoded, .. } in &fetch.outputs {
        if decoded.file.get().is_some() {
            continue;
        }
        let room = Arc::clone(decoded.room.get().expect("it is claimed before the request leaves"));
        let file = held.edge.room.file(room.place()).map_err(|error| match error {
            crate::net::Error::Io { cause, .. } => cause,
            error => io::Error::other(error),
        })?;
        let _ = decoded.file.set(Arc::new(MappedFile::new(file, decoded.len, room)?));
    }
    Ok(())
}

/// A full disk must not fail the decoding: whether the request is sent again would then depend on
/// the size of the files.
struct SlotWriter<'a> {
    /// `None` for a file that is not wanted.
    decoded: Option<&'a DecodedSlots>,
    at: u64,
    streams: bool,
    unstored: &'a Mutex<Option<io::Error>>,
}

impl Write for SlotWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut unstored = locked(self.unstored);
        let Some(file) = self.decoded.and_then(|decoded| decoded.file.get()) else {
            return Ok(bytes.len());
        };
        if unstored.is_some() || bytes.is_empty() {
            return Ok(bytes.len());
        }
        *unstored = file.write_at(bytes, self.at).err();
        drop(unstored);
        self.at += bytes.len() as u64;
        if self.at >= file.sealed() + STEP_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Some(decoded) = self.decoded
            && self.streams
            && locked(self.unstored).is_none()
        {
            decoded.release(self.at);
        }
        Ok(())
    }
}
