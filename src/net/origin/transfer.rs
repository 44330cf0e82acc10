//! A broadcast, a feed or an update, on its way to some edges.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use tokio::sync::{OnceCell, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::Error;
use crate::net::http::response::Refusal;
use crate::net::protocol::{Announcement, Burst, Bytes32, Cargo, Report};
use crate::running::FeedReader;

pub enum Content {
    /// A broadcast's file grows while it is made.
    File(File),
    Feed(Box<FeedReader>),
}

/// How far an edge has got with collecting a transfer.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Collection {
    Expected,
    Fetching,
    Listening,
    Done,
}

pub struct State {
    /// How many of its bytes exist.
    pub made: u64,
    pub failure: Option<Refusal>,
    pub edges: BTreeMap<u32, Collection>,
    /// When it was last made further, or an edge last called about it.
    pub last_used: Instant,
    pub has_begun: bool,
    /// Whether every fragment has been multicast once, or nobody listens.
    pub is_aired: bool,
    /// What the edges have reported since the multicast last looked.
    pub reports: Vec<Report>,
}

impl State {
    pub fn anyone_is(&self, doing: Collection) -> bool {
        self.edges.values().any(|&each| each == doing)
    }
}

pub struct Transfer {
    pub cargo: Cargo,
    pub announcement: Announcement,
    /// The hash of each request that a broadcast answers.
    pub requests: Vec<Bytes32>,
    /// Whether one of its edges is of the first release.
    pub has_old_edge: bool,
    /// The hash of each fragment, for such an edge.
    pub hashes: OnceCell<Vec<Bytes32>>,
    pub state: watch::Sender<State>,
    pub bursts: watch::Sender<Vec<Burst>>,
    /// Cancelled when it leaves the store.
    pub dropped: CancellationToken,
    content: Content,
}

impl Transfer {
    /// All of it counts as made, unless it is a broadcast.
    pub fn new(cargo: Cargo, announcement: Announcement, content: Content, edges: &[u32]) -> Self {
        let state = State {
            made: if cargo == Cargo::Broadcast { 0 } else { announcement.bytes.0 },
            failure: None,
            edges: edges.iter().map(|&user| (user, Collection::Expected)).collect(),
            last_used: Instant::now(),
            has_begun: false,
            is_aired: announcement.multicast.is_none(),
            reports: Vec::new(),
        };
        let state = watch::Sender::new(state);
        Self {
            cargo,
            announcement,
            requests: Default::default(),
            has_old_edge: Default::default(),
            hashes: Default::default(),
            state,
            bursts: Default::default(),
            dropped: Default::default(),
            content,
        }
    }

    /// Waits until `byte` exists, and returns how many do.
    pub async fn wait_for(&self, byte: u64) -> Result<u64, Refusal> {
        let mut states = self.state.subscribe();
        let state = states.wait_for(|state| state.made > byte || state.failure.is_some()).await;
        let state = state.expect("the transfer has the sender");
        state.failure.clone().map_or(Ok(state.made), Err)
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

    pub fn is_made(&self) -> bool {
        self.state.borrow().made == self.announcement.bytes.0
    }

    pub fn touch(&self) {
        self.state.send_if_modified(|state| {
            state.last_used = Instant::now();
            false
        });
    }

    /// Returns when each fragment has been multicast once, or never will be.
    pub async fn wait_until_aired(&self) {
        let mut states = self.state.subscribe();
        self.dropped.run_until_cancelled(states.wait_for(|state| state.is_aired)).await;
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
        let written = (&*file).write_vectored(slices)?;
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
