//! The settings of a multicast.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::net::error::{Error, Result};

/// The UDP multicast group that carries each broadcast, feed and update once to all its edges.
///
/// Give an origin and its edges the same group, and each its own interface. An edge ignores the
/// other fields, which say how the origin sends.
#[derive(Clone, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Multicast {
    /// A multicast address and a port, such as `239.255.0.1:7400` or `[ff15::7400]:7400`.
    pub group: SocketAddr,
    /// This host's address on the network that carries the group, of the same family.
    pub interface: IpAddr,
    /// The pace on the wire, 100 by default. Nothing slows it if the network cannot keep up.
    pub megabits_per_second: u32,
    /// Repair packets that follow each hundred of data unasked, from 0 to 100. They spare a lossy
    /// edge a round trip. By default there are none, or 7 for edges too old to report their losses.
    pub repair_percent: Option<u8>,
    /// The packets' time to live. The default, 1, keeps them on the local network.
    pub ttl: u8,
}

impl Multicast {
    /// A group, with the default pace, repair and time to live.
    pub fn new(group: SocketAddr, interface: IpAddr) -> Self {
        Self { group, interface, megabits_per_second: 100, repair_percent: None, ttl: 1 }
    }

    pub(super) fn check(&self) -> Result<()> {
        Error::unless(self.megabits_per_second > 0, "megabits_per_second", "at least 1")?;
        Error::unless(self.repair_percent <= Some(100), "repair_percent", "at most 100")?;
        let is_group = self.group.ip().is_multicast() && self.group.port() != 0;
        Error::unless(is_group, "group", "a multicast address and a port")?;
        // The unspecified address would leave the choice of network to the routing table.
        let is_own = !self.interface.is_unspecified() && !self.interface.is_multicast();
        let expected = "an address of one of this host's interfaces, of the group's family";
        Error::unless(
            is_own && self.interface.is_ipv4() == self.group.is_ipv4(),
            "interface",
            expected,
        )
    }
}

/// IPv6 chooses an interface by its index.
pub(super) fn index_of(address: Ipv6Addr) -> io::Result<u32> {
    let own = if_addrs::get_if_addrs()?.into_iter().find(|interface| interface.ip() == address);
    own.and_then(|interface| interface.index).ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}
