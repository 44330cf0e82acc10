//! The decoded bytes of a run of slots, from before they are asked for until they are dropped.
//!
//! The decoding writes them to a file, and clients read that at their own pace. So no client can
//! hold up a fetch, or be told from another by it.

use std::sync::{Arc, OnceLock};

use tokio::sync::watch;

use super::claim::Claim;
use crate::net::http::mapped::MappedFile;
use crate::net::retry::AttemptError;

#[derive(Clone, Default)]
pub enum Stage {
    /// It waits for a key, or for its turn.
    #[default]
    Queued,
    /// The origin has its request.
    Asked,
    Arriving,
    /// All of it is there, and the origin has been told.
    Whole,
    /// The fetch has failed, and may yet be tried again.
    Failed(AttemptError),
    /// Its cache has been updated or replaced.
    Retired,
}

/// Its file's sealed bytes are verified.
pub struct DecodedSlots {
    pub len: u64,
    /// It is claimed before the request leaves.
    pub room: OnceLock<Arc<Claim>>,
    /// It is made when the decoding starts, so that a fetch that waits takes no descriptor.
    pub file: OnceLock<Arc<MappedFile>>,
    /// It is also touched when more bytes are sealed.
    pub stage: watch::Sender<Stage>,
}

impl DecodedSlots {
    pub fn new(len: u64) -> Self {
        Self { len, room: OnceLock::new(), file: OnceLock::new(), stage: watch::Sender::default() }
    }

    pub fn verified(&self) -> u64 {
        self.file.get().map_or(0, |file| file.sealed())
    }

    /// They stay retired, though their cancelled tasks may take one more step.
    pub fn set(&self, stage: Stage) {
        self.stage.send_modify(|old| {
            if !matches!(old, Stage::Retired) {
                *old = stage;
            }
        });
    }

    pub fn release(&self, up_to: u64) {
        if let Some(file) = self.file.get() {
            file.seal(up_to);
        }
        self.stage.send_modify(|_| ());
    }
}
