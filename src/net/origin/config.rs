//! The settings of an origin.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::catalog::site_plan::LATEST_DEADLINE;
use crate::net::credentials::OriginCredentials;
use crate::net::error::{Error, Result};
use crate::net::multicast::Multicast;
use crate::running::{Cancel, Guard};
use crate::{Engine, Site};

/// How an [`Origin`](crate::net::Origin) runs. Start from [`new`](Self::new), and set what differs.
#[derive(Debug)]
#[non_exhaustive]
pub struct OriginConfig {
    /// The library and its catalog. No caches need to have been placed.
    pub site: Site,
    /// The origin's certificate, and the edges that it lets in.
    pub credentials: OriginCredentials,
    /// Where it listens. The default is a free port on loopback.
    pub address: SocketAddr,
    /// How long a request waits for those of other edges, up to a million seconds. The default is
    /// that of the site's plan, or else one second. It waits only while another edge is likely to ask.
    pub deadline: Duration,
    /// The budget for broadcasts that edges have yet to collect, and as much again for feeds. The
    /// default is 4 GiB. A feed that does not fit ends at the next update.
    pub store_bytes: u64,
    /// The folder in which broadcasts, caches and keys lie, without names, on their way out. The
    /// default is the system's temporary folder.
    pub spool: PathBuf,
    /// Without it, which is the default, each edge fetches each whole transfer over HTTP.
    pub multicast: Option<Multicast>,
    /// What computes the caches, keys and broadcasts. The default is [`Engine::new`].
    pub engine: Engine,
    /// How many bytes of each edition's library to [keep resident](Engine::retain). The
    /// default is none.
    pub resident_bytes: u64,
    /// Shuts the origin down when it is triggered, by another thread or by a signal handler.
    pub cancel: Cancel,
}

impl OriginConfig {
    /// An origin for `site`, with every default.
    pub fn new(site: Site, credentials: OriginCredentials) -> Self {
        Self {
            deadline: site.catalog().plan().map_or(Duration::from_secs(1), |plan| plan.deadline),
            site,
            credentials,
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            store_bytes: 4 << 30,
            spool: std::env::temp_dir(),
            multicast: None,
            engine: Engine::new(),
            resident_bytes: 0,
            cancel: Cancel::new(),
        }
    }

    /// Fails if the file that the credentials came from is one of the library's. Placing leaves
    /// credentials out of a library, but a site can be older than that rule.
    pub fn check_credentials_file(&self, path: impl AsRef<Path>) -> Result<()> {
        if Guard::new().site(&self.site).check(&path).is_ok() {
            return Ok(());
        }
        let reason = "is one of the library's files, so every edge would serve it; enroll anew \
                      outside the library, and place again";
        Err(Error::MisplacedCredentials {
            path: path.as_ref().to_owned(),
            reason: reason.to_owned(),
        })
    }

    pub(super) fn check(&self) -> Result<()> {
        Error::unless(self.deadline <= LATEST_DEADLINE, "deadline", "at most a million seconds")
    }
}
