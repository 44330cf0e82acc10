//! An origin and its edges, each on a host of its own, with multicast between them.

use super::{Cdn, Daemon, Host, Network, files_from};
use crate::common::Sandbox;

pub const MIB: u64 = 1 << 20;

pub struct Deployment {
    pub edges: Vec<Daemon>,
    pub origin: Daemon,
    /// The origin's first.
    pub hosts: Vec<Host>,
    pub cdn: Cdn,
    edge_flags: String,
}

impl Deployment {
    /// All the users are active, and the library has `files` files of `file_bytes`. The origin makes
    /// the caches and the keys, which is quicker than a slow feed.
    pub fn new(
        network: &mut Network,
        users: u32,
        t: u32,
        files: usize,
        file_bytes: u64,
        rate: u32,
    ) -> Option<Self> {
        let sandbox = Sandbox::with_library(&vec![file_bytes as usize; files]);
        let cdn = Cdn::new(sandbox, users, &format!("--active {users} --t {t}"))?;
        // With three keys, the first two rounds need no refill.
        let flags = "--keys 3 --quiet 1000 --keys-from origin";
        Some(Self::of(cdn, network, users, &format!("--rate {rate}"), flags).with_edges())
    }

    /// It has no edges running yet, and only full rounds leave.
    pub fn of(cdn: Cdn, network: &mut Network, users: u32, origin: &str, edges: &str) -> Self {
        Self::with_flags(cdn, network, users, &format!("--deadline 1000 {origin}"), edges)
    }

    /// It has no edges running yet, and no flags but addresses.
    pub fn by_default(cdn: Cdn, network: &mut Network, users: u32) -> Self {
        Self::with_flags(cdn, network, users, "", "")
    }

    fn with_flags(cdn: Cdn, network: &mut Network, users: u32, origin: &str, edges: &str) -> Self {
        let hosts: Vec<_> = (0..=users).map(|_| network.add_host()).collect();
        let flags = format!("--bind 0.0.0.0 {origin} {}", hosts[0].multicast_flags());
        let origin = cdn.origin_on(&hosts[0], &flags);
        Self { edges: Vec::new(), origin, hosts, cdn, edge_flags: edges.to_owned() }
    }

    pub fn with_edges(mut self) -> Self {
        let started: Vec<_> =
            (1..self.hosts.len()).map(|user| self.start_edge(user as u32)).collect();
        self.edges = started.into_iter().map(Daemon::ready).collect();
        self
    }

    pub fn start_edge(&self, user: u32) -> Daemon {
        self.start_edge_with(user, &self.hosts[user as usize].multicast_flags())
    }

    pub fn start_edge_with(&self, user: u32, flags: &str) -> Daemon {
        let origin = self.origin.address.replace("0.0.0.0", &self.hosts[0].address.to_string());
        let flags = format!("{} {flags}", self.edge_flags);
        self.cdn.start_edge(&self.hosts[user as usize], user, &origin, &flags)
    }

    /// Serves each edge a file, and returns the bytes that left the origin's interface.
    pub fn round(&self, first_file: usize) -> u64 {
        let before = self.hosts[0].sent_bytes();
        self.cdn.fetch_together(files_from(first_file, &self.edges));
        self.hosts[0].sent_bytes() - before
    }

    /// One part of the origin's own count.
    pub fn sent(&self, part: &str) -> u64 {
        self.origin.metric(&format!("sent_bytes_total{{part=\"{part}\"}}"))
    }

    pub fn stop(self) {
        for server in self.edges.into_iter().chain([self.origin]) {
            server.stop();
        }
    }
}
