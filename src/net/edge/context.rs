//! What all of an edge's tasks share, whichever cache it holds.

use tokio_util::sync::CancellationToken;

use super::config::EdgeConfig;
use super::folder::StateFolder;
use super::link::Link;
use crate::net::error::Result;
use crate::net::metrics::Counter;
use crate::net::multicast::Receiver;

pub struct Context {
    pub config: EdgeConfig,
    pub receiver: Option<Receiver>,
    pub link: Link,
    pub folder: StateFolder,
    pub metrics: Metrics,
    pub stop: CancellationToken,
}

impl Context {
    pub fn new(config: EdgeConfig) -> Result<Self> {
        Ok(Self {
            receiver: config.multicast.as_ref().map(Receiver::join).transpose()?,
            link: Link::new(config.origin.to_string(), &config.credentials)?,
            folder: StateFolder::claim(&config.state, config.credentials.user())?,
            metrics: Metrics::default(),
            stop: CancellationToken::new(),
            config,
        })
    }
}

/// Each is counted before anything is decoded, since how long that takes depends on the file.
#[derive(Default)]
pub struct Metrics {
    pub requests: Counter,
    pub broadcasts: Counter,
    pub http_bytes: Counter,
    pub multicast_bytes: Counter,
    pub bad_fragments: Counter,
    pub refills: Counter,
}
