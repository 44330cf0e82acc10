//! A broadcast, a feed, an update, a cache or a pack, on its way to its edges.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tokio::sync::{OnceCell, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::permits::SpoolPermit;
use crate::Error;
use crate::net::http::response::Refusal;
use crate::net::protocol::{Announcement, Burst, Bytes32, Report, TransferKind};
use crate::running::{FeedKind, FeedReader};

pub enum Content {
    /// A broadcast's file grows while it is made.
    File(Arc<File>),
    /// A feed that the spool has no room for. It is read from the library as it is sent.
    Feed(Box<FeedReader>),
}

/// How far an edge has got with collecting a transfer.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Stage {
    Expected,
    Fetching,
    Listening,
    Done,
}

pub struct State {
    /// How many of its bytes exist.
    pub made: u64,
    pub failure: Option<Refusal>,
    pub edges: BTreeMap<u32, Stage>,
    /// When it was last made further, or an edge last called about it.
    pub last_used: Instant,
    pub has_begun: bool,
    /// Whether every fragment has been multicast once, or nobody listens.
    pub is_sent: bool,
    /// When the first edge had all of it.
    pub first_done: Option<Instant>,
    /// The percentage of packets that each listener loses.
    pub losses: BTreeMap<u32, u8>,
    /// What the edges have reported since the multicast last looked.
    pub reports: Vec<Report>,
}

impl State {
    /// The median of the losses.
    pub fn usual_loss(&self) -> u8 {
        let mut losses: Vec<u8> = self.losses.values().copied().collect();
        losses.sort_unstable();
        losses.get(losses.len().saturating_sub(1) / 2).copied().unwrap_or(0)
    }

    pub fn anyone_is(&self, doing: Stage) -> bool {
        self.edges.values().any(|&each| each == doing)
    }
}

pub struct Transfer {
    pub kind: TransferKind,
    pub announcement: Announcement,
    /// The hash of each request that a broadcast answers.
    pub requests: Vec<Bytes32>,
    /// What a feed carries, and of which edition.
    pub feed: Option<(FeedKind, String)>,
    /// Whether one of its edges is of the first release.
    pub has_old_edge: bool,
    /// The hash of each fragment, for such an edge.
    pub hashes: OnceCell<Vec<Bytes32>>,
    pub state: watch::Sender<State>,
    pub bursts: watch::Sender<Vec<Burst>>,
    /// Cancelled when it leaves the store.
    pub dropped: CancellationToken,
    /// The place in the spool of a cache or a pack.
    pub spooled: Option<SpoolPermit>,
    content: Content,
}

impl Transfer {
    /// A broadcast or a cache has yet to be made. Any other is whole.
    pub fn new(
        kind: TransferKind,
        announcement: Announcement,
        content: Content,
        edges: &[u32],
    ) -> Self {
        let is_whole = !matches!(kind, TransferKind::Broadcast | TransferKind::Cache);
        let state = State {
            made: if is_whole { announcement.bytes.0 } else { 0 },
            failure: None,
            edges: edges.iter().map(|&user| (user, Stage::Expected)).collect(),
            last_used: Instant::now(),
            has_begun: false,
            is_sent: announcement.multicast.is_none(),
            first_done: None,
            losses: BTreeMap::new(),
            reports: Vec::new(),
        };
        let state = watch::Sender::new(state);
        Self {
            kind,
            announcement,
            requests: Default::default(),
            feed: None,
            has_old_edge: Default::default(),
            hashes: Default::default(),
            state,
            bursts: Default::default(),
            dropped: Default::default(),
            spooled: None,
            content,
        }
    }

    /// Waits until `byte` exists, and returns how many do.
    pub async fn wait_for(&self, byte: u64) -> Result<u64, Refusal> {
        let mut states = self.state.subscribe();
        let state = states.wait_for(|state| state.made > byte || state.failure.is_some()).await;
        let state = state.expect("the transfer has the sender");
        match &state.failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(state.made),
        }
    }

    /// It blocks, and the bytes must exist.
    pub fn read(&self, bytes: Range<u64>) -> crate::Result<Vec<u8>> {
        let mut buffer = vec![0; (bytes.end - bytes.start) as usize];
        match &self.content {
            Content::Feed(feed) => feed.read(&mut buffer, bytes.start)?,
            Content::File(file) => (file.read_exact_at(&mut buffer, bytes.start))
                .map_err(|cause| Error::io("read", "a transfer", cause))?,
        }
        Ok(buffer)
    }

    pub fn reads_the_library(&self) -> bool {
        matches!(self.content, Content::Feed(_))
    }

    /// Whether an edge that joins it now misses nothing of the multicast.
    pub fn is_gathering(&self) -> bool {
        self.announcement.multicast.is_some() && !self.state.borrow().has_begun
    }

    pub fn is_made(&self) -> bool {
        self.state.borrow().made == self.announcement.bytes.0
    }

    /// For one that is written in no particular order.
    pub fn note_made(&self) {
        self.state.send_modify(|state| {
            state.made = self.announcement.bytes.0;
            state.last_used = Instant::now();
        });
    }

    pub fn is_for(&self, user: u32) -> bool {
        self.kind.is_public() || self.state.borrow().edges.contains_key(&user)
    }

    pub fn touch(&self) {
        self.state.send_if_modified(|state| {
            state.last_used = Instant::now();
            false
        });
    }

    /// Returns when each fragment has been multicast once, or never will be.
    pub async fn wait_until_sent(&self) {
        let mut states = self.state.subscribe();
        self.dropped.run_until_cancelled(states.wait_for(|state| state.is_sent)).await;
    }

    pub fn fail(&self, refusal: Refusal) {
        self.state.send_modify(|state| _ = state.failure.get_or_insert(refusal));
    }
}

/// Appends to a broadcast, and lets its edges have the bytes at once.
impl Write for &Transfer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        /// Waking the readers for fewer bytes would cost more than sending them.
        const STEP: u64 = 1 << 20;

        let Content::File(file) = &self.content else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        let written = (&**file).write_vectored(slices)?;
        self.state.send_if_modified(|state| {
            let before = state.made;
            state.made = before + written as u64;
            state.last_used = Instant::now();
            before == 0
                || before / STEP < state.made / STEP
                || state.made == self.announcement.bytes.0
        });
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
