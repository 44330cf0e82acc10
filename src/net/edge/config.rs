//! The settings of an edge.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use axum::http::uri::Authority;

use crate::net::credentials::EdgeCredentials;
use crate::net::error::{Error, Result};
use crate::net::multicast::Multicast;
use crate::net::publisher::Publisher;
use crate::running::{Cancel, Guard};
use crate::{Catalog, Engine, Layout};

/// The cache's name in the state folder.
pub(super) const CACHE: &str = "cache";

/// Half of what a cache may hold, since pending requests keep their keys.
const MOST_KEYS: u32 = 32_768;

/// Who draws an edge's keys, which decides whether it must trust the origin.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum KeySource {
    /// The edge, from feeds that the origin sends once for all. It checks them against the catalog,
    /// and the origin can neither read its requests nor have it serve a wrong byte.
    Feed,
    /// The origin, which sends each key on its own, and must be trusted to forget it.
    Origin,
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(if *self == Self::Feed { "feed" } else { "origin" })
    }
}

/// How an [`Edge`](crate::net::Edge) runs. Start from [`new`](Self::new), and set what differs.
#[derive(Debug)]
#[non_exhaustive]
pub struct EdgeConfig {
    /// Where the origin listens.
    pub origin: OriginAddress,
    /// What [`OriginCredentials::enroll`](crate::net::OriginCredentials::enroll) made for this edge.
    pub credentials: EdgeCredentials,
    /// The folder for this edge's cache, its keys and what it trusts, which is made if need be. Never
    /// copy it, nor restore it from a backup: both copies would spend the same keys.
    pub state: PathBuf,
    /// Where it listens. The default is a free port on loopback.
    pub address: SocketAddr,
    /// How many unspent keys it stocks for each tier, from 1 to 32,768. The default is 8.
    pub keys: u32,
    /// Whether the stock of a site's [plan](Catalog::plan) takes the place of [`keys`](Self::keys), as
    /// it does by default.
    pub planned_stock: bool,
    /// The default is [`KeySource::Feed`] with [`multicast`](Self::multicast), and otherwise
    /// [`KeySource::Origin`].
    pub keys_from: Option<KeySource>,
    /// The keys are topped up after this long without a request, or at once when they run low.
    /// The default is a minute, or an hour if that takes a feed.
    pub quiet: Option<Duration>,
    /// With this, it takes only catalogs and updates that the publisher has signed. The edge
    /// remembers it, so leaving it out later changes nothing.
    pub publisher: Option<Publisher>,
    /// An edge that has had a private cache, or whose [`keys_from`](Self::keys_from) is set to
    /// [`KeySource::Feed`], refuses a site without privacy. With this it serves from one, and anybody
    /// who sees its requests knows what they ask for.
    pub allow_no_privacy: bool,
    /// An edge refuses a catalog that does not keep the [guarantees](crate::planning::Guarantees) of
    /// its earlier ones, unless its publisher has signed it. With this it takes smaller crowds, fewer
    /// users and narrower demands from the origin too.
    pub allow_weaker_catalog: bool,
    /// The most that it stores at any moment: its cache, its keys, what is arriving, and decoded files.
    /// The default is the budget of the site's plan, or else no limit. An edge that finds it too small
    /// for its first catalog stops with [`Error::DiskTooSmall`].
    pub disk_bytes: Option<u64>,
    /// The most of that for recently decoded files. The default is 1 GiB.
    pub keep_bytes: u64,
    /// How long a client waits for a file before it gets 504. The default is five minutes.
    pub timeout: Duration,
    /// Whether the files are at `/NAME` too, so that a site's absolute links work.
    pub at_root: bool,
    /// How long clients and proxies may use a file without asking again. The default is a minute.
    pub max_age: Duration,
    /// The origins of the pages that may read the files, such as `https://app.example`, or `*` for
    /// all. By default no other page may.
    pub cors: Vec<String>,
    /// A file to which a line is added for each request, in the Combined format. It shows who asked
    /// for what, so it is made for its owner alone.
    pub access_log: Option<PathBuf>,
    /// The addresses that may read `/metrics/clients`, which can show what was asked for. If there
    /// are none, which is the default, those of loopback may.
    pub operators: Vec<IpAddr>,
    /// Without it, which is the default, the edge fetches each transfer over HTTP.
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
            planned_stock: true,
            keys_from: None,
            quiet: None,
            publisher: None,
            allow_no_privacy: false,
            allow_weaker_catalog: false,
            keep_bytes: 1 << 30,
            disk_bytes: None,
            timeout: Duration::from_secs(300),
            at_root: false,
            max_age: Duration::from_secs(60),
            cors: Vec::new(),
            access_log: None,
            operators: Vec::new(),
            multicast: None,
            engine: Engine::new(),
            cancel: Cancel::new(),
        }
    }

    /// Fails if the edge would delete or write to the file that its credentials came from.
    pub fn check_credentials_file(&self, path: impl AsRef<Path>) -> Result<()> {
        let path = path.as_ref();
        let cache = self.state.join(CACHE);
        if let Ok(real_file) = path.canonicalize()
            && let Ok(real_cache) = cache.canonicalize()
            && real_file.starts_with(real_cache)
        {
            let reason = format!(
                "lies in {}, which the edge deletes when it replaces its cache; move the file out",
                cache.display()
            );
            return Err(Error::MisplacedCredentials { path: path.to_owned(), reason });
        }
        if let Some(log) = &self.access_log {
            Guard::new().input(path).check(log)?;
        }
        Ok(())
    }

    pub(super) fn check(&self) -> Result<()> {
        let is_origin = |text: &str| {
            let host = text.split_once("://").and_then(|(_, host)| host.parse::<Authority>().ok());
            text == "*" || (host.is_some() && text.bytes().all(|byte| byte.is_ascii_graphic()))
        };
        let expected = "* or a page's origin with no path, such as https://app.example";
        Error::unless(self.cors.iter().all(|text| is_origin(text)), "cors", expected)?;
        Error::unless((1..=MOST_KEYS).contains(&self.keys), "keys", "from 1 to 32,768")
    }

    pub(super) fn key_source(&self) -> KeySource {
        let usual = if self.multicast.is_some() { KeySource::Feed } else { KeySource::Origin };
        self.keys_from.unwrap_or(usual)
    }

    /// How many unspent keys each tier of this catalog gets, if there is room for them.
    pub(super) fn stock(&self, catalog: &Catalog) -> Vec<u32> {
        let tiers = catalog.tiers();
        let each = self.keys.min(MOST_KEYS / tiers.with_keys().count().max(1) as u32);
        let mut stock = vec![0; tiers.len()];
        for tier in tiers.with_keys().map(Layout::tier) {
            let planned = catalog.plan().filter(|_| self.planned_stock);
            stock[tier] = planned.map_or(each, |plan| plan.keys[tier].max(1));
        }
        stock
    }

    /// A feed costs as much for one key as for a whole stock, so it waits for a longer lull.
    pub(super) fn quiet_spell(&self) -> Duration {
        let usual = if self.key_source() == KeySource::Feed { 3600 } else { 60 };
        self.quiet.unwrap_or(Duration::from_secs(usual))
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
