//! The settings of an edge.

use std::fmt;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use axum::http::uri::Authority;

use crate::Engine;
use crate::net::credentials::EdgeCredentials;
use crate::net::error::{Error, Result};
use crate::net::multicast::Multicast;
use crate::running::Cancel;

/// Half of what a cache may hold, since spent keys stay until the next refill.
const MOST_KEYS: u32 = 32_768;

/// How an [`Edge`](crate::net::Edge) runs. Start from [`new`](Self::new), and set what differs.
#[derive(Debug)]
#[non_exhaustive]
pub struct EdgeConfig {
    /// Where the origin listens.
    pub origin: OriginAddress,
    /// What [`OriginCredentials::enroll`](crate::net::OriginCredentials::enroll) made for this edge.
    pub credentials: EdgeCredentials,
    /// The folder for this edge's cache and keys, which is made if need be. Never copy it, nor
    /// restore it from a backup: both copies would spend the same keys.
    pub state: PathBuf,
    /// Where it listens. The default is a free port on loopback.
    pub address: SocketAddr,
    /// How many unspent keys it stocks, from 1 to 32,768. The default is 8.
    pub keys: u32,
    /// The keys are topped up after this long without a request, or at once when a quarter is left.
    /// The default is a minute.
    pub quiet: Duration,
    /// The budget for recently decoded files. The default is 1 GiB.
    pub keep_bytes: u64,
    /// How long a client waits for a file before it gets 504. The default is five minutes.
    pub timeout: Duration,
    /// Without it, which is the default, the edge fetches each broadcast over HTTP.
    pub multicast: Option<Multicast>,
    /// What decodes the broadcasts. The default is [`Engine::new`].
    pub engine: Engine,
    /// Shuts the edge down when it is triggered, by another thread or by a signal handler.
    pub cancel: Cancel,
}

impl EdgeConfig {
    /// An edge of `origin`, with every default.
    pub fn new(
        origin: impl Into<OriginAddress>,
        credentials: EdgeCredentials,
        state: impl Into<PathBuf>,
    ) -> Self {
        Self {
            origin: origin.into(),
            credentials,
            state: state.into(),
            address: (Ipv4Addr::LOCALHOST, 0).into(),
            keys: 8,
            quiet: Duration::from_secs(60),
            keep_bytes: 1 << 30,
            timeout: Duration::from_secs(300),
            multicast: None,
            engine: Engine::new(),
            cancel: Cancel::new(),
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        Error::unless((1..=MOST_KEYS).contains(&self.keys), "keys", "from 1 to 32,768")
    }
}

/// An origin's host and port, such as `origin.example:7443`. Parse it, or convert a [`SocketAddr`].
///
/// A host's name is looked up anew for each connection.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct OriginAddress(String);

impl FromStr for OriginAddress {
    type Err = Error;

    /// The text may begin with `https://`, since the link is always TLS.
    fn from_str(text: &str) -> Result<Self> {
        let address = text.strip_prefix("https://").unwrap_or(text).trim_end_matches('/');
        let has_port = address.parse::<Authority>().is_ok_and(|parsed| parsed.port_u16().is_some());
        let expected = "a host and a port, such as origin.example:7443";
        Error::unless(has_port && !address.contains('@'), "origin", expected)?;
        Ok(Self(address.to_owned()))
    }
}

impl From<SocketAddr> for OriginAddress {
    fn from(address: SocketAddr) -> Self {
        Self(address.to_string())
    }
}

impl fmt::Display for OriginAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
