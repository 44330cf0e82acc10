//! What all of an edge's tasks share, whichever cache it holds.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use prometheus_client::metrics::counter::Counter;
use tokio_util::sync::CancellationToken;

use super::assembly::Assembly;
use super::config::{EdgeConfig, KeySource};
use super::folder::StateFolder;
use super::link::Link;
use super::pace::Pace;
use super::room::Room;
use super::troubles::Troubles;
use super::trust::Trust;
use crate::net::error::Result;
use crate::net::metrics::Transfers;
use crate::net::multicast::Receiver;
use crate::net::retry::{Attempt, Reminder};
use crate::net::threads::blocking;
use crate::reports::PlacementId;
use crate::{Cache, Catalog};

pub struct Context {
    pub config: EdgeConfig,
    pub receiver: Option<Receiver>,
    pub link: Link,
    pub folder: StateFolder,
    pub room: Room,
    pub pace: Mutex<Pace>,
    /// The transfers that are being collected, by their identifiers.
    pub collecting: Mutex<HashMap<String, Arc<Assembly>>>,
    pub troubles: Troubles,
    pub counts: Counts,
    pub losing_the_saving: Reminder,
    pub stop: CancellationToken,
    pub trust: Trust,
    /// What came of the last catalog that was downloaded, until there is a cache of it.
    pub examined: Mutex<Option<Examined>>,
}

#[derive(Clone)]
pub struct Examined {
    pub placement: PlacementId,
    pub outcome: Attempt<Catalog>,
}

/// None of these depends on which files are asked for.
#[derive(Default)]
pub struct Counts {
    pub transfers: Transfers,
    pub requests: Counter,
    pub fallback_bytes: Counter,
    pub bad_fragments: Counter,
    pub refills: Counter,
}

impl Context {
    pub fn new(config: EdgeConfig) -> Result<Self> {
        Ok(Self {
            receiver: config.multicast.as_ref().map(Receiver::join).transpose()?,
            link: Link::new(config.origin.to_string(), &config.credentials)?,
            folder: StateFolder::claim(&config.state, config.credentials.user())?,
            room: Room::new(&config.state, config.keep_bytes),
            pace: Mutex::default(),
            collecting: Mutex::default(),
            troubles: Troubles::default(),
            counts: Counts::default(),
            losing_the_saving: Reminder::default(),
            stop: CancellationToken::new(),
            trust: Trust::open(&config)?,
            examined: Mutex::default(),
            config,
        })
    }

    pub async fn existing_cache(self: &Arc<Self>) -> Result<Option<Cache>> {
        let edge = Arc::clone(self);
        blocking(move || edge.folder.existing_cache(&edge.trust)).await
    }

    pub fn draws_its_keys(&self) -> bool {
        self.config.key_source() == KeySource::Feed
    }

    /// Whether the origin's word is enough for the bytes of a file.
    pub fn trusts_the_origin(&self) -> bool {
        !self.draws_its_keys() && self.trust.publisher.is_none()
    }
}
