//! Gives one response the verified bytes of one version of a file, wherever they are.

use std::io;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::http::StatusCode;
use futures_util::future::{BoxFuture, select};
use tokio::time::{Instant, timeout, timeout_at};

use super::Web;
use crate::net::edge::decoded::{DecodedSlots, Stage};
use crate::net::edge::fetcher::{Fetcher, Found};
use crate::net::edge::held::HeldCache;
use crate::net::edge::serving::Serving;
use crate::net::edge::troubles::Concern;
use crate::net::edge::view::View;
use crate::net::http::response::{Chunks, Refusal};
use crate::net::http::socket::Peer;
use crate::net::retry::AttemptError;
use crate::net::system::locked;
use crate::net::threads::blocking;

const CHUNK_BYTES: u64 = 2 << 20;
const PINNED_CHUNK_BYTES: u64 = 512 << 10;
/// A slot of up to this size is passed on when it is whole, unless that takes too long. A failure
/// then gets a status, and the response's moment does not show where the file lies.
const SHORT_SLOT_BYTES: u64 = 8 << 20;
const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// While any of these is refused, no cache or broadcast is to be expected.
const VITAL: [Concern; 2] = [Concern::Link, Concern::Cache];

pub enum Stop {
    /// An update has replaced or removed the file.
    Changed,
    Refused(Refusal),
}

impl From<AttemptError> for Stop {
    fn from(error: AttemptError) -> Self {
        Self::Refused(Refusal::new(StatusCode::BAD_GATEWAY, error))
    }
}

/// Waits until `pick` finds something in what the edge serves, unless that is in vain.
async fn wait_for<T>(
    web: &Web,
    mut pick: impl FnMut(&Serving) -> Result<Option<T>, Stop>,
) -> Result<T, Stop> {
    let mut serving = web.serving.clone();
    let troubles = &web.edge.troubles;
    loop {
        let troubled = troubles.changed();
        let now = serving.borrow_and_update().clone();
        if let Some(found) = pick(&now)? {
            return Ok(found);
        }
        drop(now);
        if let Some(refusal) = troubles.refusal(&VITAL) {
            return Err(refusal.into());
        }
        // Without a sender the edge is stopping, and the caller is about to be dropped.
        let changed = async {
            if serving.changed().await.is_err() {
                std::future::pending().await
            }
        };
        select(pin!(troubled), pin!(changed)).await;
    }
}

pub async fn view(web: &Web) -> Result<Arc<View>, Stop> {
    let present = web.serving.borrow().view.clone();
    if let Some(view) = present {
        Ok(view)
    } else {
        wait_for(web, |now| Ok(now.view.clone())).await
    }
}

enum Place {
    /// At this offset.
    Decoded(Arc<DecodedSlots>, u64),
    Pinned(Arc<HeldCache>),
}

pub struct Reader {
    web: Arc<Web>,
    peer: Peer,
    view: Arc<View>,
    index: usize,
    decoded: Option<(Arc<DecodedSlots>, u64)>,
    /// Once a response has begun it causes no fetch, whose moment would be the client's doing.
    has_begun: bool,
    is_miss: bool,
    first: Option<Bytes>,
}

impl Reader {
    /// Returns when the first of these bytes are there.
    pub async fn open(
        web: &Arc<Web>,
        view: &Arc<View>,
        index: usize,
        bytes: &Range<u64>,
        peer: &Peer,
    ) -> Result<Self, Stop> {
        let web = Arc::clone(web);
        let peer = peer.clone();
        let view = Arc::clone(view);
        let mut reader = Self {
            web,
            peer,
            view,
            index,
            decoded: None,
            has_begun: false,
            is_miss: false,
            first: None,
        };
        let first = reader.read(bytes.clone()).await;
        if !matches!(first, Err(Stop::Changed)) {
            reader.web.visits.count_lookup(reader.is_miss || first.is_err());
        }
        Ok(Self { first: Some(first?), has_begun: true, ..reader })
    }

    async fn read(&mut self, bytes: Range<u64>) -> Result<Bytes, Stop> {
        loop {
            let place = match self.decoded.clone() {
                Some((decoded, offset)) => Place::Decoded(decoded, offset),
                None => self.locate().await?,
            };
            let chunk = match place {
                Place::Pinned(held) => self.read_pinned(held, &bytes).await?,
                Place::Decoded(decoded, offset) => {
                    let chunk = self
                        .read_decoded(&decoded, offset + bytes.start..offset + bytes.end)
                        .await?;
                    self.decoded = chunk.is_some().then_some((decoded, offset));
                    chunk
                }
            };
            if let Some(chunk) = chunk {
                return Ok(chunk);
            }
        }
    }

    /// It follows the file into later editions, for as long as its bytes are the same.
    async fn locate(&mut self) -> Result<Place, Stop> {
        let hash = *self.view.file(self.index).blake3();
        if let Some((decoded, offset)) = locked(&self.web.edge.room.kept).get(&hash) {
            return Ok(Place::Decoded(decoded, offset));
        }
        let web = Arc::clone(&self.web);
        wait_for(&web, |now| match &now.fetcher {
            Some(fetcher) => self.look_in(fetcher),
            None => Ok(None),
        })
        .await
    }

    /// `None` if the fetcher has just been closed.
    fn look_in(&mut self, fetcher: &Fetcher) -> Result<Option<Place>, Stop> {
        let file = self.view.file(self.index);
        let view = &fetcher.view;
        let is_same = |&index: &usize| view.file(index).blake3() == file.blake3();
        self.index = view.find(file.name().as_bytes()).filter(is_same).ok_or(Stop::Changed)?;
        self.view = Arc::clone(view);
        let tier = view.catalog.tier_of(view.file(self.index));
        if tier.is_pinned() {
            let held = &fetcher.held;
            return Ok((!held.unusable.is_cancelled()).then(|| Place::Pinned(Arc::clone(held))));
        }
        let refusal = self.refusal(&Stage::Queued);
        match fetcher.find(self.index, !self.has_begun && refusal.is_none()) {
            Found::In(decoded, offset) => Ok(Some(Place::Decoded(decoded, offset))),
            Found::Closed => Ok(None),
            Found::Nowhere => match refusal {
                Some(refusal) => Err(refusal.into()),
                None => Err(Stop::Refused(Refusal::unavailable("too many files are on their way"))),
            },
        }
    }

    /// Why a fetch at this stage will get no further.
    fn refusal(&self, stage: &Stage) -> Option<AttemptError> {
        let tier = self.view.catalog.tier_of(self.view.file(self.index)).tier();
        let concerns = [VITAL[0], VITAL[1], Concern::Delivery(tier), Concern::Keys(tier)];
        match stage {
            Stage::Queued => self.web.edge.troubles.refusal(&concerns),
            Stage::Asked => self.web.edge.troubles.refusal(&concerns[..3]),
            Stage::Failed(error) => Some(error.clone()),
            Stage::Arriving | Stage::Whole | Stage::Retired => None,
        }
    }

    /// `None` if the fetch was retired first.
    async fn read_decoded(
        &mut self,
        decoded: &DecodedSlots,
        bytes: Range<u64>,
    ) -> Result<Option<Bytes>, Stop> {
        let mut stages = decoded.stage.subscribe();
        let slot_bytes = self.view.catalog.tier_of(self.view.file(self.index)).slot_bytes();
        let mut holds_back = !self.has_begun && slot_bytes <= SHORT_SLOT_BYTES;
        let mut held_since = None;
        loop {
            let troubled = self.web.edge.troubles.changed();
            let stage = stages.borrow_and_update().clone();
            let verified = decoded.verified();
            let is_whole = matches!(stage, Stage::Whole);
            self.is_miss |= !is_whole;
            let refusal = self.refusal(&stage);
            // A response is not begun if it is bound to be broken off.
            let is_doomed = refusal.is_some() || matches!(stage, Stage::Retired);
            let needed = if is_doomed && !self.has_begun { bytes.end } else { bytes.start + 1 };
            let is_there =
                if bytes.is_empty() { verified > 0 || is_whole } else { verified >= needed };
            if is_there && (!holds_back || !matches!(stage, Stage::Arriving)) {
                let end = bytes.end.min(verified).min(bytes.start + CHUNK_BYTES);
                return self.chunk(decoded, bytes.start..end).map(Some);
            }
            if let Some(refusal) = refusal {
                return Err(refusal.into());
            }
            if matches!(stage, Stage::Retired) {
                return Ok(None);
            }
            let changed = async { _ = select(pin!(troubled), pin!(stages.changed())).await };
            if is_there {
                let since = *held_since.get_or_insert_with(Instant::now);
                holds_back = timeout_at(since + LONGEST_HOLD, changed).await.is_ok();
            } else {
                changed.await;
            }
        }
    }

    fn chunk(&self, decoded: &DecodedSlots, bytes: Range<u64>) -> Result<Bytes, Stop> {
        let Some(file) = decoded.file.get().filter(|_| !bytes.is_empty()) else {
            return Ok(Bytes::new());
        };
        self.peer.expect(file);
        Ok(file.read(bytes).map_err(|cause| AttemptError::about_a_file("read", &cause))?)
    }

    /// `None` if the cache proves damaged, and is being replaced.
    async fn read_pinned(
        &self,
        held: Arc<HeldCache>,
        bytes: &Range<u64>,
    ) -> Result<Option<Bytes>, Stop> {
        let shared = Arc::clone(&held);
        let view = Arc::clone(&self.view);
        let index = self.index;
        let start = bytes.start;
        let len = PINNED_CHUNK_BYTES.min(bytes.end - bytes.start);
        let read = blocking(move || {
            let mut chunk = vec![0; len as usize];
            shared.cache.read_pinned_at(view.file(index).name(), &mut chunk, start).map(|()| chunk)
        });
        match read.await {
            Ok(chunk) => Ok(Some(chunk.into())),
            Err(error) => {
                let examined = held.unusable.run_until_cancelled(held.examine(&error)).await;
                match examined {
                    Some(error) => Err(error.into()),
                    None => Ok(None),
                }
            }
        }
    }
}

impl Chunks for Reader {
    fn next(&mut self, bytes: Range<u64>) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(async move {
            if let Some(first) = self.first.take() {
                return Ok(first);
            }
            let read = timeout(self.web.edge.config.timeout, self.read(bytes)).await?;
            read.or(Err(io::ErrorKind::ConnectionAborted.into()))
        })
    }
}
