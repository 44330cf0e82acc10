//! What all of an origin's tasks share.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use prometheus_client::metrics::counter::Counter;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::config::OriginConfig;
use super::edition::Edition;
use super::health::Health;
use super::permits::TransferPermits;
use super::precedence::Precedence;
use super::presence::Presence;
use super::sent::Sent;
use super::store::TransferStore;
use crate::Engine;
use crate::net::credentials::OriginCredentials;
use crate::net::error::Result;
use crate::net::metrics::Transfers;
use crate::net::multicast::Transmitter;
use crate::net::retry::Reminder;
use crate::net::system::{locked, nameless_file, random};
use crate::net::tls;

pub struct Context {
    pub engine: Engine,
    pub spool: PathBuf,
    pub resident_bytes: u64,
    pub transmitter: Option<Transmitter>,
    pub repair_percent: Option<u8>,
    /// The bytes a second at which the last feed was multicast, between the broadcasts.
    pub feed_rate: Mutex<Option<u64>>,
    pub tls: watch::Sender<TlsAcceptor>,
    credentials: Mutex<Arc<OriginCredentials>>,
    pub editions: watch::Sender<Arc<Edition>>,
    /// When an update of the site was last seen under way, or `None` while one is being taken.
    pub update_seen: Mutex<Option<Instant>>,
    /// It moves on with anything that the edges' status shows.
    pub turn: watch::Sender<u32>,
    /// Wakes the dispatcher.
    pub queue_changed: Notify,
    pub store: TransferStore,
    pub presence: Presence,
    pub precedence: Precedence,
    pub permits: TransferPermits,
    pub health: Health,
    pub counts: Counts,
    pub losing_the_saving: Reminder,
    pub stop: CancellationToken,
}

#[derive(Default)]
pub struct Counts {
    pub transfers: Transfers,
    pub requests: Counter,
    pub unauthorized: Counter,
    pub failures: Counter,
    pub broadcast_bytes: Counter,
    pub repair_bytes: Counter,
    pub fallback_bytes: Counter,
    pub keys: Counter,
    pub sent: Sent,
}

impl Context {
    /// Checks the library, which can take long.
    pub fn new(config: OriginConfig, connection_bytes: Counter) -> Result<Self> {
        let OriginConfig { site, credentials, engine, resident_bytes, multicast, .. } = config;
        let transmitter = multicast.as_ref().map(Transmitter::open).transpose()?;
        let tls = watch::Sender::new(tls::acceptor(&credentials)?);
        nameless_file(&config.spool)?;
        let checking = engine.with_cancel(&config.cancel);
        let edition = Edition::open(&checking, Arc::new(site), multicast.is_some(), None)?;
        edition.retain(&checking, resident_bytes)?;
        Ok(Self {
            engine,
            spool: config.spool,
            resident_bytes,
            feed_rate: Mutex::new(transmitter.as_ref().map(|it| it.bytes_per_second)),
            transmitter,
            repair_percent: multicast.and_then(|multicast| multicast.repair_percent),
            tls,
            credentials: Mutex::new(Arc::new(credentials)),
            editions: watch::Sender::new(Arc::new(edition)),
            update_seen: Mutex::new(Some(Instant::now())),
            // An edge must not take a new origin's status for the one that it has seen.
            turn: watch::Sender::new(u32::from_le_bytes(random()?)),
            queue_changed: Notify::new(),
            store: TransferStore::new(config.store_bytes),
            presence: Presence::new(config.deadline),
            precedence: Precedence::new(),
            permits: TransferPermits::new(),
            health: Health::default(),
            counts: Counts { sent: Sent::new(connection_bytes), ..Counts::default() },
            losing_the_saving: Reminder::default(),
            stop: CancellationToken::new(),
        })
    }

    pub fn say_what_it_saves(&self) {
        if self.transmitter.is_none() {
            tracing::info!(
                "saves no traffic: without multicast, each edge downloads every broadcast whole"
            );
        } else if self.edition().site.catalog().plan().is_none() {
            tracing::info!(
                "multicasts each broadcast and feed once; the site has no plan, so whether that \
                 saves traffic depends on the edges' stock of keys"
            );
        } else {
            tracing::info!("multicasts each broadcast and feed once, as the site's plan assumes");
        }
        tracing::info!(edges = self.enrolled_count(), "trusts the enrolled edges, and no others");
    }

    pub fn edition(&self) -> Arc<Edition> {
        Arc::clone(&self.editions.borrow())
    }

    /// Returns once the origin serves another edition than this.
    pub async fn has_left(&self, edition: &Edition) {
        let _ = self.editions.subscribe().wait_for(|present| present.id != edition.id).await;
    }

    pub fn credentials(&self) -> Arc<OriginCredentials> {
        Arc::clone(&locked(&self.credentials))
    }

    pub fn set_credentials(&self, credentials: OriginCredentials) -> Result<()> {
        self.tls.send_replace(tls::acceptor(&credentials)?);
        *locked(&self.credentials) = Arc::new(credentials);
        Ok(())
    }

    /// The edges that may call.
    pub fn enrolled(&self) -> Vec<u32> {
        self.credentials().users_up_to(self.users()).collect()
    }

    /// How many [`enrolled`](Self::enrolled) has.
    pub fn enrolled_count(&self) -> usize {
        self.credentials().count_up_to(self.users())
    }

    fn users(&self) -> u32 {
        self.edition().site.catalog().layout().users()
    }

    pub fn tell_the_edges(&self) {
        self.turn.send_modify(|turn| *turn = turn.wrapping_add(1));
    }
}
